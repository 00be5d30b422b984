"""Groups of rows with equal keys, however many there are and wherever their rows lie."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppk_torch.runtime.routes import Route, order_of
from ppk_torch.runtime.shards import Shards


@dataclass(frozen=True)
class _Runs:
    """The runs of equal keys among one process's rows."""

    order: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, *keys: np.ndarray) -> "_Runs":
        order = order_of(*keys)
        fresh = np.zeros(len(order), dtype=bool)
        fresh[:1] = True
        for ordered in (key[order] for key in keys):
            fresh[1:] |= ordered[1:] != ordered[:-1]
        return cls(order, np.flatnonzero(fresh))

    def forth(self, values: Any, how: np.ufunc | None = None) -> Any:
        if how is None or len(self.starts) == len(self.order):
            return values[self.order[self.starts]]
        return how.reduceat(values[self.order], self.starts)

    def back(self, values: Any) -> Any:
        run = np.empty_like(self.order)
        run[self.order] = np.arange(len(self.starts)).repeat(np.diff(self.starts, append=len(run)))
        return values[run]


@dataclass(frozen=True)
class Grouping:
    """Groups of rows in the order of ``np.lexsort(keys)``, spread over the processes."""

    shards: Shards
    steps: tuple[_Runs | Route, ...]

    @classmethod
    def of(cls, shards: Shards, *keys: np.ndarray) -> "Grouping":
        own = _Runs.of(*keys)
        if shards.alone:
            return cls(shards, (own,))
        keys = tuple(map(own.forth, keys))
        route = Route.sorting(shards, *keys)
        return cls(shards, (own, route, _Runs.of(*map(route.forth, keys))))

    def moved(self, route: Route) -> "Grouping":
        """The same groups, sent along ``route`` to other processes or into another order."""
        return Grouping(self.shards, (*self.steps, route))

    def reduce(self, values: Any, how: np.ufunc | None = np.add) -> Any:
        """Combine the values in each of this process's groups. None takes the first row's."""
        for step in self.steps:
            values = step.forth(values, how) if isinstance(step, _Runs) else step.forth(values)
        return values

    def first(self, values: Any) -> Any:
        return self.reduce(values, None)

    def spread(self, by_group: Any) -> Any:
        """Each row's group's value."""
        for step in reversed(self.steps):
            by_group = step.back(by_group)
        return by_group

    def within(self, values: np.ndarray, how: np.ufunc = np.add) -> np.ndarray:
        """For each row, the values of its group combined."""
        return self.spread(self.reduce(values, how))

    def __len__(self) -> int:
        """The number of groups that this process holds."""
        count = 0
        for step in self.steps:
            count = len(step.starts) if isinstance(step, _Runs) else sum(step.received or [count])
        return int(count)

    def numbers(self) -> np.ndarray:
        """Each row's group, from 0 without gaps."""
        return self.spread(self.shards.positions(len(self)))
