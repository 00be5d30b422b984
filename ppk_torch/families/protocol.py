"""What every kind of outcome answers for. μ is its expectation, and η is μ on the link's scale."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ppk_torch.data.sampling import Sampling
from ppk_torch.families.imputation import Followed, Imputation
from ppk_torch.runtime.shards import Shards

# Beyond this η, a probability rounds to 0 or 1, and an amount is no longer of the data's kind.
LARGEST_ETA = 30.0
# Keeps a working response finite for a row that the fit so far calls impossible.
LEAST_SLOPE = 1e-6


class Outcomes(NamedTuple):
    """The outcomes of n rows, as effects are stated on them and as the model is fitted to them."""

    # (n,). Given a row's covariates and treatment, its mean is what `Family.expected` gives.
    y: np.ndarray
    # (n, m) values with mean μ, if those are not y. A row has at least one, and NaN for the rest.
    working: np.ndarray | None = None
    # (n, 2) times and events, if y is still to be replaced by the family's `imputation` of them.
    measured: np.ndarray | None = None

    @property
    def modelled(self) -> np.ndarray:
        """Every value that the model is fitted to, in one vector."""
        return self.y if self.working is None else self.working[~np.isnan(self.working)]

    def means(self) -> np.ndarray:
        """(n,), the mean of each row's working values."""
        return self.y if self.working is None else np.nanmean(self.working, axis=1)

    def counts(self) -> np.ndarray | int:
        """How many working values each row has."""
        return 1 if self.working is None else (~np.isnan(self.working)).sum(1)

    def variances(self) -> np.ndarray:
        """(n,), the mean square of each row's working values about their mean."""
        return np.zeros_like(self.y) if self.working is None else np.nanvar(self.working, axis=1)


@dataclass(frozen=True)
class Family(ABC):
    """An outcome's link and variance, which values it may have, and its words."""

    name: ClassVar[str]
    # Whether η = μ with even noise, so that the fit is one Gaussian solve.
    is_linear: ClassVar[bool] = False
    # Whether a mean is the chance of an event, so that a ratio of two is a risk ratio.
    is_risk: ClassVar[bool] = False
    # The least and the greatest effect that there can be.
    effect_range: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    # No mean outcome is below this, whatever the values that stand for it.
    least: ClassVar[float] = -math.inf
    # What must hold for its effects to be right, beside what the treatment assumes.
    assumption: ClassVar[str | None] = None
    # Whether a summary gives the ratio of the mean outcomes beside their difference.
    shows_ratio: ClassVar[bool] = True
    # For a report. "{reason}" is why the family was chosen.
    description: ClassVar[str]
    # The roles of any numbers that follow the outcome's own column.
    further_columns: ClassVar[tuple[str, ...]] = ()

    def read(self, first: np.ndarray, further: np.ndarray | None, sampling: Sampling) -> Outcomes:
        """The outcomes in the ``first`` column (n,) and the ``further`` ones (n, k)."""
        return Outcomes(first)

    @property
    def time_limit(self) -> float | None:
        """The horizon, in a family of times."""
        return None

    def imputation(self, rows: Followed, sampling: Sampling) -> Imputation:
        """The regressions that complete the times, in a family that reads `Outcomes.measured`."""
        raise NotImplementedError

    def outcome_name(self, column: str) -> str:
        """What text calls y, given the name of the first column."""
        return column

    def expected(self, mean: Tensor) -> tuple[Tensor, Tensor | float]:
        """The mean of y where a working value's is μ, and its derivative in μ. It must rise.

        In a family that `is_linear`, it must be μ itself.
        """
        return mean, 1.0

    def objection(self, y: np.ndarray, outcome: str, shards: Shards) -> str | None:
        """Why values cannot be modelled by this family, and what to do, or None if they can."""
        return None

    def reason(self, y: np.ndarray, shards: Shards) -> str | None:
        """Why the values alone call for this family, or None if predictions must decide."""
        return None

    def chance_below(self, thresholds: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """P(y < threshold) for outcomes with these moments, by which families are compared."""
        return torch.special.ndtr((thresholds - mean) / variance.sqrt())

    def quantile(self, level: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Of outcomes with these moments."""
        return mean + ndtri(level) * np.sqrt(variance)

    def draw(self, mean: np.ndarray, variance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Outcomes with these moments."""
        return rng.normal(mean, np.sqrt(variance))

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
