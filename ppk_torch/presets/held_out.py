"""f and θ at each training row, as they would be predicted without it.

Taking out an observation z of m with noise σ² moves the mean of any g by
−Cov(g, m) (z − E m) / (σ² − Var m), in posterior moments. A cluster's prior is such an observation,
of its own intercept or effect as 0. Without that and the row, only the differences among the
cluster's other rows remain, and those are independent of the row's error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ppk_torch.families.link import merged
from ppk_torch.gp.columns import InputColumns
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.presets.predictor import Predictor

# The share of a cluster's prior precision that stays, so that its processes stay identified.
_KEPT = 0.01


class Origins(NamedTuple):
    """For each of the N training rows, where rows are pooled, weighted or clustered."""

    pool: np.ndarray  # the model's row that holds it
    counts: np.ndarray  # how much it counts there


def held_out_means(
    model: PatchworkGP,
    predictor: Predictor,
    inputs: Tensor,
    by_row: Callable[[Tensor], Tensor],
    y: Tensor,
    guess: Tensor,
    counts: Tensor,
) -> Tensor:
    """(N, 1 + L). Rows are at ``by_row(inputs)``. The link was linear about the ``guess``."""
    described, posterior = predictor.described, predictor.posterior.without_doubt()
    moments = posterior.joint_moments(described.processes(inputs, clusters=True))
    (means, covariance), inputs = (by_row(part.double()) for part in moments), by_row(inputs)
    effects, size = described.effect_loads(inputs).double(), 1 + described.n_effects
    working = predictor.link.working(y, guess, merged(means[:, :size], effects)[1])
    shared = described.outcomes(inputs).loads[size:]
    loads = torch.column_stack([torch.ones_like(y), effects * working.stretch[:, None], *shared])  # type: ignore[list-item]
    kernel = model.covar_module
    pooled = InputColumns.of(inputs, kernel.cuts, kernel.pseudo_inputs.shape[-1]).multiplicity
    noise = model.likelihood.noise_at(inputs).detach() * (1 if pooled is None else pooled)
    # One Gaussian has Var m < σ². The spread between a mixture's components can exceed it.
    least = 1e-9 if len(posterior.mixture.weights) == 1 else 1 / 20
    observations = [(working.response, loads, noise / (counts * working.weight), least)]
    units = torch.eye(means.shape[1], dtype=y.dtype, device=y.device)
    for part in described.prior.components:
        if part.load >= size:
            prior = part.variance.double() / (1 - _KEPT)
            observations.append((0 * y, units[part.load].expand_as(means), prior, _KEPT))
    for number, (value, loads, noise, least) in enumerate(observations, 1):
        moves = (covariance @ loads[..., None])[..., 0]
        room = torch.maximum(noise - (moves * loads).sum(1), noise * least)
        means = means - moves * ((value - (means * loads).sum(1)) / room)[:, None]
        if number < len(observations):
            covariance = covariance + moves[:, :, None] * (moves / room[:, None])[:, None]
    return means[:, :size]
