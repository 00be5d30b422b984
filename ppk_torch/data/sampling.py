"""How the rows were sampled: their weights, and the clusters that they came in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ppk_torch.data import wording
from ppk_torch.data.frames import as_series
from ppk_torch.data.sharing import label_groups
from ppk_torch.data.text import Labels, id_key
from ppk_torch.data.vectors import read_weights, subject
from ppk_torch.errors import InputError
from ppk_torch.runtime.grouping import Grouping
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.routes import Route
from ppk_torch.runtime.shards import ALONE, Picked, Shards

_FEWEST_CLUSTERS = 4


@dataclass(frozen=True, eq=False)
class Sampling:
    """The rows' weights and clusters. None stands for equal weights, and for independent rows."""

    weights: np.ndarray | None  # (n,), with mean 1
    clusters: np.ndarray | None  # (n,), from 0 without gaps
    shards: Shards  # where the other rows are

    @classmethod
    def of(
        cls, weights: np.ndarray | None, clusters: np.ndarray | None, shards: Shards
    ) -> "Sampling":
        if weights is not None:
            least, most = shards.ends(weights)
            weights = weights / (most or 1)
            weights = weights / shards.mean(weights) if most - least > 1e-12 * most else None
        if clusters is not None:
            groups = Grouping.of(shards, clusters)
            clusters = groups.numbers() if shards.count(groups) < shards.count(clusters) else None
        return cls(weights, clusters, shards)

    @classmethod
    def read(cls, weights: Any, cluster: Any, index: pd.Index, shards: Shards) -> "Sampling":
        def column(values: Any, role: str) -> pd.Series:
            return as_series(values, role, len(index)).set_axis(index)

        if weights is not None:
            weights = read_weights(column(weights, "weight"), len(index), shards)
        if cluster is not None:
            cluster = _read_clusters(column(cluster, "cluster"), shards)
        return cls.of(weights, cluster, shards)

    @remembered
    def count_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.shards.ends(self.clusters)[1]) + 1

    def take(self, rows: np.ndarray | slice) -> "Sampling":
        """The sampling of some rows, with their weights brought to a mean of 1."""
        weights = None if self.weights is None else self.weights[rows]
        return self.of(weights, None if self.clusters is None else self.clusters[rows], self.shards)

    def at(self, rows: np.ndarray | slice) -> "Sampling":
        """The sampling of some rows, with their weights left as they are."""
        weights = None if self.weights is None else self.weights[rows]
        return Sampling(weights, self.take(rows).clusters, self.shards)

    def gathered(self, picked: Picked) -> "Sampling":
        """The sampling of rows that every process is to have, with their weights unchanged."""
        return Sampling(picked(self.weights), picked(self.clusters), ALONE).at(slice(None))

    def row_weights(self, n_rows: int) -> np.ndarray:
        return np.ones(n_rows) if self.weights is None else self.weights

    @remembered
    def by_cluster(self) -> Grouping:
        assert self.clusters is not None
        return Grouping.of(self.shards, self.clusters)

    def totals(self, values: Any) -> Any:
        """Sum ``values`` (n, ...), dense or sparse, within each of this process's clusters."""
        if self.clusters is None or (n_clusters := self.count_clusters()) is None:
            return values
        if not sparse.issparse(values):
            return self.by_cluster().reduce(values)
        cells, own = sparse.coo_array(values), self.shards.share(n_clusters)
        route = Route.by_share(self.shards, self.clusters[cells.row], n_clusters)
        parts = cells.data, self.clusters[cells.row], cells.col.astype(np.int64)
        data, rows, columns = map(route.forth, parts)
        return sparse.csr_array((data, (rows - own.start, columns)), (len(own), cells.shape[1]))

    def units(self, order: np.ndarray) -> np.ndarray:
        """Each row's cluster, or else the row, numbered by where it first comes in ``order``."""
        return self.units_by(order.argsort())

    def units_by(self, places: np.ndarray) -> np.ndarray:
        """Each row's cluster, or else the row, numbered by the first of its rows' ``places``."""
        if self.clusters is None:
            return places
        return Grouping.of(self.shards, self.by_cluster().within(places, np.minimum)).numbers()


def effective_counts(weights: Any, shards: Shards) -> Any:
    """The ``weights``, scaled to sum to the number of equal rows that are as precise (Kish's)."""
    return weights * (shards.sum(weights.sum()) / shards.sum(weights @ weights))


def cluster_codes(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "fiubM":
        return pd.factorize(column)[0]
    return Labels(column, ALONE, id_key).codes


def _read_clusters(column: pd.Series, shards: Shards) -> np.ndarray:
    who = subject(column.name, "cluster")
    if shards.alone:
        codes = cluster_codes(column)
    else:
        groups, gaps = label_groups(column, shards, id_key)
        codes = np.where(gaps, -1, groups.numbers())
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


INDEPENDENT = Sampling(None, None, ALONE)


def turns_by_treatment(units: np.ndarray, t: np.ndarray) -> np.ndarray:
    """(n,), the place of each row's unit in order of mean treatment, by which to deal out folds."""
    return (np.bincount(units, t) / np.bincount(units)).argsort(kind="stable").argsort()[units]
