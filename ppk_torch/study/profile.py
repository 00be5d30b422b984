"""Each covariate's distribution in the training rows, and how a new table's differs from it.

A covariate's values fall into a few cells, whose counts are compared by Fisher's exact test.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import hypergeom

from ppk_torch.data import dates, rounding, wording
from ppk_torch.data.covariates import Category, Quantity
from ppk_torch.data.ordering import spread
from ppk_torch.data.sampling import Sampling
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.shards import ALONE, Shards
from ppk_torch.study.levels import as_queried
from ppk_torch.study.sample import Sample

# At most this share of the fresh samples of one population are said to differ, in any column.
FALSE_ALARMS = 0.01
N_TYPICAL = 200
_MOST_ROWS, _TYPICAL_ROWS = 100_000, 10_000
_EDGE_QUANTILES = np.arange(1, 20) / 20
# A cell is crowded if it has this share of a table, so many rows, and its odds this many times.
_CROWDED_SHARE = 0.05
CROWDED_ROWS = 5
_CROWDED_ODDS = 10


@dataclass(frozen=True, eq=False)
class Cells:
    """A covariate's cells, the last of which is for gaps.

    A quantity has one below its first of the ``edges``, then one at each and one above each. A
    category has one for each common level, and one for all others.
    """

    covariate: Quantity | Category
    edges: np.ndarray

    def __len__(self) -> int:
        own = self.covariate
        return 2 + (len(own.labels) if isinstance(own, Category) else 2 * len(self.edges))

    def of(self, table: pd.DataFrame) -> np.ndarray:
        """(n,), the cell of each row of a table as it was read."""
        own, column = self.covariate, table[self.covariate.name]
        if isinstance(own, Category):
            places = own.places(own.read(column))
            codes = np.where(places < 0, len(own.labels), places.clip(max=len(own.labels)))
        else:
            values = amounts(column)
            codes = self.edges.searchsorted(values) + self.edges.searchsorted(values, "right")
        return np.where(column.isna(), len(self) - 1, codes)

    def is_beyond(self, cell: int) -> bool:
        """Whether the cell is outside a quantity's range."""
        return isinstance(self.covariate, Quantity) and cell in (0, len(self) - 2)

    def is_between(self, cell: Any) -> Any:
        """Whether the cell, or each of an array, lies between two of a quantity's edges."""
        return (cell % 2 == 0) & (cell > 0) & (cell < 2 * len(self.edges))

    def values_between(self, table: pd.DataFrame, codes: np.ndarray) -> np.ndarray:
        """The values of the rows that are in such cells."""
        if isinstance(self.covariate, Category):
            return np.empty(0)
        return amounts(table[self.covariate.name])[self.is_between(codes)]

    def words(self, cell: int) -> str:
        """What the column is in this cell."""
        own = self.covariate
        if cell == len(self) - 1:
            return "missing"
        if isinstance(own, Category):
            is_common = cell < len(own.labels)
            return wording.show(own.labels[cell]) if is_common else "a rare or new level"
        if cell % 2:
            return self.edge(cell // 2)
        if self.is_beyond(cell):
            return f"above {self.edge(-1)}" if cell else f"below {self.edge(0)}"
        return f"between {self.edge(cell // 2 - 1)} and {self.edge(cell // 2)}"

    def edge(self, place: int) -> str:
        return self.shown(self.edges[place])

    def shown(self, value: float) -> str:
        if self.covariate.kind == "date":
            return str(dates.from_days(np.array([value])).astype("datetime64[D]")[0])
        return f"{value:.5g}"


class Difference(NamedTuple):
    """Some values of a column, in ``words``, with their shares in the training and new rows."""

    words: str
    before: float
    after: float
    p_value: float  # allowing for the column's other values that were compared
    is_bound: bool = False  # whether ``before`` is only the most that it can have been

    @property
    def size(self) -> float:
        """Cohen's h, which is about the change in the share over its standard deviation."""
        return float(2 * abs(np.arcsin(self.after**0.5) - np.arcsin(self.before**0.5)))

    def __str__(self) -> str:
        before = rounding.share(self.before) if self.before else "none"
        if self.is_bound and before[0].isdigit():
            before = f"at most {before}"
        return (
            f"{self.words} in {rounding.share(self.after)} of the rows, against {before} of the "
            "training rows"
        )


@dataclass(frozen=True, eq=False)
class Distribution:
    """One covariate in the training rows."""

    cells: Cells
    counts: np.ndarray  # of the rows in each cell
    typical: np.ndarray  # (N_TYPICAL, width), its design columns at even quantiles
    design_effect: float  # the rows that tell as much as one independent row, given the clusters
    most_ties: float  # the most rows that shared one value between two edges

    @property
    def name(self) -> str:
        return self.cells.covariate.name

    def crowded_cell(
        self, table: pd.DataFrame, n_columns: int, shards: Shards
    ) -> tuple[int, Difference] | None:
        """The fullest cell, or one value in a cell, with far more rows than chance allows."""
        codes = self.cells.of(table)
        counts = shards.bincount(codes, size=len(self.cells)).astype(float)
        n_new, found = counts.sum(), []
        for cell in np.flatnonzero(counts >= CROWDED_ROWS).tolist():
            if shares := self._excess(self.counts[cell], counts[cell], n_new, len(counts)):
                found.append((counts[cell], cell, Difference(self.cells.words(cell), *shares)))
        if commonest := _commonest(self.cells.values_between(table, codes), shards):
            value, count = commonest
            n_values = self.counts.sum() / self.most_ties
            if shares := self._excess(self.most_ties, count, n_new, n_values):
                cell = 2 * int(self.cells.edges.searchsorted(value))
                stuck = Difference(self.cells.shown(value), *shares, is_bound=True)
                found.append((2 * count, cell, stuck))  # it is named if it has half of its cell
        found = [own for own in found if own[2].p_value < FALSE_ALARMS / n_columns]
        return max(found)[1:] if found else None

    def _excess(
        self, old: float, new: float, n_new: float, n_tests: float
    ) -> tuple[float, float, float] | None:
        """Both shares and the p-value of values with these counts, if the new one is crowded."""
        n_old = self.counts.sum()
        if new < max(CROWDED_ROWS, _CROWDED_SHARE * n_new):
            return None
        if new * (n_old - old) < _CROWDED_ODDS * old * (n_new - new):
            return None
        return old / n_old, new / n_new, float(self._p_values(old, new, n_new) * n_tests)

    def clearest_difference(self, table: pd.DataFrame) -> Difference:
        """Of each cell, and of all the values up to each of a quantity's edges, in one process."""
        cells, n_edges = self.cells, len(self.cells.edges)
        counts = np.bincount(cells.of(table), minlength=len(cells)).astype(float)
        words = [cells.words(cell) for cell in range(len(cells))]
        words += [f"at most {cells.edge(place)}" for place in range(n_edges)]
        old, new = (np.r_[own, own.cumsum()[1 : 2 * n_edges : 2]] for own in (self.counts, counts))
        p_values = (self._p_values(old, new, counts.sum()) * len(old)).clip(max=1)
        before, after = old / self.counts.sum(), new / counts.sum()
        found = map(Difference, words, before, after, p_values)
        return min(found, key=lambda own: (own.p_value, -own.size))

    def _p_values(self, old: Any, new: Any, n_new: float) -> np.ndarray:
        """Two-sided, for sets of values with these counts."""
        old, new, n_old, n_new = (
            np.round(count / self.design_effect) for count in (old, new, self.counts.sum(), n_new)
        )
        drawn = n_old + n_new, old + new, n_new
        return 2 * np.minimum(hypergeom.cdf(new, *drawn), hypergeom.sf(new - 1, *drawn))


# A distribution for each covariate in use, in the encoder's order.
Profile = tuple[Distribution, ...]


@remembered
def profile_of(sample: Sample) -> Profile:
    """Of the rows that have any weight, each counted once."""
    sample = sample.at(sample.weights > 0)
    x = as_queried(sample)
    some = spread(x, _MOST_ROWS, shards=sample.shards)
    x, table, found = some(x)[:_TYPICAL_ROWS], some(sample.table), []
    middles = ((np.arange(N_TYPICAL) + 0.5) * len(x) / N_TYPICAL).astype(int)
    for covariate, span in sample.encoder.blocks():
        cells = Cells(covariate, _edges(covariate, table[covariate.name]))
        codes = cells.of(table)
        typical = x[np.lexsort((x[:, span.start], codes[: len(x)]))[middles], span]
        counts = np.bincount(codes, minlength=len(cells)).astype(float)
        inflation = 1.0
        if sample.sampling.clusters is not None:
            inflation = _design_effect(cells.of(sample.table), len(cells), sample.sampling)
        commonest = _commonest(cells.values_between(table, codes), ALONE)
        found.append(
            Distribution(cells, counts, typical, inflation, commonest[1] if commonest else 1)
        )
    return tuple(found)


def amounts(column: pd.Series) -> np.ndarray:
    """A quantity's values as floats, with dates in days."""
    if column.dtype.kind == "M":
        return dates.to_days(column.to_numpy())
    return column.to_numpy(dtype=float, na_value=np.nan)


def _edges(covariate: Quantity | Category, column: pd.Series) -> np.ndarray:
    if isinstance(covariate, Category):
        return np.empty(0)
    values = np.r_[covariate.low, covariate.high, amounts(column.dropna())]
    inner = np.quantile(values, _EDGE_QUANTILES, method="lower")
    return np.unique(np.r_[values.min(), inner, values.max()])


def _commonest(values: np.ndarray, shards: Shards) -> tuple[float, float] | None:
    """The commonest of each process's commonest value, and its count. None without values."""
    distinct, counts = np.unique(values, return_counts=True)
    candidates = shards.joined(distinct[counts.argsort(kind="stable")[-1:]])
    if not len(candidates):
        return None
    totals = shards.sum((values[:, None] == candidates).sum(0))
    return float(candidates[totals.argmax()]), float(totals.max())


def _design_effect(codes: np.ndarray, n_cells: int, sampling: Sampling) -> float:
    """How far clusters raise the variance of a cell's count, or of that of all up to a cell."""
    shards, n_rows = sampling.shards, len(codes)
    members = sparse.csr_array((np.ones(n_rows), (np.arange(n_rows), codes)), (n_rows, n_cells))
    by_cluster, ratios = sampling.totals(members).toarray(), [1.0]
    sizes = by_cluster.sum(1, keepdims=True)
    total = shards.sum(sizes.sum())
    for counts in (by_cluster, by_cluster.cumsum(1)):
        shares = shards.sum(counts.sum(0)) / total
        scatter = shards.sum(np.square(counts - sizes * shares).sum())
        ratios.append(scatter / max(total * shares @ (1 - shares), 1))
    return float(max(ratios))
