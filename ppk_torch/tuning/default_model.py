"""The default model's structure, its starting values and the priors on its hyperparameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from ppk_torch.gp.basis import AdditiveBasis, RampFeatures
from ppk_torch.gp.centred_kernel import CentredEffectKernel
from ppk_torch.gp.inputs import numbered_partition
from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.gp.trend_kernel import TrendKernel, log_scale
from ppk_torch.tuning.candidates import MAX_FACTORS
from ppk_torch.tuning.dictionary import quantile_ramps
from ppk_torch.tuning.inducing import inducing_points
from ppk_torch.tuning.lbfgs import Knob, registered_priors
from ppk_torch.tuning.options import Options, named_kernel, own_kernel
from ppk_torch.tuning.terms import Term

C = dict(
    kernel="matern32",
    amp=-2.5,
    amp_sd=1.0,
    ls=0.2,
    ls_sd=1.0,
    add=-4.5,
    add_b=-3.5,
    add_sd=1.5,
    slope=0.05,
    slope_t=0.05,
    reg=0.3,
    regn=0.1,
    lam=0.15,
    lam_w=1.5,
    lam_c=0.3,
    rem_sd=0.0,
    rem=0.0,
    ard=1.0,
    cstep=4,
    lstep=0.5,
    astep=1.0,
    nstep=2,
)


@dataclass(frozen=True)
class Structure:
    """What the tuning model and the final one have in common."""

    options: Options
    ramps: RampFeatures
    groups: Tensor  # of the linear terms and the ramps
    group_names: list[str]
    n_design_columns: int

    @classmethod
    def of(
        cls, x: Tensor, names: Sequence[str], n_design_columns: int, options: Options
    ) -> "Structure":
        ramps, columns = quantile_ramps(x)
        ramped = sorted(set(columns))
        groups = [*range(len(names)), *(len(names) + ramped.index(j) for j in columns)]
        labels = [*(f"{name}, line" for name in names), *(f"{names[j]}, ramps" for j in ramped)]
        return cls(options, ramps, torch.tensor(groups, device=x.device), labels, n_design_columns)

    def starting_kernels(self, x: Tensor) -> list[Kernel]:
        kernels = []
        for kernel, log_deviation in zip(self.options.kernels, (-1.0, -0.3), strict=True):
            if isinstance(kernel, Kernel):
                kernels.append(own_kernel(kernel, x[:, : self.n_design_columns]))
                continue
            with torch.device("cpu"):
                base = named_kernel(kernel or C["kernel"], x.shape[1])
                scaled = ScaleKernel(base, outputscale_constraint=log_scale()).to(x)
            base.raw_lengthscale.data.fill_(math.log(x.shape[1]) / 2 + 0.7)
            scaled.raw_outputscale.data.fill_(2 * log_deviation)
            kernels.append(scaled)
        return kernels

    def build(
        self,
        inputs: Tensor,
        targets: Tensor,
        pseudo_inputs: Tensor,
        kernels: Sequence[Kernel],
        inducing: Sequence[Tensor],
        terms: Sequence[Term] = (),
    ) -> PatchworkGP:
        """``kernels`` and ``inducing`` are the effect's, then the baseline's."""
        trends = []
        for load, (kernel, points) in enumerate(zip(kernels, inducing, strict=True)):
            own = [term for term in terms if term.load == load]
            factors = [term.factors.to(inputs)[None] for term in own]
            chosen = RampFeatures(
                torch.cat([inputs.new_empty(0, MAX_FACTORS, 4), *factors]),
                inputs.new_tensor([term.centre for term in own]),
                inputs.new_tensor([term.deviation for term in own]),
            )
            groups = torch.nn.functional.pad(self.groups, (0, len(own)), value=-1)
            trends.append(
                TrendKernel(
                    kernel,
                    points,
                    AdditiveBasis(self.ramps, chosen),
                    groups,
                    batch_shape=torch.Size([len(pseudo_inputs) + 1]),
                )
            )
            trends[-1].basis.log_deviation.data.fill_(-3)
        partition = numbered_partition(pseudo_inputs)
        likelihood = PatchworkLikelihood(
            partition, heteroscedastic=True, noise_constraint=log_scale()
        )
        likelihood.noise = math.exp(-1.5)
        return PatchworkGP(
            inputs, targets, likelihood, PatchworkKernel(CentredEffectKernel(*trends), partition)
        )

    def place(self, x: Tensor, kernels: Sequence[Kernel], rank: int) -> list[Tensor]:
        """Inducing points for each kernel."""
        return [
            inducing_points(x[:, : self.n_design_columns], rank)
            if isinstance(given, Kernel)
            else inducing_points(x, rank, kernel.base_kernel.lengthscale.double())
            for given, kernel in zip(self.options.kernels, kernels, strict=True)
        ]


def trends_of(model: PatchworkGP) -> tuple[TrendKernel, TrendKernel]:
    kernel = model.covar_module.base_kernel
    return kernel.effect_kernel, kernel.baseline_kernel


def knobs(model: PatchworkGP, options: Options, bands: Tensor, n_rows: int) -> list[Knob]:
    """``bands`` ties the model's regions into the groups that are tuned apart."""
    together, root = torch.zeros_like(bands), math.sqrt(n_rows)
    noise, n_bands = model.likelihood.noise_covar.raw_noise, int(bands.max()) + 1
    found = [
        Knob(noise, min(1, C["nstep"] / root), 9, together),
        Knob(model.likelihood.noise_slope, min(C["slope"], 2 / root), 3),
    ]
    if C["lam"]:
        found.append(
            Knob(model.covar_module.base_kernel.raw_centring, min(0.2, C["cstep"] / root), 3)
        )
    if n_bands > 1 and C["regn"]:
        found.append(Knob(noise, (C["regn"] ** -2 + n_rows / n_bands / 4) ** -0.5, 3, bands))
    for given, trend in zip(options.kernels, trends_of(model), strict=True):
        found.append(Knob(trend.basis.log_deviation, C["astep"]))
        if C["rem_sd"]:
            found.append(Knob(trend.raw_remainder_scale, 0.5, 4, together))
        if n_bands > 1 and C["reg"]:
            found.append(Knob(trend.raw_remainder_scale, C["reg"], 3, bands))
        if isinstance(given, Kernel):
            found += [Knob(p, 0.5) for p in trend.base_kernel.parameters() if p.requires_grad]
        else:
            found.append(Knob(trend.base_kernel.base_kernel.raw_lengthscale, C["lstep"]))
            found.append(Knob(trend.base_kernel.raw_outputscale, 0.8, 12))
    return found


