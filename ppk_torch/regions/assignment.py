"""The stored rule that gives any row its region."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ppk_torch.regions.cuts import region_of
from ppk_torch.regions.pseudo_inputs import (
    Boundaries,
    adjusted_points,
    bisected_points,
    observed_points,
)
from ppk_torch.treatments.propensity import ClassifierScore, LogisticScore, row_dot

_TIE_BREAK = 1e-9


def tie_break_direction(n_covariates: int) -> np.ndarray:
    """A fixed, tiny direction on which no two different rows of a real table coincide."""
    # The legacy generator's stream is frozen, unlike that of default_rng.
    direction = np.random.RandomState(0).uniform(0.5, 1.5, n_covariates)
    return _TIE_BREAK * direction / np.linalg.norm(direction)


@dataclass(frozen=True)
class Regions:
    """Rows are ordered by the key logit e(x) + xᵀ tie_break, and the key is cut at ``cuts``."""

    score: Callable[[np.ndarray], np.ndarray]
    tie_break: np.ndarray  # (p,), zero where ties share a region
    cuts: np.ndarray  # (K − 1,)
    known: bool  # whether the score only imitates scores that the user gave

    def key(self, x: np.ndarray, logit: np.ndarray | None = None) -> np.ndarray:
        return (self.score(x) if logit is None else logit) + row_dot(x, self.tie_break)

    def of(self, x: np.ndarray, logit: np.ndarray | None = None) -> np.ndarray:
        return region_of(self.key(x, logit), self.cuts)

    def boundary_points(
        self, x: np.ndarray, continuous: np.ndarray, n_points: int, spread: bool, skip: int = 0
    ) -> np.ndarray:
        """(K − 1, n_points, p), made from the rows ``x`` by the rule that suits the score."""
        boundaries = Boundaries(x, self.key(x), self.cuts, continuous)
        if self.known:
            return observed_points(boundaries, n_points, skip)
        if isinstance(self.score, LogisticScore):
            return adjusted_points(boundaries, self.score, n_points, skip, spread)
        if isinstance(self.score, ClassifierScore) and len(self.score.keys):
            # Held-out scores hold at the training rows alone, and not between them.
            plain = replace(self, score=ClassifierScore(self.score.classifier, x[:0, 0], x[:0, 0]))
            return plain.boundary_points(x, continuous, n_points, spread, skip)
        return bisected_points(boundaries, self.key, n_points, skip)
