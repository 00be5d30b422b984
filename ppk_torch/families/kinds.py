"""The three families. μ is the expected outcome, and η is μ on the link's scale."""

import math

import numpy as np
import torch
from torch import Tensor

from ppk_torch.runtime.shards import ALONE, Shards

# Beyond this, a probability rounds to 0 or 1, and an amount is no longer of the data's kind.
_REACH = 30.0


class Family:
    """The Gaussian family, with η = μ. The others override it."""

    name, linear = "gaussian", True
    # The least and the greatest effect that there can be.
    effect_range = (-math.inf, math.inf)

    def standardise(self, y: np.ndarray, shards: Shards = ALONE) -> tuple[float, float]:
        """The centre and the unit of η in which the priors are stated."""
        return float(shards.mean(y)), float(shards.std(y)) or 1.0

    def mean(self, eta: Tensor, centre: float) -> Tensor:
        return eta

    def slope(self, mean: Tensor) -> Tensor:
        """dμ/dη."""
        return torch.ones_like(mean)

    def bend(self, mean: Tensor) -> Tensor:
        """d log(slope) / dη."""
        return torch.zeros_like(mean)


class Binary(Family):
    """η is the log odds, and Var y = μ (1 − μ)."""

    name, linear = "binary", False
    effect_range = (-1.0, 1.0)

    def standardise(self, y: np.ndarray, shards: Shards = ALONE) -> tuple[float, float]:
        yes = float(shards.sum(y.sum())) + 0.5
        return math.log(yes / (shards.count(y) + 1 - yes)), 2.0

    def mean(self, eta: Tensor, centre: float) -> Tensor:
        return eta.clamp(-_REACH, _REACH).sigmoid()

    def slope(self, mean: Tensor) -> Tensor:
        return mean * (1 - mean)

    def bend(self, mean: Tensor) -> Tensor:
        return 1 - 2 * mean


class Nonnegative(Family):
    """η = log μ, and Var y = dispersion × μ^power. No more of the distribution is assumed."""

    name, linear = "nonnegative", False

    def standardise(self, y: np.ndarray, shards: Shards = ALONE) -> tuple[float, float]:
        return math.log(float(shards.mean(y)) or 1.0), 1.5

    def mean(self, eta: Tensor, centre: float) -> Tensor:
        return eta.clamp(centre - _REACH, centre + _REACH).exp()

    def slope(self, mean: Tensor) -> Tensor:
        return mean

    def bend(self, mean: Tensor) -> Tensor:
        return torch.ones_like(mean)


KINDS = {kind.name: kind for kind in (Family(), Binary(), Nonnegative())}
