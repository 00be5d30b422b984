"""Length scales for the effect's kernel, from how much each covariate moves the fitted effect.

The sample may be too small to show them, and L-BFGS may stop where lines alone explain the effect.
"""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ppk_torch.fitting.default.sketch import Sketch
from ppk_torch.fitting.default.structure import ENDLESS, Structure
from ppk_torch.fitting.inducing import evenly_spaced

# The rows at which relevance is measured, and the share of the leader's that any covariate keeps.
_PROBES, _FLOOR = 400, 0.001
# Σ 1/ℓ² of a gentle surface, and of a sharp one.
_ROUGHNESS = (0.4, 2.0)
# Below this signal to noise, summed over the rows, the fitted effect's shape is mostly noise.
_FAINTEST = 15.0


def proposed_lengthscales(sketch: Sketch, structure: Structure) -> list[Tensor]:
    """Each is (1, d). A covariate's relevance is how far swapping its values moves the effect."""
    if isinstance(structure.given_kernel(0), Kernel):
        return []
    coefficients, sample = sketch.coefficients(sketch.scales)[0], structure.sample
    x = sample[evenly_spaced(len(sample), _PROBES, sample.device)]
    effect = sketch.effect_at(x, coefficients)
    if effect.var() * sketch.shards.sum(sketch.whitened_loads()[:, 0].square().sum()) < _FAINTEST:
        return []
    swapped, columns = x.roll(len(x) // 2, 0), torch.arange(x.shape[1], device=x.device)
    moved = [sketch.effect_at(swapped.where(columns == j, x), coefficients) for j in columns]
    relevance = (torch.stack(moved) - effect).square().mean(1)
    relevance = relevance / relevance.max() + _FLOOR
    lengthscales = (x.new_tensor(_ROUGHNESS)[:, None] * relevance / relevance.sum()).rsqrt()
    return list(lengthscales.where(structure.seen(0), math.exp(ENDLESS)).split(1))
