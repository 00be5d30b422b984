"""How much the effect depends on each covariate."""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ppk_torch.fitting.default.sketch import Sketch
from ppk_torch.fitting.default.structure import ENDLESS, Structure
from ppk_torch.fitting.default.terms import Term
from ppk_torch.fitting.inducing import evenly_spaced
from ppk_torch.gp.basis import COLUMN, HIGH, ramp_products
from ppk_torch.gp.features import trends_of
from ppk_torch.gp.model import PatchworkGP

_PROBES = 400
# Σ 1/ℓ², and the share of the leading covariate's relevance that every other one keeps.
_ROUGHNESS, _FLOOR = 0.4, 0.003
# The sample can find length scales itself when its signal to noise, summed over rows, is this high.
_VISIBLE = 100.0
_FAINTEST = 15.0


def focused_lengthscale(sketch: Sketch, structure: Structure) -> Tensor | None:
    """Length scales for a faint effect, from the covariates that all the rows show it to depend on.

    None if the effect's variation shows in the sample already, or not even in all rows.
    A covariate's relevance is how far the fitted effect moves when its values are exchanged.
    """
    coefficients, sample = sketch.coefficients(sketch.scales)[0], structure.sample
    x = sample[evenly_spaced(len(sample), _PROBES, sample.device)]
    effect = sketch.effect_at(x, coefficients)
    signal = effect.var() * sketch.shards.sum(sketch.loads[:, 0].square() @ sketch.sums()[1])
    if signal < _FAINTEST or signal * len(sample) / sketch.n_rows > _VISIBLE:
        return None
    exchanged = torch.eye(x.shape[1], dtype=torch.bool, device=x.device)[:, None]
    moved = torch.where(exchanged, x.roll(len(x) // 2, 0), x).flatten(0, 1)
    relevance = (sketch.effect_at(moved, coefficients).view(-1, len(x)) - effect).square().mean(1)
    relevance = relevance / relevance.max() + _FLOOR
    lengthscale = (_ROUGHNESS * relevance / relevance.sum()).rsqrt()
    lengthscale[~structure.modifying] = math.exp(ENDLESS)
    return lengthscale.view_as(trends_of(sketch.model)[0].base_kernel.base_kernel.lengthscale)


def usual_slopes(
    structure: Structure, model: PatchworkGP, terms: list[Term], load: int = 0
) -> Tensor:
    """(d,): how much the prior lets an effect vary with each standardised covariate."""
    trend = trends_of(model)[load]
    assert trend.basis is not None
    x, width = structure.sample, structure.x.shape[1]
    variances, ramps = (2 * trend.basis.log_deviation).exp().to(x).tensor_split([width])
    variances[list(structure.knots)[: len(ramps)]] += ramps
    if not isinstance(structure.options.kernels[0], Kernel):
        kernel = trend.base_kernel
        variances += kernel.outputscale / kernel.base_kernel.lengthscale[0].square()
    for term in terms:
        if term.load == load and term.log_odds > 0:
            columns = term.factors[term.factors[:, HIGH].isfinite(), COLUMN].long()
            variances[columns] += ramp_products(x, term.factors[None]).var() * term.deviation**2
    return variances.sqrt() * structure.modifying
