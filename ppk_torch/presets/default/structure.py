"""The default model's structure and its starting values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.gp.replicas import is_regional
from ppk_torch.gp.trend_kernel import TrendKernel, log_scale
from ppk_torch.presets.default.basis import AdditiveBasis, RampFeatures
from ppk_torch.presets.default.candidates import MAX_FACTORS
from ppk_torch.presets.default.centred_kernel import CentredEffectKernel
from ppk_torch.presets.default.dictionary import N_RAMPS, quantile_ramps
from ppk_torch.presets.default.inducing import inducing_points
from ppk_torch.presets.default.terms import Term
from ppk_torch.presets.hyperparameters import EntryNames
from ppk_torch.presets.inputs import numbered_partition
from ppk_torch.presets.options import Options, named_kernel, own_kernel

DEFAULT_KERNEL = "matern32"


@dataclass(frozen=True)
class Structure:
    """What the tuning model and the final one have in common. Pairs are (effect, baseline)."""

    options: Options
    x: Tensor  # (n, d), the covariates of all rows
    n_design_columns: int  # d without the propensity logit
    ramps: RampFeatures
    groups: Tensor  # of the linear terms and the ramps
    labels: EntryNames

    @classmethod
    def of(
        cls, x: Tensor, rows: Tensor, names: Sequence[str], n_design_columns: int, options: Options
    ) -> "Structure":
        ramps, columns = quantile_ramps(x[rows], N_RAMPS if options.recipe.ramps else 1)
        ramped = sorted(set(columns))
        groups = [*range(len(names)), *(len(names) + ramped.index(j) for j in columns)]
        lines = [f"{name}, line" for name in names]
        labels = {
            "lengthscale": names,
            "log_deviation": [*lines, *(f"{names[j]}, ramps" for j in ramped)],
            "noise_slope": [*names, "treatment"],
            "centring": ["propensity", "offset"],
        }
        return cls(
            options, x, n_design_columns, ramps, torch.tensor(groups, device=x.device), labels
        )

    def _seen(self, load: int) -> Tensor:
        """A kernel of the user's was made for the design matrix alone."""
        own = isinstance(self.options.kernels[load], Kernel)
        return self.x[:, : self.n_design_columns] if own else self.x

    def starting_kernels(self) -> list[Kernel]:
        kernels = []
        for load, log_deviation in enumerate((-1.0, -0.3)):
            given, width = self.options.kernels[load], self._seen(load).shape[1]
            if isinstance(given, Kernel):
                kernels.append(own_kernel(given, self._seen(load)))
                continue
            base = named_kernel(given or DEFAULT_KERNEL, width)
            kernel = ScaleKernel(base, outputscale_constraint=log_scale()).to(self.x)
            base.raw_lengthscale.data.fill_(math.log(width) / 2 + 0.7)
            kernel.raw_outputscale.data.fill_(2 * log_deviation)
            kernels.append(kernel)
        return kernels

    def build(
        self,
        inputs: Tensor,
        targets: Tensor,
        pseudo_inputs: Tensor,
        kernels: Sequence[Kernel],
        rank: int,
        terms: Sequence[Term],
    ) -> PatchworkGP:
        """A model on these rows, whose inducing points suit the ``kernels`` as they are now."""
        partition, trends = numbered_partition(pseudo_inputs), []
        for load, (given, kernel) in enumerate(zip(self.options.kernels, kernels, strict=True)):
            metric = 1.0 if isinstance(given, Kernel) else kernel.base_kernel.lengthscale.double()
            points = inducing_points(self._seen(load), rank, metric)
            own = [term for term in terms if term.load == load]
            basis = AdditiveBasis(self.ramps, _term_features(own, self.x))
            groups = torch.nn.functional.pad(self.groups, (0, len(own)), value=-1)
            trends.append(TrendKernel(kernel, points, basis, groups))
            assert trends[-1].basis is not None
            trends[-1].basis.log_deviation.data.fill_(-3)
        likelihood = PatchworkLikelihood(
            partition, heteroscedastic=True, noise_constraint=log_scale()
        )
        likelihood.noise = math.exp(-1.5)
        covariance = PatchworkKernel(CentredEffectKernel(*trends), partition)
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


def copy_hyperparameters(source: PatchworkGP, target: PatchworkGP, regions: Tensor | slice) -> None:
    """The target's regions take the values of the source's ``regions``."""
    values = dict(source.named_parameters())
    for name, parameter in target.named_parameters():
        regional = is_regional(target.get_submodule(name.rpartition(".")[0]))
        parameter.data.copy_(values[name][regions] if regional else values[name])
