"""Training rows in a canonical order, with identical ones pooled."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ppk_torch.data.ordering import row_keys
from ppk_torch.data.sampling import Sampling
from ppk_torch.families.protocol import Outcomes
from ppk_torch.runtime.grouping import Grouping
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.routes import Route

# A sine times so much has a fractional part that is as good as random.
_SCRAMBLE = 1e4


@dataclass(frozen=True, eq=False)
class Pools:
    """Groups of rows with the same covariates, treatment and cluster, in the order of a key.

    A pool's mean, with the noise divided by its count, says all that its rows say about the
    functions. What they say about the noise is in the scatter.
    """

    groups: Grouping
    weights: np.ndarray  # (N,)

    @classmethod
    def of(cls, x: np.ndarray, t: np.ndarray, key: np.ndarray, sampling: Sampling) -> "Pools":
        """The pools of these rows. ``key`` orders them, and is the same for identical ``x``.

        ``t`` is (N,), or (N, k) with the loads of a treatment that has further columns.
        """
        clusters = () if sampling.clusters is None else (sampling.clusters,)
        identity, columns = row_keys(x), np.atleast_2d(t.T)
        low, high = np.transpose([sampling.shards.ends(column) for column in columns])
        unitless = ((columns.T - low) / np.where(high > low, high - low, 1)).round(6)
        # Matched rows take turns at coming first, or samples at even steps would meet one arm only.
        turn = np.sin(identity + row_keys(unitless)) * _SCRAMBLE % 1
        keys = identity, *columns, turn, *clusters, key
        return cls(Grouping.of(sampling.shards, *keys), sampling.row_weights(len(x)))

    def __len__(self) -> int:
        return len(self.groups)

    def moved(self, route: Route) -> "Pools":
        return Pools(self.groups.moved(route), self.weights)

    def first(self, values: np.ndarray) -> np.ndarray:
        """The values at one row of each pool, (N, ...) → (n, ...)."""
        return self.groups.first(values)

    def _total(self, values: np.ndarray) -> np.ndarray:
        return self.groups.reduce((values.T * self.weights).T)

    @remembered
    def counts(self) -> np.ndarray:
        """(n,), the sums of the rows' weights."""
        return self.groups.reduce(self.weights)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (self._total(values).T / self.counts()).T

    def spread(self, by_pool: np.ndarray) -> np.ndarray:
        """Each row's pool's value, (n, ...) → (N, ...)."""
        return self.groups.spread(by_pool)

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Each pool's sum of squares about its mean."""
        return self._total(np.square(values - self.spread(self.mean(values))))

    def of_working(self, outcomes: Outcomes) -> "Pools":
        """The same pools, in which a row counts once for each of its working values."""
        return Pools(self.groups, self.weights * outcomes.counts())

    def moments(self, outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the count and the scatter of each pool's working values."""
        own, means = self.of_working(outcomes), outcomes.means()
        return own.mean(means), own.counts(), own.scatter(means) + own._total(outcomes.variances())


def scatter_loss(counts: Tensor, scatter: Tensor, noise: Tensor) -> Tensor:
    """−log density of the pools' scatter, given the ``noise`` of one row.

    A weighted row's density is raised to its weight, and this is what that adds too.
    """
    return ((counts - 1) * noise.log() + scatter / noise).sum() / 2
