"""A tree of cuts, each on one axis. A chain along one score is the tree with a single axis.

K alone fixes the tree's shape: at level l, region k lies in node ⌊k 2ˡ / K⌋. Cut k parts the
subtrees that end with region k and start with region k + 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppk_torch.runtime.routes import Route
from ppk_torch.runtime.shards import ALONE, Shards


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


class _Node(NamedTuple):
    level: int
    number: int
    regions: range

    @property
    def ends(self) -> tuple[int, int]:
        return self.regions[0], self.regions[-1]

    def children(self, n_regions: int) -> tuple["_Node", "_Node"]:
        level, number = self.level + 1, 2 * self.number
        middle = -(-(number + 1) * n_regions >> level)
        return (
            _Node(level, number, range(self.regions.start, middle)),
            _Node(level, number + 1, range(middle, self.regions.stop)),
        )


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
        *,
        shards: Shards,
    ) -> "Tree":
        """Regions of equal count, from distinct rows' ``keys`` (n, d) and how often each occurs.

        Each node is cut on the axis along which ``keys`` × ``metric`` spread most.
        """
        axes, cuts = np.zeros(n_regions - 1, dtype=np.int64), np.zeros(n_regions - 1)
        sizes = np.ones(len(keys))
        if counts is not None:  # however often a row is repeated, it can fill only one region
            sizes = counts.clip(0, shards.sum(counts.sum()) / n_regions).astype(float)

        def split(
            rows: np.ndarray, node: _Node, among: Shards
        ) -> Iterator[tuple[np.ndarray, _Node]]:
            (lower, upper), own, axis, cut = node.children(n_regions), keys[rows], 0, np.inf
            above = np.full(len(rows), not lower.regions)
            if lower.regions and upper.regions:
                if among.count(rows) > 1:
                    axis = _widest(among.std(own) * metric)
                    n_below, n_above = len(lower.regions), len(upper.regions)
                    cut = _cut(own[:, axis], sizes[rows], n_below, n_above, among)
                    above = own[:, axis] > cut
                if not among.rank:
                    axes[upper.regions.start - 1], cuts[upper.regions.start - 1] = axis, cut
            for side, child in ((~above, lower), (above, upper)):
                if child.regions:
                    yield rows[side], child

        # The processes cut together until each node lies in one's share, and send it the rows.
        waiting = [(np.arange(len(keys)), _Node(0, 0, range(n_regions)))]
        home = np.zeros(len(keys), int)
        own = []
        while waiting:
            rows, node = waiting.pop()
            if shards.group and np.ptp(shards.group.owners(np.array(node.ends), n_regions)):
                waiting += split(rows, node, shards)
            else:
                home[rows] = node.regions.start
                own += [node] * (node.regions.start in shards.share(n_regions))
        route = Route.by_share(shards, home, n_regions)
        keys, sizes, home = map(route.forth, (keys, sizes, home))
        waiting = [(np.flatnonzero(home == node.regions.start), node) for node in own]
        while waiting:
            rows, node = waiting.pop()
            if len(node.regions) > 1:
                waiting += split(rows, node, ALONE)
        return cls(shards.sum(axes), shards.sum(cuts))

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


def _widest(spreads: np.ndarray) -> int:
    """The axis of most spread, or the first of equals: rounding must not break their tie."""
    return int((spreads >= spreads.max() * (1 - 1e-9)).argmax())


def _cut(values: np.ndarray, counts: np.ndarray, below: int, above: int, shards: Shards) -> float:
    """A cut between two values that fills ``below`` regions on one side, ``above`` on the other."""
    target, n_rows = shards.sum(counts.sum()) * below / (below + above), shards.count(values)
    values, totals, rows = shards.around(values, counts, target)
    gaps = np.arange(len(values) - 1)
    roomy = gaps[(rows[:-1] >= below) & (n_rows - rows[:-1] >= above)]
    gaps = roomy if len(roomy) else gaps
    if not len(gaps):
        return values[0]
    gap = gaps[np.abs(totals[gaps] - target).argmin()]
    middle = (values[gap] + values[gap + 1]) / 2
    return middle if middle < values[gap + 1] else values[gap]
