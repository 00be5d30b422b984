"""Whether rows that are near have like residuals, and in which covariates. No model is fitted.

The statistic is the sum of the residuals' products over pairs of near rows, in its own standard
errors. In a few columns, near rows share a cell of a grid of quantiles. In all of them, where any
cell would be empty, they are nearest neighbours.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ppk_torch.regions.assignment import untied
from ppk_torch.regions.tree import Tree
from ppk_torch.runtime.shards import ALONE, Shards

# Standard errors that one look at noise all but never shows. A search of many looks needs more.
_CLEAR = 3.5
# These show a map of a thousandth of the area, and keep the cost from growing with the table.
_MOST_ROWS = 50_000
# In bits. Fewer cells than 64 show the long range, which is the trend's.
_COARSEST = 6
# The pairs of more columns would cost more than a fit's pass over the rows.
_MOST_PAIRED = 36
# A further column must raise the statistic by this factor, which a lucky idle one does not.
_LEAST_RISE = 1.15
# Neighbours are sought within blocks of this many rows, since all pairs would cost too much.
_BLOCK_ROWS = 256


class _Sighting(NamedTuple):
    strength: float  # in standard errors
    columns: tuple[int, ...]


def find_map(
    x: np.ndarray, residuals: np.ndarray, shards: Shards, expected: bool = False
) -> tuple[int, ...] | None:
    """The columns of a map in the covariates (n, p), or None if there is no sign of one.

    The ``residuals`` (n, L) would be independent without it. A map that only neighbours show, in
    the last of them, has no columns yet. One that is ``expected`` need not outweigh the search.
    """
    some = shards.every(len(x), _MOST_ROWS)
    x, residuals = some(x), some(residuals)
    residuals = residuals - residuals.mean(0)
    # The statistic's tail is about exponential, so the best of m looks gains a multiple of log m.
    luck = 0 if expected else math.log(math.comb(min(x.shape[1], _MOST_PAIRED) + 1, 2)) / 2
    if (found := _Grid(x, residuals).search()).strength > _CLEAR + luck:
        return found.columns
    return () if neighbours_agree(x, residuals[:, -1]) > _CLEAR else None


def neighbours_agree(x: np.ndarray, residual: np.ndarray) -> float:
    """The statistic over the pairs of a row and its nearest neighbour in the same block."""
    keys, n_blocks = untied(x), -(-len(x) // _BLOCK_ROWS)
    block = Tree.grow(keys, n_blocks, shards=ALONE).of(keys)
    nearest = np.arange(len(x))
    for rows in np.split(block.argsort(kind="stable"), np.bincount(block).cumsum()[:-1]):
        # Only copies of one row can crowd a block.
        for own in np.array_split(rows, 1 + len(rows) // (2 * _BLOCK_ROWS)) if len(rows) else ():
            distances = cdist(keys[own], keys[own], "sqeuclidean")
            np.fill_diagonal(distances, np.inf)
            nearest[own] = own[distances.argmin(1)]
    rows = np.arange(len(x))
    counted = (nearest[nearest] != rows) | (rows < nearest)  # a mutual pair counts once
    products = (residual * residual[nearest])[counted]
    return float(products.sum() / (np.linalg.norm(products) or 1))


class _Grid:
    def __init__(self, x: np.ndarray, residuals: np.ndarray) -> None:
        values = np.ascontiguousarray(residuals.T)
        self._values = [*values, *np.square(values)]
        self._squares, self._fourths = ((values**power).sum(1) for power in (2, 4))
        self._bits = int(np.log2(len(x) / 3))  # the finest cells hold a few rows
        self._bins: dict[int, np.ndarray] = {}
        for j in range(x.shape[1] if self._bits >= _COARSEST else 0):
            levels = np.sort(x[:, j])
            # A pair of columns with fewer values could not fill the coarsest grid.
            if 1 + np.count_nonzero(np.diff(levels)) >= 2 ** (_COARSEST / 2):
                edges = levels[np.arange(1, 2**self._bits) * len(levels) >> self._bits]
                self._bins[j] = np.searchsorted(edges, x[:, j])

    def search(self) -> _Sighting:
        """Each column, each pair, and then further columns while they help."""
        singles = sorted((self._sight((j,)) for j in self._bins), reverse=True)
        leading = [each.columns[0] for each in singles[:_MOST_PAIRED]]
        best = max(singles, default=_Sighting(0.0, ()))
        wider: list[tuple[int, ...]] = list(itertools.combinations(leading, 2))
        while wider:
            if (found := max(map(self._sight, wider))).strength <= _LEAST_RISE * best.strength:
                break
            best, wider = found, [(*found.columns, j) for j in leading if j not in found.columns]
        return _Sighting(best.strength, tuple(sorted(best.columns)))

    def _sight(self, columns: tuple[int, ...]) -> _Sighting:
        size, strength = len(columns), 0.0
        bits, cell = self._bits // size, np.zeros((), dtype=np.int64)
        for j in columns:
            cell = (cell << bits) + (self._bins[j] >> (self._bits - bits))
        sums = np.stack([np.bincount(cell, values, 2 ** (bits * size)) for values in self._values])
        while bits * size >= _COARSEST and bits > 1:
            products, spread = np.einsum("ij,ij->i", sums, sums).reshape(2, -1)
            variance = 2 * (spread - self._fourths).clip(0) + 1e-12 * self._squares**2 + 1e-300
            strength = max(strength, float(((products - self._squares) / np.sqrt(variance)).max()))
            for axis in range(size):  # merge neighbours along each column
                halves = sums.reshape(-1, 2, 2 ** (bits * (size - 1 - axis)))
                sums = halves[:, 0] + halves[:, 1]
            sums, bits = sums.reshape(len(self._values), -1), bits - 1
        return _Sighting(strength, columns)
