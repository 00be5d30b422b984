"""Each covariate's distribution in the training rows, and how a new table's differs from it.

A covariate's values fall into a few cells, whose counts are compared by Fisher's exact test.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import hypergeom

from ppk_torch.data import dates, rounding, wording
from ppk_torch.data.covariates import Category, Quantity
from ppk_torch.data.ordering import spread
from ppk_torch.data.sampling import Sampling
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.shards import Shards
from ppk_torch.study.levels import as_queried
from ppk_torch.study.sample import Sample

# At most this share of the fresh samples of one population are said to differ, in any column.
FALSE_ALARMS = 0.01
N_TYPICAL, _MOST_ROWS, _BETWEEN_QUANTILES = 200, 100_000, np.arange(1, 20) / 20
# A cell is crowded if it has this share of a table, so many rows, and its odds this many times.
_CROWDED_SHARE, CROWDED_ROWS, _CROWDED_ODDS = 0.05, 5, 10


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
        if self.covariate.kind == "date":
            return str(dates.from_days(self.edges[[place]]).astype("datetime64[D]")[0])
        return f"{self.edges[place]:.5g}"


class Difference(NamedTuple):
    """Some values of a column, in ``words``, with their shares in the training and new rows."""

    words: str
    before: float
    after: float
    p_value: float  # allowing for the column's other values that were compared

    @property
    def size(self) -> float:
        """Cohen's h, which is about the change in the share over its standard deviation."""
        return float(2 * abs(np.arcsin(self.after**0.5) - np.arcsin(self.before**0.5)))

    def __str__(self) -> str:
        before = rounding.share(self.before) if self.before else "none"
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

    @property
    def name(self) -> str:
        return self.cells.covariate.name

    def crowded_cell(self, counts: np.ndarray, n_columns: int) -> tuple[int, Difference] | None:
        """The fullest cell that holds far more of a table's rows than chance allows."""
        n_new, n_old = counts.sum(), self.counts.sum()
        is_full = counts >= max(CROWDED_ROWS, _CROWDED_SHARE * n_new)
        is_full &= counts * (n_old - self.counts) >= _CROWDED_ODDS * self.counts * (n_new - counts)
        for cell in sorted(np.flatnonzero(is_full).tolist(), key=lambda own: -counts[own]):
            p_value = self._p_values(self.counts[cell], counts[cell], n_new) * len(counts)
            if p_value < FALSE_ALARMS / n_columns:
                shares = self.counts[cell] / n_old, counts[cell] / n_new
                return cell, Difference(self.cells.words(cell), *shares, float(p_value))
        return None

    def clearest_difference(self, counts: np.ndarray) -> Difference:
        """Of each cell, and of all the values up to each of a quantity's edges."""
        cells, n_edges = self.cells, len(self.cells.edges)
        words = [cells.words(cell) for cell in range(len(cells))]
        words += [f"at most {cells.edge(place)}" for place in range(n_edges)]
        old, new = (np.r_[own, own.cumsum()[1 : 2 * n_edges : 2]] for own in (self.counts, counts))
        p_values = (self._p_values(old, new, counts.sum()) * len(old)).clip(max=1)
        before, after = old / self.counts.sum(), new / counts.sum()
        found = map(Difference, words, before, after, p_values)
        return min(found, key=lambda own: (own.p_value, -own.size))

    def _p_values(self, old: np.ndarray, new: np.ndarray, n_new: float) -> np.ndarray:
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
    x, table, found = some(x), some(sample.table[list(sample.encoder.used)]), []
    middles = ((np.arange(N_TYPICAL) + 0.5) * len(x) / N_TYPICAL).astype(int)
    for covariate, span in sample.encoder.blocks():
        cells = Cells(covariate, _edges(covariate, table[covariate.name]))
        codes = cells.of(table)
        typical = x[np.lexsort((x[:, span.start], codes))[middles], span]
        counts = np.bincount(codes, minlength=len(cells)).astype(float)
        inflation = 1.0
        if sample.sampling.clusters is not None:
            inflation = _design_effect(cells.of(sample.table), len(cells), sample.sampling)
        found.append(Distribution(cells, counts, typical, inflation))
    return tuple(found)


def cell_counts(own: Distribution, codes: np.ndarray, shards: Shards) -> np.ndarray:
    return shards.bincount(codes, size=len(own.cells)).astype(float)


def amounts(column: pd.Series) -> np.ndarray:
    """A quantity's values as floats, with dates in days."""
    if column.dtype.kind == "M":
        return dates.to_days(column.to_numpy())
    return column.to_numpy(dtype=float, na_value=np.nan)


def _edges(covariate: Quantity | Category, column: pd.Series) -> np.ndarray:
    if isinstance(covariate, Category):
        return np.empty(0)
    values = np.r_[covariate.low, covariate.high, amounts(column.dropna())]
    inner = np.quantile(values, _BETWEEN_QUANTILES, method="lower")
    return np.unique(np.r_[values.min(), inner, values.max()])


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
