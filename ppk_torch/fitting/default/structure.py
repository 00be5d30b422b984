"""The default model's structure and its starting values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from ppk_torch.fitting.default.candidates import MAX_FACTORS
from ppk_torch.fitting.default.clusters import large_clusters
from ppk_torch.fitting.default.dictionary import (
    N_RAMPS,
    normal_knots,
    quantile_knots,
    ramps_between,
)
from ppk_torch.fitting.default.directions import PROGNOSTIC
from ppk_torch.fitting.default.terms import BASELINE, Term
from ppk_torch.fitting.default.training_rows import TrainingRows
from ppk_torch.fitting.hyperparameters import EntryNames
from ppk_torch.fitting.inducing import ROWS_PER_POINT, even_subsample, inducing_points
from ppk_torch.fitting.kernels import named_kernel, own_kernel
from ppk_torch.fitting.options import Options
from ppk_torch.gp.basis import COLUMN, AdditiveBasis, RampFeatures
from ppk_torch.gp.centred_kernel import CentredEffectKernel, ClusterEffects, DoseCurve
from ppk_torch.gp.columns import InputColumns
from ppk_torch.gp.features import Features, trends_of
from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.gp.replicas import is_regional
from ppk_torch.gp.trend_kernel import TrendKernel, log_scale
from ppk_torch.regions.partition import Partition
from ppk_torch.runtime.shards import Shards

DEFAULT_KERNEL = "matern32"
# Rows enough to place the outermost knot to a small share of its ramp.
_KNOT_ROWS = 50_000
# The log of a length scale over which a kernel does not change.
ENDLESS = 7.0
# The constants of a dose's curves are the `DoseCurve`'s, and not its mixtures'.
_NO_CONSTANT = 1e-3
# The prior odds that an effect follows the baseline, against all the other covariates together.
_PROGNOSTIC_ODDS = 0.2


@dataclass(frozen=True)
class Structure:
    """What the tuning model and the final one have in common."""

    options: Options
    is_linear: bool  # whether the outcome needs no link
    x: Tensor  # (n, d), the covariates of all this process's rows
    n_design_columns: int  # the first covariates, which are the design's own and not derived
    n_summed: int  # how many columns a fitted sum has weights for
    sample: Tensor  # the covariates of the rows that tune the kernels
    knots: dict[int, np.ndarray]  # by covariate
    ramps: tuple[RampFeatures, ...]
    labels: EntryNames
    modifying: Tensor  # (d,), the covariates that effects may depend on
    # The covariates that `outcome_directions` gave, and a screen's sum for the effect.
    fitted_sums: tuple[int, ...]
    prognostic: Tensor  # (d,), true for the prognostic score
    n_curved_shapes: int = 0  # of a dose
    n_cluster_processes: int = 0
    unseen: tuple[int, ...] = ()  # the covariates that the kernels leave to a map
    maps: tuple[TrendKernel | None, TrendKernel] | None = None  # the short-range parts, on a tree
    _samples: dict[int, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, table: TrainingRows, sample: Tensor, options: Options) -> "Structure":
        x = table.working.covariates
        names = table.names
        ramped = quantile_knots(sample, N_RAMPS if options.recipe.ramps else 1)
        lines = [f"{name}, line" for name in names]
        labels = {
            "lengthscale": names,
            "log_deviation": [*lines, *(f"{names[j]}, ramps" for j in ramped)],
            "noise_slope": [*names, "treatment"],
            "centring": ["propensity", "offset"],
            "dose_curve": ["level", "decay"],
            "cluster_deviation": ["baseline", "effect"],
        }
        n_curved = table.input_map.assignment.n_constant_loads
        n_further = table.working.columns.further.shape[1] - n_curved
        # How a curve's bend varies is hard to learn, so it gets no ramps.
        knots = [ramped, ramped, *[{} if n_curved else ramped] * n_further]
        ramps = tuple(ramps_between(own, sample) for own in knots)
        first = end = n_summed = len(table.input_map.kept)
        if screen := table.input_map.screen:
            end = len(screen.kept) + len(screen.weights)
            first = end - screen.has_effect_sum
            n_summed = screen.weights.shape[1] if screen.has_effect_sum else n_summed
        sums = range(first, end + len(table.input_map.directions))
        prognostic = [j in sums and name.startswith(PROGNOSTIC) for j, name in enumerate(names)]
        return cls(
            options=options,
            is_linear=table.working.link.family.is_linear,
            x=x,
            n_design_columns=len(table.input_map.kept),
            n_summed=n_summed,
            sample=sample,
            knots=ramped,
            ramps=ramps,
            labels=labels,
            modifying=torch.as_tensor(table.modifying, device=x.device),
            fitted_sums=tuple(sums),
            prognostic=torch.tensor(prognostic, device=x.device),
            n_curved_shapes=n_curved,
            n_cluster_processes=table.n_cluster_processes,
        )

    @property
    def n_trends(self) -> int:
        return len(self.ramps)

    @property
    def effects(self) -> list[int]:
        """Their places among the trends."""
        return [load for load in range(self.n_trends) if load != BASELINE]

    def given_kernel(self, load: int) -> str | Kernel | None:
        return self.options.kernels[load == BASELINE]

    def allowed(self, load: int) -> Tensor:
        """(d,), the covariates that a trend may depend on.

        In the baseline, a score that was fitted to the outcomes would pass their noise for signal.
        """
        return ~self.prognostic if load == BASELINE else self.modifying

    def term_chances(self) -> np.ndarray:
        """(d,), the prior chance that a factor of an effect's term is in each covariate.

        A flag counts by its variance, so a category of many levels counts little more than one.
        """
        low, high = (self.sample == end for end in self.sample.aminmax(dim=0))
        share = low.double().mean(0)
        weights = (4 * share * (1 - share)).where((low | high).all(0), 1) * self.modifying + 1e-9
        weights = weights.where(~self.prognostic, _PROGNOSTIC_ODDS * weights.sum())
        return (weights / weights.sum()).cpu().numpy()

    def seen(self, load: int) -> Tensor:
        """(d,), those of them that its kernel sees."""
        mapped = [j in self.unseen for j in range(self.x.shape[1])]
        return self.allowed(load) & ~torch.tensor(mapped, device=self.x.device)

    def _spaced(self, n_rows: int) -> Tensor:
        """Covariates from all over the table, gathered once."""
        if n_rows not in self._samples:
            picked = even_subsample(len(self.x), n_rows, self.options.resources.shards)
            self._samples[n_rows] = picked(self.x)
        return self._samples[n_rows]

    def with_ramps(self, counts: Sequence[Sequence[int]]) -> "Structure":
        """With about this many ramps for each load and each covariate that has any."""
        rows, ramps = self._spaced(_KNOT_ROWS), []
        for own in counts:
            knots = {}
            for (j, usual), count in zip(self.knots.items(), own, strict=False):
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

    def _given_to(self, load: int, x: Tensor) -> Tensor:
        """A kernel of the user's was made for the design matrix alone."""
        own = isinstance(self.given_kernel(load), Kernel)
        return x[:, : self.n_design_columns] if own else x

    def starting_kernels(self) -> list[Kernel]:
        kernels = []
        for load in range(self.n_trends):
            given, width = self.given_kernel(load), self._given_to(load, self.x).shape[1]
            if isinstance(given, Kernel):
                kernels.append(own_kernel(given, self._given_to(load, self.sample)))
                continue
            base = named_kernel(given or DEFAULT_KERNEL, width)
            kernel = ScaleKernel(base, outputscale_constraint=log_scale()).to(self.x)
            base.raw_lengthscale.data.fill_(math.log(int(self.allowed(load).sum())) / 2 + 0.7)
            base.raw_lengthscale.data[:, ~self.seen(load)] = ENDLESS
            kernel.raw_outputscale.data.fill_({0: -2.0, BASELINE: -0.6}.get(load, -3.0))
            kernels.append(kernel)
        return kernels

    def inducing_points(self, load: int, kernel: Kernel, rank: int) -> Tensor:
        own = isinstance(self.given_kernel(load), Kernel)
        metric = 1.0 if own else kernel.base_kernel.lengthscale.double()
        return inducing_points(
            self._given_to(load, self._spaced(ROWS_PER_POINT * rank)), rank, metric
        )

    def rebuild(
        self,
        source: PatchworkGP,
        regions: Tensor | slice | None,
        data: tuple[Tensor, Tensor],
        partition: Partition,
        ranks: Sequence[int],
        terms: Sequence[Term],
        shards: Shards,
    ) -> PatchworkGP:
        """A model whose regions take the hyperparameters of the ``source``'s ``regions``.

        With None, all of them take the mean.
        """
        kernels = [trend.base_kernel for trend in trends_of(source)]
        model = self.build(*data, partition, kernels, ranks, terms, shards)
        parameters = dict(model.named_parameters())
        for name, value in source.named_parameters():
            if is_regional(source.get_submodule(name.rpartition(".")[0])):
                value = value.mean(0) if regions is None else value[regions]
            parameters[name].data.copy_(value)
        if not (self.options.recipe.kernel and self.options.recipe.remainder):
            for trend in trends_of(model):
                trend.raw_remainder_scale.data.fill_(-2 * ENDLESS)
        return model

    def build(
        self,
        inputs: Tensor,
        targets: Tensor,
        partition: Partition,
        kernels: Sequence[Kernel],
        ranks: Sequence[int],
        terms: Sequence[Term],
        shards: Shards,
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
            self._restrict(trends[-1], load)
        likelihood = PatchworkLikelihood(
            partition, heteroscedastic=True, noise_constraint=log_scale()
        )
        # The other families' rows come with variances of their own.
        likelihood.noise = math.exp(-1.5) if self.is_linear else 1.0
        kernel = CentredEffectKernel(*trends[:2])
        kernel.further.extend(trends[2:])
        kernel.effect_map, kernel.baseline_map = self.maps or (None, None)
        if self.n_curved_shapes:
            kernel.curve = DoseCurve(self.n_curved_shapes)
        if self.n_cluster_processes:
            numbers = InputColumns.of(inputs, partition.cuts, self.x.shape[1]).cluster
            assert numbers is not None
            large = inputs.new_tensor(large_clusters(numbers.long().cpu().numpy(), shards))
            kernel.clusters = ClusterEffects(large, self.n_cluster_processes)
            kernel.clusters.cluster_deviation.data.fill_(0.3)
        return PatchworkGP(inputs, targets, likelihood, PatchworkKernel(kernel, partition))

    def _restrict(self, trend: TrendKernel, load: int) -> None:
        features, allowed = Features([trend]), self.allowed(load)
        features[0, "lines"].scale[:] = allowed
        features[0, "ramps"].scale[:] = allowed[self.ramps[load].terms[:, 0, COLUMN].long()]
        features[0, "kernel"].scale[:] = self.options.recipe.kernel
        if self.n_curved_shapes and load > BASELINE:
            features[0, "constant"].scale[:] = _NO_CONSTANT


def _term_features(terms: Sequence[Term], like: Tensor) -> RampFeatures:
    return RampFeatures(
        torch.cat([like.new_empty(0, MAX_FACTORS, 4), *(term.factors[None] for term in terms)]),
        like.new_tensor([term.centre for term in terms]),
        like.new_tensor([term.deviation for term in terms]),
    )
