"""How the rows were sampled: their weights, and the clusters that they came in."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ppk_torch.data import wording
from ppk_torch.data.frames import as_series
from ppk_torch.data.sharing import label_groups
from ppk_torch.data.text import Labels
from ppk_torch.data.vectors import read_weights, subject
from ppk_torch.errors import InputError
from ppk_torch.runtime.grouping import Grouping
from ppk_torch.runtime.routes import Route
from ppk_torch.runtime.shards import ALONE, Picked, Shards

_FEWEST_CLUSTERS, _FIRST_ROWS = 4, 5000
# How unlikely it must be, as a log, that the levels of a covariate each hold one arm by chance.
_LOG_CHANCE, _FEWEST_LEVELS = -14.0, 6


@dataclass(frozen=True)
class Sampling:
    """None stands for equal weights, and for independent rows."""

    weights: np.ndarray | None = None  # (n,), with mean 1
    clusters: np.ndarray | None = None  # (n,), from 0 without gaps
    shards: Shards = ALONE  # where the other rows are

    @classmethod
    def of(
        cls, weights: np.ndarray | None, clusters: np.ndarray | None, shards: Shards = ALONE
    ) -> "Sampling":
        if weights is not None:
            least, most = shards.ends(weights)
            weights = weights / (most or 1)
            weights = weights / shards.mean(weights) if most - least > 1e-12 * most else None
        if clusters is not None:
            groups = Grouping.of(shards, clusters)
            clusters = groups.numbers if shards.count(groups) < shards.count(clusters) else None
        return cls(weights, clusters, shards)

    @classmethod
    def read(
        cls, weights: Any, cluster: Any, index: pd.Index, shards: Shards = ALONE
    ) -> "Sampling":
        def column(values: Any, role: str) -> pd.Series:
            return as_series(values, role, len(index)).set_axis(index)

        return cls.of(
            None
            if weights is None
            else read_weights(column(weights, "weight"), len(index), shards),
            None if cluster is None else _read_clusters(column(cluster, "cluster"), shards),
            shards,
        )

    @cached_property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.shards.ends(self.clusters)[1]) + 1

    @property
    def arrays(self) -> dict[str, np.ndarray | None]:
        return {"weights": self.weights, "clusters": self.clusters}

    def take(self, rows: np.ndarray | slice) -> "Sampling":
        weights, clusters = (None if part is None else part[rows] for part in self.arrays.values())
        return self.of(weights, clusters, self.shards)

    def at(self, rows: np.ndarray | slice) -> "Sampling":
        """As `take`, with the weights left at their size."""
        weights = None if self.weights is None else self.weights[rows]
        return Sampling(weights, self.take(rows).clusters, self.shards)

    def gathered(self, picked: Picked) -> "Sampling":
        """As `at`, for rows that every process is to have."""
        return Sampling(picked(self.weights), picked(self.clusters)).at(slice(None))

    def row_weights(self, n_rows: int) -> np.ndarray:
        return np.ones(n_rows) if self.weights is None else self.weights

    @cached_property
    def by_cluster(self) -> Grouping:
        assert self.clusters is not None
        return Grouping.of(self.shards, self.clusters)

    def totals(self, values: Any) -> Any:
        """(n, ...) summed within each cluster, for this process's share. They may be sparse."""
        if self.clusters is None or self.n_clusters is None:
            return values
        if not sparse.issparse(values):
            return self.by_cluster.reduce(values)
        cells, own = sparse.coo_array(values), self.shards.share(self.n_clusters)
        route = Route.by_share(self.shards, self.clusters[cells.row], self.n_clusters)
        parts = cells.data, self.clusters[cells.row], cells.col.astype(np.int64)
        data, rows, columns = map(route.forth, parts)
        return sparse.csr_array((data, (rows - own.start, columns)), (len(own), cells.shape[1]))

    def units(self, order: np.ndarray) -> np.ndarray:
        """Each row's cluster, or else the row, numbered by where it first comes in ``order``."""
        return self.units_by(order.argsort())

    def units_by(self, places: np.ndarray) -> np.ndarray:
        """Likewise from each row's place in that order."""
        if self.clusters is None:
            return places
        return Grouping.of(self.shards, self.by_cluster.within(places, np.minimum)).numbers


