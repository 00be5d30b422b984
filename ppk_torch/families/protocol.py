"""What every kind of outcome answers for. μ is its expectation, and η is μ on the link's scale."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from ppk_torch.runtime.shards import Shards

# Beyond this η, a probability rounds to 0 or 1, and an amount is no longer of the data's kind.
LARGEST_ETA = 30.0
# Keeps a working response finite for a row that the fit so far calls impossible.
LEAST_SLOPE = 1e-6


@dataclass(frozen=True)
class Family(ABC):
    """An outcome's link and variance, which values it may have, and its words."""

    name: ClassVar[str]
    # Whether η = μ with even noise, so that the fit is one Gaussian solve.
    is_linear: ClassVar[bool] = False
    # The least and the greatest effect that there can be.
    effect_range: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    # Whether a summary gives the ratio of the mean outcomes beside their difference.
    shows_ratio: ClassVar[bool] = True
    # For a report. "{reason}" is why the family was chosen.
    description: ClassVar[str]

    def objection(self, y: np.ndarray, outcome: str, shards: Shards) -> str | None:
        """Why an outcome cannot be of this family, and what to do, or None if it can."""
        return None

    @abstractmethod
    def reason(self, y: np.ndarray, shards: Shards) -> str | None:
        """Why an outcome looks to be of this family, or None if it does not."""

    @abstractmethod
    def standardise(self, y: np.ndarray, shards: Shards) -> tuple[float, float]:
        """The centre and the unit of η in which the priors are stated."""

    @abstractmethod
    def mean(self, eta: Tensor, centre: float) -> Tensor:
        """μ, the inverse of the link."""

    @abstractmethod
    def slope(self, mean: Tensor) -> Tensor:
        """dμ/dη."""

    @abstractmethod
    def bend(self, mean: Tensor) -> Tensor:
        """d log(slope) / dη."""

    def variance_function(
        self, squares: Tensor, counts: Tensor, mean: Tensor, central: float, shards: Shards
    ) -> tuple[float, float] | None:
        """The power and the dispersion in Var y = dispersion × (slope / ``central``)^power.

        They suit pools of rows with these sums of squared residuals. None if the family fixes both.
        """
        return None
