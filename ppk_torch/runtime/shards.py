"""Sums, quantiles and subsamples of rows that are spread over processes.

The table is the processes' rows, one process after another. Every process must make each call, and
gets the same answer. For a process on its own, each is the plain operation. Values may be tensors.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from ppk_torch.runtime.group import Group

_OFFERED = 256


@dataclass(frozen=True)
class Shards:
    """The processes that hold a table's rows. Without a ``group``, this one has them all."""

    group: "Group | None" = None

    @classmethod
    def among(cls, group: "Group") -> "Shards":
        return cls(group if group.size > 1 else None)

    @property
    def alone(self) -> bool:
        return self.group is None

    @property
    def rank(self) -> int:
        return self.group.rank if self.group else 0

    def share(self, n_items: int) -> range:
        return self.group.share(n_items) if self.group else range(n_items)

    def together(self, call: str) -> AbstractContextManager[None]:
        return self.group.together(call) if self.group else nullcontext()

    def gather(self, value: Any) -> list[Any]:
        return self.group.gather(value) if self.group else [value]

    def joined(self, rows: Any) -> Any:
        """Every process's ``rows``, of which there must be few. They may be a pandas object."""
        if self.alone:
            return rows
        if hasattr(rows, "new_tensor"):
            return rows.new_tensor(self.joined(rows.detach().cpu().numpy()))
        parts = self.gather(rows)
        parts = [part for part in parts if len(part)] or parts[:1]
        return np.concatenate(parts) if isinstance(rows, np.ndarray) else pd.concat(parts)

    def sum(self, own: Any) -> Any:
        """The sum over the processes of what each has summed over its own rows."""
        return self.group.total(own) if self.group else own

    def count(self, rows: Any) -> int:
        return int(self.sum(len(rows)))

    def any(self, flags: Any) -> bool:
        return bool(self.sum(int(np.any(flags))))

    def all(self, flags: Any) -> bool:
        return not self.any(not np.all(flags))

    def mean(self, values: Any) -> Any:
        """The mean of each column, over the rows of all the processes."""
        return self.sum(values.sum(0)) / self.count(values)

    def std(self, values: np.ndarray) -> Any:
        count = self.count(values)
        mean = self.sum(values.sum(0)) / count
        return np.sqrt(self.sum(np.square(values - mean).sum(0)) / count)

    def ends(self, values: Any) -> tuple[float, float]:
        """The least and the greatest, or inf and −inf if there is none."""
        own = (float(values.min()), float(values.max())) if len(values) else (np.inf, -np.inf)
        lows, highs = zip(*self.gather(own), strict=True)
        return min(lows), max(highs)

    def varies(self, values: np.ndarray) -> bool:
        low, high = self.ends(values)
        return high > low

    def bincount(
        self, codes: np.ndarray, values: Any = None, size: int | None = None
    ) -> np.ndarray:
        """``np.bincount`` over all the processes' rows. ``size`` must not grow with the table."""
        size = int(max(self.ends(codes)[1], -1)) + 1 if size is None else size
        totals = np.bincount(codes, values, size)
        return self.sum(totals if values is None else totals.astype(float))

    def own_group_mean(
        self, codes: np.ndarray, values: np.ndarray, weights: np.ndarray, size: int
    ) -> np.ndarray:
        """For each row, the weighted mean in its group, or 0 where that has no weight."""
        totals, sizes = (self.bincount(codes, part, size) for part in (weights * values, weights))
        return (totals / sizes.clip(1e-300))[codes]

    def span(self, n_rows: int) -> tuple[int, int]:
        """Where this process's rows start in the table, and the table's length."""
        counts = self.gather(n_rows)
        return sum(counts[: self.rank]), sum(counts)

    def positions(self, n_rows: int) -> np.ndarray:
        return self.span(n_rows)[0] + np.arange(n_rows)

    def at(self, n_rows: int, positions: np.ndarray) -> "Picked":
        """The rows at these positions in the table."""
        return self._from(self.span(n_rows)[0], n_rows, positions)

    def _from(self, start: int, n_rows: int, positions: np.ndarray) -> "Picked":
        own = positions - start
        here = np.flatnonzero((own >= 0) & (own < n_rows))
        return Picked.of(self, own[here], self.joined(here).argsort())

    def every(self, n_rows: int, about: int) -> "Picked":
        """Rows at even steps, at most ``about`` of them."""
        start, total = self.span(n_rows)
        return self._from(start, n_rows, np.arange(0, total, 1 + total // about))

    def placed(self, places: np.ndarray, wanted: np.ndarray) -> "Picked":
        """The rows at the ``wanted`` places of an order, in which each row has its own."""
        distinct, inverse = np.unique(wanted, return_inverse=True)
        own = np.flatnonzero(np.isin(places, distinct))
        return Picked.of(self, own, self.joined(places[own]).argsort()[inverse])

    def around(
        self, values: np.ndarray, counts: np.ndarray, target: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A run of the distinct values, with the counts and the rows up to and including each.

        It holds the value at which the counts reach ``target``, and that one's neighbours.
        """
        order = values.argsort()
        values, running = values[order], np.r_[0, counts[order].cumsum()]
        last = np.flatnonzero(np.diff(values, append=np.inf) > 0)
        if self.alone:
            return values[last], running[last + 1], last + 1
        left = values[last]
        while True:
            complete = self.all(len(left) <= _OFFERED)
            spaced = np.linspace(0, len(left) - 1, min(len(left), _OFFERED)).round().astype(int)
            offered = np.unique(self.joined(left[spaced]))
            rows = values.searchsorted(offered, "right")
            totals = self.sum(running[rows].astype(float))
            if complete:
                return offered, totals, self.sum(rows)
            low, high = offered.take(totals.searchsorted(target) + np.array([-2, 1]), mode="clip")
            left = left[(left >= low) & (left <= high)]

    def quantile(
        self,
        values: np.ndarray,
        level: float,
        method: Literal["linear", "lower", "higher", "nearest"] = "linear",
    ) -> float:
        if self.alone:
            return float(np.quantile(values, level, method=method))
        rounded: Any = {"lower": np.floor, "higher": np.ceil, "nearest": np.round}
        place = rounded.get(method, float)(level * (self.count(values) - 1))
        near, _, rows = self.around(values, np.ones(len(values)), np.floor(place) + 1)
        low, high = near[rows.searchsorted([np.floor(place), np.ceil(place)], "right")]
        return float(low + (high - low) * (place % 1))


ALONE = Shards()


@dataclass(frozen=True)
class Picked:
    """A few rows of the table. Called on a process's values, it gives those of all the few."""

    shards: Shards
    own: np.ndarray
    order: np.ndarray | slice

    @classmethod
    def of(cls, shards: Shards, own: np.ndarray, order: np.ndarray) -> "Picked":
        return cls(shards, own[order], slice(None)) if shards.alone else cls(shards, own, order)

    def __call__(self, values: Any) -> Any:
        if values is None:
            return None
        if isinstance(values, pd.Series | pd.DataFrame):
            return self.shards.joined(values.iloc[self.own]).iloc[self.order]
        return self.shards.joined(values[self.own])[self.order]
