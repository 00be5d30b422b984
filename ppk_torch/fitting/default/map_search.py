"""Which few covariates, if any, make a map: rows that are near in them have like residuals.

Rows are binned on a grid of quantiles. The statistic is the sum of products over the pairs of rows
that share a cell, in its own standard errors, at whichever fineness and load show the most.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ppk_torch.runtime.shards import Shards

# In bits: the fewest cells that count as short range, and the fewest rows to a cell.
_COARSEST, _CELL_ROWS, _MOST_BITS = 6, 1.5, 9
_FEWEST_LEVELS, _MOST_PAIRED, _MOST_COLUMNS = 8, 36, 4
_EDGE_ROWS, _MOST_CELL_BITS = 20_000, 20
# A further column must raise the statistic by this factor.
_LEAST_RISE = 1.15


class Sighting(NamedTuple):
    strength: float  # in standard errors
    columns: tuple[int, ...]


def find_map(x: np.ndarray, pulls: np.ndarray, shards: Shards) -> Sighting:
    """From covariates (n, p), and residuals (n, L) that would be independent without a map."""
    grid, nothing = _Grid(x, pulls, shards), Sighting(0.0, ())
    singles = sorted((grid.sight((j,)) for j in grid.bins), reverse=True)
    leading = [each.columns[0] for each in singles[:_MOST_PAIRED]]
    best = max(singles, default=nothing)
    wider: list[tuple[int, ...]] = list(itertools.combinations(leading, 2))
    while wider:
        if (found := max(map(grid.sight, wider))).strength <= _LEAST_RISE * best.strength:
            break
        best, room = found, len(found.columns) < _MOST_COLUMNS
        wider = [(*best.columns, j) for j in leading if room and j not in best.columns]
    return Sighting(best.strength, tuple(sorted(best.columns)))


class _Grid:
    def __init__(self, x: np.ndarray, pulls: np.ndarray, shards: Shards) -> None:
        pulls = np.ascontiguousarray((pulls - shards.mean(pulls)).T)
        self._values = [*pulls, *np.square(pulls)]
        self._squares, self._fourths = (shards.sum((pulls**power).sum(1)) for power in (2, 4))
        self._bits = min(_MOST_CELL_BITS, int(np.log2(shards.count(x)) - _CELL_ROWS))
        self._shards, some = shards, shards.every(len(x), _EDGE_ROWS)(x)
        self.bins: dict[int, np.ndarray] = {}
        for j in range(x.shape[1] if self._bits >= _COARSEST else 0):
            levels = np.sort(some[:, j])
            if np.count_nonzero(np.diff(levels)) >= _FEWEST_LEVELS - 1:
                edges = levels[np.arange(1, 2**_MOST_BITS) * len(levels) >> _MOST_BITS]
                self.bins[j] = np.searchsorted(edges, x[:, j]).astype(np.int16)

    def sight(self, columns: tuple[int, ...]) -> Sighting:
        size, strength = len(columns), 0.0
        bits, cell = min(_MOST_BITS, self._bits // size), np.zeros((), dtype=np.int64)
        for j in columns:
            cell = (cell << bits) + (self.bins[j] >> (_MOST_BITS - bits)).astype(np.int64)
        sums = np.stack([np.bincount(cell, values, 2 ** (bits * size)) for values in self._values])
        sums = self._shards.sum(sums.astype(float, copy=False))
        while bits * size >= _COARSEST and bits > 1:
            products, spread = np.einsum("ij,ij->i", sums, sums).reshape(2, -1)
            variance = 2 * (spread - self._fourths).clip(0) + 1e-12 * self._squares**2 + 1e-300
            strength = max(strength, float(((products - self._squares) / np.sqrt(variance)).max()))
            for axis in range(size):  # merge neighbours along each column
                halves = sums.reshape(-1, 2, 2 ** (bits * (size - 1 - axis)))
                sums = halves[:, 0] + halves[:, 1]
            sums, bits = sums.reshape(len(self._values), -1), bits - 1
        return Sighting(strength, columns)
