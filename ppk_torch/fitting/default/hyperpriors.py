"""The priors on the default model's hyperparameters, and the scales on which L-BFGS moves them.

The outcome and the covariates are standardised, and each prior is normal on the log scale.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ppk_torch.fitting.default.structure import Structure
from ppk_torch.fitting.default.terms import BASELINE
from ppk_torch.fitting.kernels import student
from ppk_torch.gp.features import trends_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.trend_kernel import TrendKernel
from ppk_torch.optimisers.lbfgs import Knob, registered_priors


class Centres(NamedTuple):
    lengthscale: float  # the mean over covariates, less log √d
    amplitude: float  # as a standard deviation
    additive: float  # the standard deviation of a covariate's line, and of its ramps


# The effect is expected to vary much less than the baseline.
OF_EFFECT, OF_BASELINE = Centres(0.2, -2.5, -4.0), Centres(0.7, 0.0, -3.0)
# Covariates differ in their pull on the outcome by a factor of e or so, and less in smoothness.
ADDITIVE_SPREAD, LENGTHSCALE_SPREAD = 1.0, 0.6
# Narrow, since every covariate has a slope, and together they set a row's weight.
NOISE_SLOPE_SPREAD = 0.05
# Heavy-tailed, so that an idle covariate can drop out altogether.
LENGTHSCALE_TAIL, ADDITIVE_TAIL = 2.0, 2.0
# Wider than in the tuning, since all the rows have a say in these levels.
LEVEL_SPREAD = 1.5
# Narrow, since a region has few rows from which to learn values of its own.
REGIONAL_NOISE_SPREAD, REGIONAL_REMAINDER_SPREAD = 0.15, 0.3
# Heavy-tailed: w stays t − e, which guards against confounding, unless the data insist.
CENTRING_SCALE, CENTRING_TAIL = 0.15, 1.5
# The centre and spread of a `DoseCurve`'s level, then of its decay: rough curves are unlikely.
CURVE = ((-1.5, 1.5), (1.5, 0.5))


def _trends(
    model: PatchworkGP, structure: Structure
) -> Iterator[tuple[int, TrendKernel, Centres, bool]]:
    """Each trend's place, itself, its priors' centres, and whether its kernel is the user's."""
    for load, trend in enumerate(trends_of(model)):
        centres = OF_BASELINE if load == BASELINE else OF_EFFECT
        yield load, trend, centres, isinstance(structure.given_kernel(load), Kernel)


def _curve_knobs(model: PatchworkGP) -> list[Knob]:
    curve = model.covar_module.base_kernel.curve
    return [Knob(curve.dose_curve, 0.4)] if curve else []


def _curve_penalty(model: PatchworkGP) -> Tensor | float:
    if (curve := model.covar_module.base_kernel.curve) is None:
        return 0.0
    centres, spreads = curve.dose_curve.new_tensor(CURVE).mT
    return ((curve.dose_curve - centres) / spreads).square().sum() / 2


def knobs(model: PatchworkGP, structure: Structure, bands: Tensor, n_rows: int) -> list[Knob]:
    """``bands`` groups the regions that move together. Only a Gaussian outcome has free noise."""
    options, linear = structure.options, structure.is_linear
    root, n_bands = math.sqrt(n_rows), int(bands.max()) + 1
    likelihood, trends = model.likelihood, trends_of(model)
    noise = likelihood.noise_covar.raw_noise
    found, recipe = _curve_knobs(model), options.recipe
    if linear:
        found.append(Knob(noise, min(1, 2 / root), 9, torch.zeros_like(bands)))
    if linear and recipe.noise_slopes:
        found.append(Knob(likelihood.noise_slope, min(NOISE_SLOPE_SPREAD, 2 / root), 3))
    if recipe.learned_centring:
        found.append(Knob(model.covar_module.base_kernel.raw_centring, min(0.15, 4 / root), 3))
    found += [Knob(trend.basis.log_deviation, 0.7) for trend in trends if trend.basis]
    if n_bands > 1 and recipe.regional_tuning:
        step = (REGIONAL_NOISE_SPREAD**-2 + n_rows / n_bands / 4) ** -0.5
        found += [Knob(noise, step, 3, bands)] * linear
        found += [Knob(t.raw_remainder_scale, REGIONAL_REMAINDER_SPREAD, 3, bands) for t in trends]
    for load, trend, _, own in _trends(model, structure):
        kernel = trend.base_kernel
        if own:
            found += [Knob(p, 0.5) for p in kernel.parameters() if p.requires_grad]
        else:
            lengthscale, amplitude = kernel.base_kernel.raw_lengthscale, kernel.raw_outputscale
            found += [
                Knob(lengthscale, 0.4 * structure.seen(load).double()),
                Knob(amplitude, 0.8, 12),
            ]
    return found