def _codes(column: pd.Series) -> np.ndarray:
    return pd.factorize(column)[0] if column.dtype.kind in "fiubM" else Labels(column).codes


def _read_clusters(column: pd.Series, shards: Shards) -> np.ndarray:
    who = subject(column, "cluster")
    if shards.alone:
        codes = _codes(column)
    else:
        groups, gaps = label_groups(column, shards)
        codes = np.where(gaps, -1, groups.numbers)
    if (gaps := codes < 0).any():
        raise InputError(
            f"{who} is missing in {wording.count(int(gaps.sum()), 'row')} "
            f"({wording.rows(column.index, gaps)}). Fill them in, give each such row a label of "
            "its own if it is independent of the others, or leave those rows out."
        )
    if (count := int(shards.ends(codes)[1]) + 1) < min(_FEWEST_CLUSTERS, shards.count(codes)):
        raise InputError(
            f"{who} has {wording.count(count, 'value')}, but the variation between "
            f"clusters cannot be judged from fewer than {_FEWEST_CLUSTERS}. Name the units that "
            "were sampled or assigned together, or make this column a covariate."
        )
    return codes


def require_each_arm(sampling: Sampling, t: np.ndarray, labels: tuple[Any, ...]) -> None:
    """Every arm needs rows with weight, in two clusters or more."""
    used, shards = sampling.row_weights(len(t)) > 0, sampling.shards
    for arm, label in enumerate(labels):
        if not shards.any(own := used & (t == arm)):
            raise InputError(
                f"Every row of the arm {label!r} has weight 0, so there is nothing to compare. "
                "Check the weights, or leave that arm out."
            )
        if sampling.clusters is not None and not shards.varies(sampling.clusters[own]):
            raise InputError(
                f"Every row of the arm {label!r} is in one cluster, so its effect cannot be told "
                "from that cluster's own. Each arm needs rows in at least 2 clusters."
            )


def assigned_together(frame: pd.DataFrame, t: np.ndarray) -> list[str]:
    """The columns with many levels, within each of which the treatment is constant."""
    arms = pd.factorize(t)[0]
    shares = np.bincount(arms) / len(t)
    found = []
    for name, column in frame.items():
        head = column.iloc[:_FIRST_ROWS]
        measured = column.dtype.kind == "f" and head.is_unique and not head.equals(head.round())
        if measured or not _constant_within(_levels(head), t[:_FIRST_ROWS]):
            continue
        if not _constant_within(codes := _levels(column), t):
            continue
        repeats = pd.Series(codes).duplicated().to_numpy() & (codes >= 0)
        many = codes.max() + 1 >= _FEWEST_LEVELS and repeats.mean() > 0.2
        # A threshold in a number is poor overlap, which has its own warning.
        if many and column.dtype.kind in "fiuM":
            many = np.count_nonzero(np.diff(t[column.argsort().to_numpy()])) >= _FEWEST_LEVELS // 2
        if many and np.log(shares[arms[repeats]]).sum() < _LOG_CHANCE:
            found.append(str(name))
    return found


def _levels(column: pd.Series) -> np.ndarray:
    """As spelt, which is faster than matching a million ids."""
    try:
        return pd.factorize(column)[0]
    except TypeError:  # cells that hold lists or dicts
        return _codes(column)


def _constant_within(codes: np.ndarray, t: np.ndarray) -> bool:
    some = np.empty(codes.max() + 2)
    some[codes] = t
    return bool(((some[codes] == t) | (codes < 0)).all())