def penalty(model: PatchworkGP, options: Options) -> Tensor:
    """−log prior of the hyperparameters, up to a constant. Each is normal on the log scale."""
    likelihood = model.likelihood
    noise = likelihood.noise_covar.raw_noise
    deviations = [
        likelihood.noise_slope[:-1] / C["slope"],
        likelihood.noise_slope[-1] / C["slope_t"],
        (noise - noise.mean()) / (C["regn"] or 1),
    ]
    if C["lam"]:
        c = model.covar_module.base_kernel.raw_centring
        deviations += [
            (2 * C["lam_w"] * (c[0] / C["lam"]).square().log1p() + 1e-12).sqrt(),
            c[1] / C["lam_c"],
        ]
    centres = ((C["ls"], C["amp"], C["add"], C["amp_sd"]), (0.7, 0.0, C["add_b"], 1.0))
    for given, trend, (length, amplitude, additive, sd) in zip(
        options.kernels, trends_of(model), centres, strict=True
    ):
        remainder = trend.raw_remainder_scale
        deviations += [
            (trend.basis.log_deviation - additive) / C["add_sd"],
            (remainder - remainder.mean()) / (C["reg"] or 1),
            remainder.mean() / (C["rem_sd"] or 0.05),
        ]
        if not isinstance(given, Kernel):
            lengths = trend.base_kernel.base_kernel.raw_lengthscale
            deviations += [
                (lengths - lengths.mean()) / C["ard"],
                (lengths.mean() - math.log(lengths.numel()) / 2 - length) / C["ls_sd"],
                (trend.base_kernel.raw_outputscale / 2 - amplitude) / sd,
            ]
    return torch.cat(
        [part.flatten() for part in deviations]
    ).square().sum() / 2 + registered_priors(model)
