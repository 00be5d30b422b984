"""A tree of cuts, each on one axis. A chain along one score is the tree with a single axis.

K alone fixes the tree's shape: at level l, region k lies in node ⌊k 2ˡ / K⌋. Cut k parts the
subtrees that end with region k and start with region k + 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


def depth(n_regions: int) -> int:
    return (n_regions - 1).bit_length()


def nodes_at(level: int, n_regions: int) -> np.ndarray:
    """(K,), the node that holds each region."""
    return (np.arange(n_regions) << level) // n_regions


def _first_regions(level: int, n_regions: int) -> np.ndarray:
    """(2ˡ + 1,), the region with which each node starts."""
    return -(-np.arange(2**level + 1) * n_regions >> level)


def _levels(n_regions: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """From the root down, the regions at which each node starts, is cut, and ends."""
    for level in range(depth(n_regions)):
        firsts = _first_regions(level + 1, n_regions)
        yield firsts[:-1:2], firsts[1::2], firsts[2::2]


def subtrees(n_regions: int) -> np.ndarray:
    """(K − 1, 3): for each cut, its level and the first and last regions under it."""
    out = np.empty((n_regions - 1, 3), dtype=np.int64)
    for level, (start, middle, end) in enumerate(_levels(n_regions)):
        real = (start < middle) & (middle < end)
        out[middle[real] - 1] = np.column_stack([0 * start + level, start, end - 1])[real]
    return out


def cuts_between(sides: np.ndarray, n_regions: int) -> np.ndarray:
    """(P,), the cut that parts each pair of regions (P, 2)."""
    found = np.zeros(len(sides), dtype=np.int64)
    for level, (_, middle, _) in enumerate(_levels(n_regions)):
        nodes = nodes_at(level, n_regions)[sides]
        found = np.where(nodes[:, 0] == nodes[:, 1], middle[nodes[:, 0]] - 1, found)
    return found


@dataclass(frozen=True)
class Tree:
    """A row whose key on the cut's axis is at most the cut goes to the lower regions."""

    axes: np.ndarray  # (K − 1,)
    cuts: np.ndarray  # (K − 1,)

    @classmethod
    def grow(
        cls,
        keys: np.ndarray,
        n_regions: int,
        metric: np.ndarray | float = 1.0,
        counts: np.ndarray | None = None,
    ) -> "Tree":
        """Regions of equal count, from distinct rows' ``keys`` (n, d) and how often each occurs.

        Each node is cut on the axis along which ``keys`` × ``metric`` spread most.
        """
        axes, cuts = np.zeros(n_regions - 1, dtype=np.int64), np.full(n_regions - 1, np.inf)
        # However often a row is repeated, it can fill only one region.
        counts = np.ones(len(keys)) if counts is None else counts.clip(0, counts.sum() / n_regions)
        members = [np.arange(len(keys))]
        for level in _levels(n_regions):
            nodes, members = members, []
            for rows, start, middle, end in zip(nodes, *level, strict=True):
                above = np.full(len(rows), middle == start)
                if start < middle < end and len(rows) > 1:
                    own = keys[rows]
                    axis = axes[middle - 1] = (own.std(0) * metric).argmax()
                    shares = middle - start, end - middle
                    cuts[middle - 1] = _cut(own[:, axis], counts[rows], *shares)
                    above = own[:, axis] > cuts[middle - 1]
                members += [rows[~above], rows[above]]
        return cls(axes, cuts)

    @property
    def n_regions(self) -> int:
        return len(self.cuts) + 1

    def of(self, keys: np.ndarray) -> np.ndarray:
        """(n,), the region of each row of ``keys`` (n, d)."""
        node, rows = np.zeros(len(keys), dtype=np.int64), np.arange(len(keys))
        for start, middle, end in _levels(self.n_regions):
            axes, cuts = (part.take(middle - 1, mode="clip") for part in (self.axes, self.cuts))
            cuts = np.select([middle == start, middle == end], [-np.inf, np.inf], cuts)
            node = 2 * node + (keys[rows, axes[node]] > cuts[node])
        firsts = _first_regions(depth(self.n_regions), self.n_regions)
        return firsts[node].clip(0, len(self.cuts))

    def walls(self, n_axes: int) -> np.ndarray:
        """(K, d, 2): the cuts just below and above each region on each axis, or −1 for none."""
        out = np.full((self.n_regions, n_axes, 2), -1)
        for level, (start, middle, end) in enumerate(_levels(self.n_regions)):
            node = nodes_at(level, self.n_regions)
            regions = np.flatnonzero(((start < middle) & (middle < end))[node])
            cut = middle[node[regions]] - 1
            out[regions, self.axes[cut], (regions <= cut).astype(int)] = cut
        return out


def _cut(values: np.ndarray, counts: np.ndarray, below: int, above: int) -> float:
    """Between two values, so as to fill that many regions on each side."""
    order = values.argsort()
    values, totals = values[order], counts[order].cumsum()
    gaps = np.flatnonzero(np.diff(values) > 0)
    roomy = gaps[(gaps + 1 >= below) & (len(values) - gaps > above)]
    gaps = roomy if len(roomy) else gaps
    if not len(gaps):
        return values[0]
    gap = gaps[np.abs(totals[gaps] - totals[-1] * below / (below + above)).argmin()]
    middle = (values[gap] + values[gap + 1]) / 2
    return middle if middle < values[gap + 1] else values[gap]
