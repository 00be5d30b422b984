"""The rows of a regression, and for a yes/no or non-negative outcome their Gaussian stand-ins."""

from dataclasses import dataclass

import numpy as np
import torch

from ppk_torch.families.link import Link
from ppk_torch.fitted.queries import condition
from ppk_torch.gp.columns import with_columns
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import ALONE
from ppk_torch.solver.mixture import Mixture

# Newton's method ends when a step moves the rows by this share of their posterior deviations.
_SETTLED, _MOST_STEPS = 0.05, 20
# One row with nearly all the leverage would otherwise set the dispersion.
_LEAST_FREEDOM = 0.05


@dataclass(frozen=True)
class Rows:
    """Distinct rows in float64. A Gaussian outcome is standardised, and another is as given."""

    x: np.ndarray
    y: np.ndarray
    counts: np.ndarray  # the sum of each one's weights, which are precisions
    scatter: np.ndarray
    repeats: np.ndarray  # how many rows each stands for: its scatter has one degree of freedom less

    def __getitem__(self, index: np.ndarray) -> "Rows":
        return Rows(*(part[index] for part in vars(self).values()))


def linearise(model: PatchworkGP, rows: Rows, link: Link, resources: Resources) -> Link:
    """Give the ``model``, whose noise is 1, the working rows at its posterior's mode (IRLS).

    Returns the ``link`` with the variance that suits the residuals there.
    """
    inputs, width = model.train_inputs[0], rows.x.shape[1]
    y, counts, scatter = (
        inputs.new_tensor(part, dtype=torch.float64) for part in (rows.y, rows.counts, rows.scatter)
    )
    asked = model.covar_module.describe(stitched=False, shards=ALONE).outcomes(inputs)
    latent, leverage, settled = torch.zeros_like(y), torch.zeros_like(y), False
    for step in range(_MOST_STEPS):
        squares = (
            counts * (y - link.mean(latent)).square() / (1 - leverage).clamp_min(_LEAST_FREEDOM)
        )
        link = link.with_noise_of(squares + scatter, counts, latent, ALONE)
        working = link.working(y, torch.stack([latent, latent], 1), torch.zeros_like(y))
        precision = counts * working.weight
        columns = {"w": torch.zeros_like(inputs[:, 0]), "multiplicity": precision.to(inputs)}
        model.set_train_data(
            with_columns(inputs, width, **columns), working.response.to(inputs), False
        )
        if settled or step == _MOST_STEPS - 1:
            break
        mean, variance = condition(model, resources, Mixture.single).moments(asked)
        change = (mean - latent).clamp(-1, 1)
        latent, leverage = latent + change, variance * precision
        settled = bool((change.square() / variance).mean() < _SETTLED**2)
    return link
