"""A monotone squeeze of covariates with far values, and of rare flags."""

from dataclasses import astuple, dataclass

import numpy as np

from ppk_torch.runtime.shards import Shards

_SKEWNESS, _KURTOSIS = 1.0, 8.0
# The typical row's distance from the median, in standard deviations.
_CRUSHED = 1e-3
# Standardising puts a flag of one row in n a distance √n from the others, and the prior on what it
# does grows with that. No flag is further than one of 3% of the rows.
_FARTHEST_FLAG = 6.0
# Over this width asinh is straight.
_STRAIGHT = 1e6


def long_tailed(x: np.ndarray, continuous: np.ndarray, shards: Shards) -> list[int]:
    """The skewed or heavy-tailed columns of the standardised ``x``."""

    def is_long(column: np.ndarray) -> bool:
        squares = np.square(column)
        return abs(shards.mean(squares * column)) > _SKEWNESS or shards.mean(squares**2) > _KURTOSIS

    return [int(j) for j in np.flatnonzero(continuous) if is_long(x[:, j])]


def crushed(x: np.ndarray, continuous: np.ndarray, shards: Shards) -> list[int]:
    """The columns whose deviation a few wild values have set, so that the other rows look alike."""
    columns = long_tailed(x, continuous, shards)
    return [j for j in columns if _typical_distance(x[:, j], shards) < _CRUSHED]


def _typical_distance(column: np.ndarray, shards: Shards) -> float:
    distances = np.abs(column - shards.quantile(column, 0.5))
    return shards.quantile(distances[distances > 0], 0.5)


@dataclass(frozen=True)
class Warp:
    """(asinh((x − centre) / width) − mean) / spread on ``columns``. Other columns pass through."""

    columns: np.ndarray
    centre: np.ndarray
    width: np.ndarray
    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def identity(cls) -> "Warp":
        return cls(np.empty(0, dtype=np.int64), *(np.empty(0) for _ in range(4)))

    @classmethod
    def fit(cls, x: np.ndarray, columns: list[int], shards: Shards) -> "Warp":
        """Fit a squeeze that starts about one typical deviation from each column's median."""
        centre = np.array([shards.quantile(x[:, j], 0.5) for j in columns])
        width = np.array([1.5 * _typical_distance(x[:, j], shards) for j in columns])
        squeezed = np.arcsinh((x[:, columns] - centre) / width)
        chosen = np.array(columns, dtype=np.int64)
        return cls(chosen, centre, width, shards.mean(squeezed), shards.std(squeezed))

    def with_rare_flags(self, x: np.ndarray, flags: np.ndarray, shards: Shards) -> "Warp":
        """This warp, and a shrinking of the rare ``flags`` (p,) of the standardised ``x``."""
        gaps = {int(j): np.ptp(shards.ends(x[:, j])) for j in np.flatnonzero(flags)}
        rare = {j: gap / _FARTHEST_FLAG for j, gap in gaps.items() if gap > _FARTHEST_FLAG}
        zero, shrinking = np.zeros(len(rare)), np.array([*rare.values()])
        columns = np.array([*rare], dtype=np.int64)
        added = columns, zero, zero + _STRAIGHT, zero, shrinking / _STRAIGHT
        return Warp(*map(np.append, astuple(self), added))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not len(self.columns):
            return x
        out = x.copy()
        squeezed = np.arcsinh((x[..., self.columns] - self.centre) / self.width)
        out[..., self.columns] = (squeezed - self.mean) / self.spread
        return out

    def invert(self, warped: np.ndarray) -> np.ndarray:
        out = warped.copy()
        squeezed = warped[..., self.columns] * self.spread + self.mean
        out[..., self.columns] = np.sinh(squeezed.clip(-300, 300)) * self.width + self.centre
        return out
