"""A noise variance for each region, from how well its rows are predicted without them.

A row with held-out error e and variance v, without noise, has the density N(e; 0, v + σ²/count).
The regions' log σ² have a normal prior, whose mean and spread are found by empirical Bayes.
"""

import math

import torch
from torch import Tensor

from ppk_torch.gp.model import PatchworkGP
from ppk_torch.solver.posterior import Posterior

# The levels of log σ² that are tried, up to a multiple of the outcome's variance.
_STEP, _MOST_NOISE = 0.1, 20.0
_EM_STEPS = 50


def regional_noise(
    model: PatchworkGP, posterior: Posterior, pools: Tensor, least: float
) -> tuple[Tensor, bool]:
    """Each region's σ² (K,), and whether by Schwarz's criterion they beat one σ² for all.

    ``pools`` (3, n) has the pooled rows' weights, scatter and numbers. ``least`` is the lowest σ².
    """
    counts, scatter, repeats = pools
    inputs = model.train_inputs[0]
    region, n_regions = model.covar_module.columns(inputs).region, len(model.likelihood.noise)
    errors, variances = (part.double() for part in posterior.held_out())
    variances = (variances - model.likelihood.noise_at(inputs)).clamp_min(0)
    ends = math.log(least), math.log(_MOST_NOISE)
    levels = torch.arange(*ends, _STEP, dtype=torch.float64, device=inputs.device)
    losses = levels.new_zeros(n_regions, len(levels))
    for number, noise in enumerate(levels.exp()):
        total = variances + noise / counts
        by_row = (total.log() + errors.square() / total) / 2
        losses[:, number].index_add_(0, region, by_row)
    if scatter.any():
        sums = levels.new_zeros(n_regions, 2)
        spare, squares = sums.index_add_(0, region, torch.stack([repeats - 1, scatter], 1)).mT
        losses += (spare[:, None] * levels + squares[:, None] / levels.exp()) / 2

    centre, spread = levels[losses.sum(0).argmin()], levels.new_ones(())
    for _ in range(_EM_STEPS):
        joint = (-((levels - centre) / spread).square() / 2).log_softmax(0) - losses
        chances = joint.softmax(1)
        centre = (chances @ levels).mean()
        spread = (chances @ (levels - centre).square()).mean().sqrt().clamp_min(_STEP / 2)
    gain = joint.logsumexp(1).sum() + losses.sum(0).min()
    return chances @ levels.exp(), bool(gain > math.log(len(region)) / 2)
