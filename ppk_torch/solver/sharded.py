"""The posterior of regions that are spread over processes. A query goes to its region's owner."""

import copy
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
from torch import Tensor

from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.routes import Route
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.posterior import Posterior
from ppk_torch.solver.prior import Prior
from ppk_torch.solver.rows import Observations, Rows

_FEW_ROWS = 100_000


class ShardedPosterior(Posterior):
    """A posterior whose ``prior`` and ``data`` are of this process's share of ``n_regions``.

    Every process must make each call, with rows of its own. Sums are over the rows of all.
    """

    def __init__(
        self,
        prior: Prior,
        data: Observations,
        resources: Resources,
        mix: Callable[[Tensor], Mixture],
        n_regions: int,
    ) -> None:
        super().__init__(prior, data, resources.alone(), mix)
        self._n_regions, self._same_rows = n_regions, False

    def for_same_rows(self) -> "ShardedPosterior":
        other = copy.copy(self)
        other._same_rows = True
        return other

    def means(self, queries: Sequence[Rows]) -> Tensor:
        return self._at_owners(queries, super().means)

    def _flat_moments(self, queries: Sequence[Rows], shared: bool = False) -> Tensor:
        return self._at_owners(queries, super()._flat_moments)

    def weighted_sums(self, queries: Sequence[Rows], weights: Tensor) -> tuple[Tensor, Tensor]:
        rows = self._asked(queries[0])
        route, own = self._send(queries, rows)
        return super().weighted_sums(own, route.forth(weights[rows]))

    def _operator(self, rows: Rows) -> NoReturn:
        raise NotImplementedError("A joint covariance needs every region in one process.")

    def _asked(self, rows: Rows) -> slice:
        """The rows that this process sends out."""
        own = self.prior.shards.share(len(rows)) if self._same_rows else range(len(rows))
        return slice(own.start, own.stop)

    def _at_owners(
        self, queries: Sequence[Rows], work: Callable[[Sequence[Rows]], Tensor]
    ) -> Tensor:
        """Do ``work`` where each row's region is, in turns if one process would be swamped."""
        shards, asked = self.prior.shards, self._asked(queries[0])
        assert shards.group is not None
        owners = shards.group.owners(queries[0].region[asked].cpu().numpy(), self._n_regions)
        if not self._same_rows and shards.all(owners == shards.rank):
            return work(queries)
        counts = shards.bincount(owners, size=shards.group.size)
        n_turns, out = 1 + int(counts.max() // (1.5 * counts.mean() + _FEW_ROWS)), None
        for turn in range(n_turns):
            rows = slice(asked.start + turn, asked.stop, n_turns)
            route, own = self._send(queries, rows)
            found = route.back(work(own))
            out = found.new_zeros(len(queries[0]), found.shape[1]) if out is None else out
            out[rows] = found
        return shards.sum(out) if self._same_rows else out  # type: ignore[return-value]

    def _send(self, queries: Sequence[Rows], rows: slice) -> tuple[Route, list[Rows]]:
        shards, first = self.prior.shards, queries[0][rows]
        route = Route.by_share(shards, first.region.cpu().numpy(), self._n_regions)
        points = Rows(route.forth(first.covariates), route.forth(first.region), ())
        # A load that is zero in all of one process's rows need not be in another's.
        given = [[load is not None for load in query.loads] for query in queries]
        used, zero = shards.sum(np.array(given, dtype=int)), first.covariates.new_zeros(len(first))
        sent = []
        for query, wanted in zip(queries, used, strict=True):
            loads = [
                route.forth(zero if load is None else load[rows]) if anywhere else None
                for load, anywhere in zip(query.loads, wanted, strict=True)
            ]
            sent.append(points.under(*loads))
        return route, sent
