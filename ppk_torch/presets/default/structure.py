"""The default model's structure and its starting values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.gp.replicas import is_regional
from ppk_torch.gp.trend_kernel import TrendKernel, log_scale
from ppk_torch.presets.default.basis import COLUMN, AdditiveBasis, RampFeatures
from ppk_torch.presets.default.candidates import MAX_FACTORS
from ppk_torch.presets.default.centred_kernel import CentredEffectKernel, MappedEffectKernel
from ppk_torch.presets.default.dictionary import (
    N_RAMPS,
    normal_knots,
    quantile_knots,
    ramps_between,
)
from ppk_torch.presets.default.inducing import evenly_spaced, inducing_points
from ppk_torch.presets.default.terms import Term
from ppk_torch.presets.default.training_rows import TrainingRows
from ppk_torch.presets.hyperparameters import EntryNames
from ppk_torch.presets.options import Options, named_kernel, own_kernel
from ppk_torch.regions.partition import Partition

DEFAULT_KERNEL = "matern32"
_KNOT_ROWS = 50_000
# The log of a length scale over which a kernel does not change.
_ENDLESS = 7.0


@dataclass(frozen=True)
class Structure:
    """What the tuning model and the final one have in common. Pairs are (effect, baseline)."""

    options: Options
    gaussian: bool
    x: Tensor  # (n, d), the covariates of all rows
    n_design_columns: int  # d without the propensity logit
    sample: Tensor  # the covariates of the rows that tune the kernels
    knots: dict[int, np.ndarray]  # by covariate
    ramps: tuple[RampFeatures, ...]
    labels: EntryNames
    unseen: tuple[int, ...] = ()  # the covariates that the two kernels leave to a map
    maps: tuple[TrendKernel, ...] | None = None  # the short-range parts, on a tree

    @classmethod
    def of(
        cls, table: TrainingRows, rows: Tensor, n_design_columns: int, options: Options
    ) -> "Structure":
        x, names, gaussian = table.working.covariates, table.names, table.working.link.kind.linear
        ramped = quantile_knots(x[rows], N_RAMPS if options.recipe.ramps else 1)
        lines = [f"{name}, line" for name in names]
        labels = {
            "lengthscale": names,
            "log_deviation": [*lines, *(f"{names[j]}, ramps" for j in ramped)],
            "noise_slope": [*names, "treatment"],
            "centring": ["propensity", "offset"],
        }
        ramps = ramps_between(ramped, x[rows])
        return cls(options, gaussian, x, n_design_columns, x[rows], ramped, (ramps, ramps), labels)

    @property
    def seen(self) -> Tensor:
        """(d,), false at the ``unseen`` covariates."""
        width = self.x.shape[1]
        return torch.tensor([j not in self.unseen for j in range(width)], device=self.x.device)

    def with_ramps(self, counts: Sequence[Sequence[int]]) -> "Structure":
        """With about this many ramps for each load and each covariate that has any."""
        rows, ramps = self.x[evenly_spaced(len(self.x), _KNOT_ROWS, self.x.device)], []
        for own in counts:
            knots = {}
            for (j, usual), count in zip(self.knots.items(), own, strict=True):
                finer = normal_knots(rows[:, j], count)
                knots[j] = finer if len(finer) > 2 else usual
            ramps.append(ramps_between(knots, self.sample))
        return replace(self, ramps=tuple(ramps))

    def _groups(self, load: int, n_terms: int) -> Tensor:
        """Each line has a prior variance of its own, and each covariate's ramps share one."""
        width, columns = self.x.shape[1], self.ramps[load].terms[:, 0, COLUMN]
        ramps = width + columns.unique(return_inverse=True)[1]
        groups = torch.cat([torch.arange(width, device=self.x.device), ramps])
        return torch.nn.functional.pad(groups, (0, n_terms), value=-1)

    def _given_to(self, load: int) -> Tensor:
        """A kernel of the user's was made for the design matrix alone."""
        own = isinstance(self.options.kernels[load], Kernel)
        return self.x[:, : self.n_design_columns] if own else self.x

    def starting_kernels(self) -> list[Kernel]:
        kernels = []
        for load, log_deviation in enumerate((-1.0, -0.3)):
            given, width = self.options.kernels[load], self._given_to(load).shape[1]
            if isinstance(given, Kernel):
                kernels.append(own_kernel(given, self._given_to(load)))
                continue
            base = named_kernel(given or DEFAULT_KERNEL, width)
            kernel = ScaleKernel(base, outputscale_constraint=log_scale()).to(self.x)
            base.raw_lengthscale.data.fill_(math.log(width) / 2 + 0.7)
            base.raw_lengthscale.data[:, self.unseen] = _ENDLESS
            kernel.raw_outputscale.data.fill_(2 * log_deviation)
            kernels.append(kernel)
        return kernels

    def inducing_points(self, load: int, kernel: Kernel, rank: int) -> Tensor:
        own = isinstance(self.options.kernels[load], Kernel)
        metric = 1.0 if own else kernel.base_kernel.lengthscale.double()
        return inducing_points(self._given_to(load), rank, metric)

    def rebuild(
        self,
        source: PatchworkGP,
        regions: Tensor | slice | None,
        data: tuple[Tensor, Tensor],
        partition: Partition,
        ranks: Sequence[int],
        terms: Sequence[Term],
    ) -> PatchworkGP:
        """A model whose regions take the hyperparameters of the ``source``'s ``regions``.

        With None, all of them take the mean.
        """
        kernels = [trend.base_kernel for trend in trends_of(source)]
        model = self.build(*data, partition, kernels, ranks, terms)
        parameters = dict(model.named_parameters())
        for name, value in source.named_parameters():
            if is_regional(source.get_submodule(name.rpartition(".")[0])):
                value = value.mean(0) if regions is None else value[regions]
            parameters[name].data.copy_(value)
        return model

    def build(
        self,
        inputs: Tensor,
        targets: Tensor,
        partition: Partition,
        kernels: Sequence[Kernel],
        ranks: Sequence[int],
        terms: Sequence[Term],
    ) -> PatchworkGP:
        """A model on these rows, whose inducing points suit the ``kernels`` as they are now."""
        trends = []
        for load, kernel in enumerate(kernels):
            points = self.inducing_points(load, kernel, ranks[load])
            own = [term for term in terms if term.load == load]
            shapes = self.ramps[load], _term_features(own, self.x)
            basis = AdditiveBasis(*(part.reaching_beyond(self.sample) for part in shapes))
            trends.append(TrendKernel(kernel, points, basis, self._groups(load, len(own))))
            assert trends[-1].basis is not None
            trends[-1].basis.log_deviation.data.fill_(-3)
        likelihood = PatchworkLikelihood(
            partition, heteroscedastic=True, noise_constraint=log_scale()
        )
        # The other families' rows come with variances of their own.
        likelihood.noise = math.exp(-1.5) if self.gaussian else 1.0
        covariance = PatchworkKernel(
            CentredEffectKernel(*trends)
            if self.maps is None
            else MappedEffectKernel(*trends, *self.maps),
            partition,
        )
        return PatchworkGP(inputs, targets, likelihood, covariance)


def _term_features(terms: Sequence[Term], like: Tensor) -> RampFeatures:
    return RampFeatures(
        torch.cat([like.new_empty(0, MAX_FACTORS, 4), *(term.factors[None] for term in terms)]),
        like.new_tensor([term.centre for term in terms]),
        like.new_tensor([term.deviation for term in terms]),
    )


def trends_of(model: PatchworkGP) -> tuple[TrendKernel, TrendKernel]:
    kernel = model.covar_module.base_kernel
    return kernel.effect_kernel, kernel.baseline_kernel
