"""How the rows were sampled: their weights, and the clusters that they came in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ppk_torch.data import wording
from ppk_torch.data.frames import as_series
from ppk_torch.data.text import Labels
from ppk_torch.data.vectors import read_weights, subject
from ppk_torch.errors import InputError

_FEWEST_CLUSTERS, _FIRST_ROWS = 4, 5000
# How unlikely it must be, as a log, that the levels of a covariate each hold one arm by chance.
_LOG_CHANCE, _FEWEST_LEVELS = -14.0, 6


@dataclass(frozen=True)
class Sampling:
    """None stands for equal weights, and for independent rows."""

    weights: np.ndarray | None = None  # (n,), with mean 1
    clusters: np.ndarray | None = None  # (n,), from 0 without gaps

    @classmethod
    def of(cls, weights: np.ndarray | None, clusters: np.ndarray | None) -> "Sampling":
        if weights is not None:
            weights = weights / (weights.max() or 1)
            weights = weights / weights.mean() if np.ptp(weights) > 1e-12 else None
        if clusters is not None:
            clusters = np.unique(clusters, return_inverse=True)[1]
            clusters = clusters if clusters.max() + 1 < len(clusters) else None
        return cls(weights, clusters)

    @classmethod
    def read(cls, weights: Any, cluster: Any, index: pd.Index) -> "Sampling":
        def column(values: Any, role: str) -> pd.Series:
            return as_series(values, role, len(index)).set_axis(index)

        return cls.of(
            None if weights is None else read_weights(column(weights, "weight"), len(index)),
            None if cluster is None else _read_clusters(column(cluster, "cluster")),
        )

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def take(self, rows: np.ndarray) -> "Sampling":
        return self.of(*(None if part is None else part[rows] for part in vars(self).values()))

    def at(self, rows: np.ndarray) -> "Sampling":
        """As `take`, with the weights left at their size."""
        return Sampling(
            None if self.weights is None else self.weights[rows], self.take(rows).clusters
        )

    def row_weights(self, n_rows: int) -> np.ndarray:
        return np.ones(n_rows) if self.weights is None else self.weights

    def totals(self, values: Any) -> Any:
        """(n, ...) summed within each cluster. ``values`` may be sparse."""
        if self.clusters is None:
            return values
        n_rows = len(self.clusters)
        return sparse.csr_array((np.ones(n_rows), (self.clusters, np.arange(n_rows)))) @ values

    def units(self, order: np.ndarray) -> np.ndarray:
        """Each row's cluster, or else the row, numbered by where it first comes in ``order``."""
        numbers = np.empty_like(order)
        numbers[order] = (
            np.arange(len(order))
            if self.clusters is None
            else pd.factorize(self.clusters[order])[0]
        )
        return numbers


def _codes(column: pd.Series) -> np.ndarray:
    return pd.factorize(column)[0] if column.dtype.kind in "fiubM" else Labels(column).codes


def _read_clusters(column: pd.Series) -> np.ndarray:
    codes, who = _codes(column), subject(column, "cluster")
    if (gaps := codes < 0).any():
        raise InputError(
            f"{who} is missing in {wording.count(int(gaps.sum()), 'row')} "
            f"({wording.rows(column.index, gaps)}). Fill them in, give each such row a label of "
            "its own if it is independent of the others, or leave those rows out."
        )
    if codes.max() + 1 < min(_FEWEST_CLUSTERS, len(codes)):
        raise InputError(
            f"{who} has {wording.count(int(codes.max()) + 1, 'value')}, but the variation between "
            f"clusters cannot be judged from fewer than {_FEWEST_CLUSTERS}. Name the units that "
            "were sampled or assigned together, or make this column a covariate."
        )
    return codes


def require_each_arm(sampling: Sampling, t: np.ndarray, labels: tuple[Any, ...]) -> None:
    """Every arm needs rows with weight, in two clusters or more."""
    used = sampling.row_weights(len(t)) > 0
    for arm, label in enumerate(labels):
        if not (own := used & (t == arm)).any():
            raise InputError(
                f"Every row of the arm {label!r} has weight 0, so there is nothing to compare. "
                "Check the weights, or leave that arm out."
            )
        if sampling.clusters is not None and not np.ptp(sampling.clusters[own]):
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