def penalty(model: PatchworkGP, structure: Structure, one_of_each_band: Tensor) -> Tensor:
    """−log prior, up to a constant."""
    likelihood, recipe = model.likelihood, structure.options.recipe
    noise = likelihood.noise_covar.raw_noise[one_of_each_band]
    share, offset = model.covar_module.base_kernel.raw_centring / CENTRING_SCALE
    heavy = CENTRING_TAIL * (share.square() + 4 * offset.square()).log1p()
    deviations = [
        # Not heavy-tailed, or one wild outcome would set every row's weight.
        likelihood.noise_slope / NOISE_SLOPE_SPREAD,
        (noise - noise.mean()) / REGIONAL_NOISE_SPREAD,
    ]
    for load, trend, centres, own in _trends(model, structure):
        assert trend.basis is not None
        remainder = trend.raw_remainder_scale[one_of_each_band] * recipe.kernel * recipe.remainder
        deviations += [
            (trend.basis.log_deviation - centres.additive) / ADDITIVE_SPREAD,
            remainder / REGIONAL_REMAINDER_SPREAD,
            # The final trend is larger than the tuning one, so only differences carry over.
            remainder.mean() / 0.1,
        ]
        if not own:
            lengths = trend.base_kernel.base_kernel.raw_lengthscale[0, structure.seen(load)]
            deviations.append(trend.base_kernel.raw_outputscale / 2 - centres.amplitude)
            if len(lengths):
                mean = lengths.mean()
                heavy += student((lengths - mean) / LENGTHSCALE_SPREAD, LENGTHSCALE_TAIL)
                deviations.append(mean - math.log(len(lengths)) / 2 - centres.lengthscale)
    normal = torch.cat([part.flatten() for part in deviations]).square().sum() / 2
    return normal + heavy + _curve_penalty(model) + registered_priors(model)


def variance_knobs(model: PatchworkGP, structure: Structure) -> list[Knob]:
    """Those that only scale the trend's features."""
    found = _curve_knobs(model)
    for _, trend, _, own in _trends(model, structure):
        assert trend.basis is not None
        deviations = trend.basis.log_deviation
        together = torch.zeros_like(deviations, dtype=torch.long)
        found += [Knob(deviations, 0.7), Knob(deviations, 0.5, ties=together)]
        if not own:
            found.append(Knob(trend.base_kernel.raw_outputscale, 0.8, 12))
    return found


def variance_penalty(model: PatchworkGP, structure: Structure, n_rows: int) -> Tensor:
    """−log prior of those, where the rows are enough to say how small the usual covariate's is.

    With about as many variances as rows, their mode would fit the noise, so they are kept alike.
    """
    total = model.train_targets.new_zeros(()) + _curve_penalty(model)
    for _, trend, centres, own in _trends(model, structure):
        assert trend.basis is not None
        deviations = trend.basis.log_deviation
        spread = ADDITIVE_SPREAD * n_rows / (n_rows + len(deviations))
        total = total + student((deviations - deviations.mean()) / spread, ADDITIVE_TAIL)
        total = total + ((deviations.mean() - centres.additive) / LEVEL_SPREAD).square() / 2
        if not own:
            amplitude = trend.base_kernel.raw_outputscale / 2 - centres.amplitude
            total = total + (amplitude / LEVEL_SPREAD).square() / 2
    return total
