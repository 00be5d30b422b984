"""Training rows in a canonical order, with identical ones pooled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from ppk_torch.data import Sampling


@dataclass(frozen=True)
class Pools:
    """Groups of rows with the same covariates, treatment and cluster, in the order of a key.

    A pool's mean, with the noise divided by its count, says all that its rows say about the
    functions. What they say about the noise is in the scatter.
    """

    first: np.ndarray  # (n,), a row of each pool
    sizes: np.ndarray  # (n,)
    _order: np.ndarray  # (N,)
    _weights: np.ndarray | float = 1.0

    @classmethod
    def of(cls, x: np.ndarray, t: np.ndarray, key: np.ndarray, sampling: Sampling) -> "Pools":
        """``key`` is the same for identical ``x``, and almost never otherwise."""
        keys = (t, key) if sampling.clusters is None else (t, sampling.clusters, key)
        order = np.lexsort(keys)
        same = np.all([np.diff(each[order]) == 0 for each in keys], 0)
        suspects = np.flatnonzero(same)
        same[suspects] = (x[order[suspects]] == x[order[suspects + 1]]).all(1)
        starts = np.flatnonzero(np.r_[True, ~same])
        weights = 1.0 if sampling.weights is None else sampling.weights
        return cls(order[starts], np.diff(starts, append=len(order)), order, weights)

    def reordered(self, order: np.ndarray) -> "Pools":
        places = np.repeat(order.argsort(), self.sizes).argsort(kind="stable")
        return Pools(self.first[order], self.sizes[order], self._order[places], self._weights)

    def _total(self, values: np.ndarray) -> np.ndarray:
        weighted = (values.T * self._weights).T[self._order]
        return np.add.reduceat(weighted, self.sizes.cumsum() - self.sizes)

    @cached_property
    def counts(self) -> np.ndarray:
        """(n,), the sums of the rows' weights."""
        return self._total(np.ones(len(self._order)))

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (self._total(values).T / self.counts).T

    def spread(self, by_pool: np.ndarray) -> np.ndarray:
        """Each row's pool's value, (n, ...) → (N, ...)."""
        by_row = np.empty((len(self._order), *by_pool.shape[1:]), by_pool.dtype)
        by_row[self._order] = np.repeat(by_pool, self.sizes, axis=0)
        return by_row

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Each pool's sum of squares about its mean."""
        return self._total(np.square(values - self.spread(self.mean(values))))


def scatter_loss(counts: Tensor, scatter: Tensor, noise: Tensor) -> Tensor:
    """−log density of the pools' scatter, given the ``noise`` of one row.

    A weighted row's density is raised to its weight, and this is what that adds too.
    """
    return ((counts - 1) * noise.log() + scatter / noise).sum() / 2
