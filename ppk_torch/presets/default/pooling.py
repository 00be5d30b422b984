"""Training rows in a canonical order, with identical ones pooled."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Pools:
    """Groups of rows with the same covariates and treatment, in the order of a key.

    A pool's mean, with the noise divided by its count, says all that its rows say about the
    functions. What they say about the noise is in the scatter.
    """

    first: np.ndarray  # (n,), a row of each pool
    counts: np.ndarray  # (n,)
    _order: np.ndarray  # (N,)

    @classmethod
    def of(cls, x: np.ndarray, t: np.ndarray, key: np.ndarray) -> "Pools":
        """``key`` is the same for identical ``x``, and almost never otherwise."""
        order = np.lexsort((t, key))
        same = (np.diff(key[order]) == 0) & (np.diff(t[order]) == 0)
        suspects = np.flatnonzero(same)
        same[suspects] = (x[order[suspects]] == x[order[suspects + 1]]).all(1)
        starts = np.flatnonzero(np.r_[True, ~same])
        return cls(order[starts], np.diff(starts, append=len(order)), order)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (
            np.add.reduceat(values[self._order], self.counts.cumsum() - self.counts) / self.counts
        )

    def spread(self, by_pool: np.ndarray) -> np.ndarray:
        """Each row's pool's value, (n, ...) → (N, ...)."""
        by_row = np.empty((len(self._order), *by_pool.shape[1:]))
        by_row[self._order] = np.repeat(by_pool, self.counts, axis=0)
        return by_row

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Each pool's sum of squares about its mean."""
        return self.mean(np.square(values - self.spread(self.mean(values)))) * self.counts


def scatter_loss(counts: Tensor, scatter: Tensor, noise: Tensor) -> Tensor | float:
    """−log density of the pools' scatter, given the ``noise`` of one row.

    Pools that never differ within are copies of a row, and say nothing of the noise.
    """
    if scatter.sum() <= 1e-12:
        return 0.0
    return ((counts - 1) * noise.log() + scatter / noise).sum() / 2
