"""Rows moved between processes: to an owner, or into order. Every process makes each call."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppk_torch.runtime.shards import Shards

_SPLITTERS = 128


@dataclass(frozen=True)
class Route:
    """Rows leave in one order, so many for each process, and take another when they arrive."""

    shards: Shards
    leaving: np.ndarray | None = None
    sent: tuple[int, ...] = ()
    received: tuple[int, ...] = ()
    arriving: np.ndarray | None = None

    @classmethod
    def to(cls, shards: Shards, owners: np.ndarray) -> "Route":
        """The route to each row's owner, where rows arrive in the order of the table."""
        if shards.group is None:
            return cls(shards)
        leaving = None if (np.diff(owners) >= 0).all() else owners.argsort(kind="stable")
        return cls._of(shards, leaving, np.bincount(owners, minlength=shards.group.size))

    @classmethod
    def by_share(cls, shards: Shards, items: np.ndarray, n_items: int) -> "Route":
        """The route to the process whose share holds each row's item, such as its region."""
        return cls.to(shards, shards.group.owners(items, n_items) if shards.group else items)

    @classmethod
    def evenly(cls, shards: Shards, n_rows: int, run: int) -> "Route":
        """The route into equal shares, which keeps the order and splits no ``run`` of rows."""
        start, total = shards.span(n_rows)
        return cls.by_share(shards, (start + np.arange(n_rows)) // run, -(-total // run))

    @classmethod
    def sorting(cls, shards: Shards, *keys: np.ndarray) -> "Route":
        """The route into the order of ``np.lexsort(keys)``. Rows that tie stay together."""
        order = order_of(*keys)
        if shards.alone:
            return cls(shards, arriving=order)
        ordered = [key[order] for key in keys]
        ends = [_count_through(ordered, bound) for bound in _bounds(shards, ordered)]
        route = cls._of(shards, order, np.diff([0, *ends, len(order)]))
        return route.then_sorted(*keys)

    @classmethod
    def _of(cls, shards: Shards, leaving: np.ndarray | None, sent: np.ndarray) -> "Route":
        assert shards.group is not None
        one_each = [1] * len(sent)
        received = shards.group.exchange(sent, one_each, one_each)
        return cls(shards, leaving, tuple(sent), tuple(received))

    def then_sorted(self, *keys: np.ndarray) -> "Route":
        return replace(self, arriving=order_of(*map(self.forth, keys)))

    def forth(self, values: Any) -> Any:
        values = values if self.leaving is None else values[self.leaving]
        if self.shards.group:
            values = self.shards.group.exchange(values, self.sent, self.received)
        return values if self.arriving is None else values[self.arriving]

    def back(self, values: Any) -> Any:
        values = _undone(values, self.arriving)
        if self.shards.group:
            values = self.shards.group.exchange(values, self.received, self.sent)
        return _undone(values, self.leaving)


def order_of(*keys: np.ndarray) -> np.ndarray:
    """``np.lexsort(keys)``, several times faster where the last key seldom ties."""
    if len(keys) == 1 and keys[0].dtype.kind != "f":
        return keys[0].argsort(kind="stable")
    order = keys[-1].argsort()
    ordered, tied = keys[-1][order], np.zeros(len(order), dtype=bool)
    tied[1:] = ordered[1:] == ordered[:-1]
    tied[:-1] |= tied[1:]
    rows = np.sort(order[tied])
    order[tied] = rows[np.lexsort([key[rows] for key in keys])]
    return order


def places(shards: Shards, *keys: np.ndarray) -> np.ndarray:
    """Each row's place in the order of ``np.lexsort(keys)``."""
    # As a last key, the position spreads a large tie over the processes.
    keys = keys if shards.alone else (shards.positions(len(keys[0])), *keys)
    route = Route.sorting(shards, *keys)
    assert route.arriving is not None
    return route.back(shards.positions(len(route.arriving)))


def places_by_code(shards: Shards, codes: np.ndarray) -> np.ndarray:
    """Each row's place in the order of ``codes``, which are a few whole numbers from 0."""
    size = int(shards.ends(codes)[1]) + 1
    counts = np.array(shards.gather(np.bincount(codes, minlength=size)))
    totals, own = counts.sum(0), counts[shards.rank]
    shifts = totals.cumsum() - totals + counts[: shards.rank].sum(0) - (own.cumsum() - own)
    return _undone(np.arange(len(codes)), order_of(codes)) + shifts[codes]


def places_in_groups(groups: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Each row's place within its group, from 0, by the ``keys``, among this process's rows."""
    order = np.lexsort((*keys, groups))
    return _undone(np.arange(len(order)) - groups[order].searchsorted(groups[order]), order)


def look_up(shards: Shards, values: Any, positions: np.ndarray) -> Any:
    """The table's ``values`` at the ``positions`` that this process asks for."""
    if shards.alone:
        return values[positions]
    ends = np.cumsum(shards.gather(len(values)))
    route = Route.to(shards, ends.searchsorted(positions.ravel(), "right"))
    found = route.back(values[route.forth(positions.ravel()) - (ends[shards.rank] - len(values))])
    return found.reshape(*positions.shape, *values.shape[1:])


def _undone(values: Any, order: np.ndarray | None) -> Any:
    if order is None:
        return values
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return values[inverse]


def _bounds(shards: Shards, ordered: list[np.ndarray]) -> list[list[Any]]:
    """For each process but the last, the keys of about the last row that it should get."""
    assert shards.group is not None
    n_rows, size = len(ordered[0]), shards.group.size
    count = min(n_rows, _SPLITTERS)
    spaced = (2 * np.arange(count) + 1) * n_rows // max(2 * count, 1)
    offered = [shards.joined(key[spaced]) for key in ordered]
    order = np.lexsort(offered)
    running = shards.joined(np.full(count, n_rows / max(count, 1)))[order].cumsum()
    if not len(running):
        return [[0] * len(ordered)] * (size - 1)
    chosen = order[running.searchsorted(running[-1] * np.arange(1, size) / size)]
    return [[key[row] for key in offered] for row in chosen]


def _count_through(ordered: list[np.ndarray], bound: list[Any]) -> int:
    start, stop = 0, len(ordered[0])
    for key, value in zip(ordered[::-1], bound[::-1], strict=True):
        tied = key[start:stop]
        start, stop = start + tied.searchsorted(value), start + tied.searchsorted(value, "right")
    return int(stop)
