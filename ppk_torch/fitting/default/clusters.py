"""Clusters in the default model: where their rows go, and how far they differ.

Each has an intercept and perhaps an effect of its own. With Z their loads over the noise's
deviation, and Σ their variances, rows scaled by the noise have the covariance I + Z Σ Zᵀ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ppk_torch.data.ordering import row_keys, shuffled
from ppk_torch.data.sampling import Sampling
from ppk_torch.gp.columns import InputColumns, with_columns
from ppk_torch.runtime.grouping import Grouping
from ppk_torch.runtime.routes import places
from ppk_torch.runtime.shards import Shards
from ppk_torch.solver.sums import gram_matrix

# A cluster with more rows would crowd a region, and joins the trend, whose cost bounds how many do.
LARGE_ROWS, _MOST_LARGE = 50, 256
# The fractional parts of its multiples spread evenly, so no place in a cluster is favoured.
_GOLDEN = 0.6180339887
# Rows enough to fix two variances, so that their cost does not grow with the table.
_MOST_JUDGED = 50_000
# The mode of the prior on a cluster's deviation, over the noise's. It keeps a variance off zero.
_USUAL_SHARE = 0.3


def large_clusters(clusters: np.ndarray, shards: Shards) -> np.ndarray:
    """Those that join the trend: all the large ones, or none if they are too many."""
    groups = Grouping.of(shards, clusters)
    own = groups.first(clusters)[groups.reduce(np.ones_like(clusters)) > LARGE_ROWS]
    return np.sort(shards.joined(own)) if shards.count(own) <= _MOST_LARGE else own[:0]


def renumbered(sampling: Sampling, x: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """In a random order that follows from the rows' values, and not from their labels or places.

    Without the shuffle, clusters with like outcomes would share a region, which would learn them.
    """
    groups, shards = sampling.by_cluster(), sampling.shards
    keys = groups.reduce(np.sin(1e3 * row_keys(np.column_stack([x, *others]))))
    return groups.spread(shuffled(places(shards, keys.round(9)), shards.count(keys)))


def anchors(clusters: np.ndarray, shards: Shards) -> np.ndarray:
    """(n,), the row whose region each row takes.

    That is the row itself if its cluster joins the trend. Any other cluster is cut into pieces of
    at most `LARGE_ROWS`, each of which follows one of its rows.
    """
    place = places(shards, clusters)
    place -= Grouping.of(shards, clusters).within(place, np.minimum)
    piece, place = divmod(place, LARGE_ROWS)
    pieces, rows = Grouping.of(shards, piece, clusters), shards.positions(len(clusters))
    chosen = place == (clusters * _GOLDEN % 1 * pieces.within(np.ones_like(clusters))).astype(int)
    in_trend = np.isin(clusters, large_clusters(clusters, shards))
    return np.where(in_trend, rows, pieces.within(rows * chosen))


def with_split_clusters(inputs: Tensor, n_covariates: int, shards: Shards) -> Tensor:
    """The inputs of a model in which a cluster has a process of its own in each of its regions.

    A piece with a share s of the rows gets the variance over s. Together the pieces then tell as
    little about the trend as the whole cluster would.
    """
    columns = InputColumns.of(inputs, None, n_covariates)
    if columns.cluster is None or columns.cluster_load is None:
        return inputs
    clusters, regions = (part.long().cpu().numpy() for part in (columns.cluster, columns.region))
    if shards.all(clusters < 0) or len(large_clusters(clusters, shards)):
        return inputs
    whole, piece = (
        Grouping.of(shards, *keys).within(np.ones(len(clusters)))
        for keys in ([clusters], [regions, clusters])
    )
    load = columns.cluster_load * inputs.new_tensor(np.sqrt(whole / piece))
    return with_columns(inputs, n_covariates, cluster_load=load)


def row_shares(clusters: Tensor, shards: Shards) -> Tensor:
    """(n,), one over the number of rows in each row's cluster."""
    sizes = Grouping.of(shards, clusters.cpu().numpy()).within(np.ones(len(clusters)))
    return 1 / torch.as_tensor(sizes, device=clusters.device)


class ClusterSums(NamedTuple):
    """Zᵀ[T Z] for g clusters, of some of whose rows."""

    clusters: Tensor  # (g,)
    shares: Tensor  # (g,), of each cluster's rows
    sums: Tensor  # (g, q, s + q)

    @classmethod
    def of(cls, clusters: Tensor, shares: Tensor, loads: Tensor, columns: Tensor) -> "ClusterSums":
        products = loads[:, :, None] * torch.cat([columns, loads], 1)[:, None]
        return cls.joined([cls(clusters, shares, products)])

    @classmethod
    def joined(cls, parts: Sequence["ClusterSums"]) -> "ClusterSums":
        clusters, *values = (
            parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        )
        distinct, place = clusters.unique(return_inverse=True)
        totals = (v.new_zeros(len(distinct), *v.shape[1:]).index_add_(0, place, v) for v in values)
        return cls(distinct, *totals)

    def gathered(self, shards: Shards) -> "ClusterSums":
        return self.joined([ClusterSums(*map(shards.joined, self))])

    def eliminate(self) -> tuple[Tensor, Tensor, "ClusterSums"]:
        """What the complete clusters take from TᵀT and add to the log determinant, and the rest."""
        done, width = self.shares > 1 - 1e-10, self.sums.shape[1]
        shared, own = self.sums[done].tensor_split([-width], 2)
        factor = torch.linalg.cholesky(own + torch.eye(width, dtype=own.dtype, device=own.device))
        taken = gram_matrix((torch.linalg.inv(factor) @ shared).flatten(0, 1))
        log_determinant = 2 * factor.diagonal(dim1=1, dim2=2).double().log().sum()
        rest = ClusterSums(self.clusters[~done], self.shares[~done], self.sums[~done].double())
        return taken, log_determinant, rest


def without_clusters(clusters: Tensor, loads: Tensor, columns: Tensor, shards: Shards) -> Tensor:
    """(I + Z Zᵀ)⁻¹ ``columns`` (n, s): what is left once each cluster has taken its share."""
    found, width = ClusterSums.of(clusters, loads[:, 0], loads, columns), loads.shape[1]
    sums = found.sums
    if not shards.alone:
        sums = sums.new_tensor(
            Grouping.of(shards, found.clusters.cpu().numpy()).within(sums.cpu().numpy())
        )
    shared, own = sums.tensor_split([-width], 2)
    means = torch.linalg.inv(own + torch.eye(width, dtype=own.dtype, device=own.device)) @ shared
    place = torch.searchsorted(found.clusters, clusters)
    return columns - (loads[:, :, None] * means[place]).sum(1)


class Scatter(NamedTuple):
    """Of each row about the trend, for the likelihood of the noise."""

    squares: Tensor  # over the noise's variance
    counts: Tensor


def cluster_deviations(
    clusters: Tensor,
    loads: Tensor,
    residuals: Tensor,
    weights: Tensor,
    noise: Scatter | None,
    shards: Shards,
) -> tuple[np.ndarray, float]:
    """The q deviations at their posterior mode, and a factor for the ``noise`` if that is free.

    Args:
        loads: (n, q), Z.
        residuals: (n, s), scaled by the noise. Their outer product, summed over s, is its posterior
            expectation over the trend, so that the trend cannot explain clusters away for free.
        weights: (n,), how much each row's cluster counts.
    """
    last, width = int(shards.ends(clusters)[1]), loads.shape[1]
    rows = clusters % (1 + min(last, shards.count(clusters)) // _MOST_JUDGED) == 0
    parts = clusters, row_shares(clusters, shards) * weights, loads, residuals
    found = ClusterSums.of(*(part[rows] for part in parts)).gathered(shards)
    shared, own = (part.cpu().numpy() for part in found.sums.tensor_split([-width], 2))
    counts = found.shares.cpu().numpy()
    squares, n_rows = (
        (float(shards.sum(part[rows].sum())) for part in noise) if noise else (0.0, 0.0)
    )
    usual = _USUAL_SHARE / float(shards.mean(loads[:, 0].square() * weights).sqrt())

    # With one process, the second is absent from every entry.
    gram, outer = (
        np.pad(m, [(0, 0), *[(0, 2 - width)] * 2]) for m in (own, shared @ shared.swapaxes(1, 2))
    )
    (a, b), (_, c) = np.ascontiguousarray(gram.transpose(1, 2, 0))
    (p, q), (_, r) = np.ascontiguousarray(outer.transpose(1, 2, 0))

    def loss(logs: np.ndarray) -> float:
        """At the logs of the deviations, over the usual share of the noise, then of the factor."""
        u, v = usual**2 * np.exp(2 * logs[:2])
        determinant = (1 + u * a) * (1 + v * c) - u * v * b**2
        explained = (u * (1 + v * c) * p + v * (1 + u * a) * r - 2 * u * v * b * q) / determinant
        fit = counts @ np.log(determinant) + (squares - explained.sum()) * np.exp(-logs[2])
        return (fit + n_rows * logs[2]) / 2 + np.sum(np.exp(logs[:2]) - logs[:2])

    bounds = [(-7, 7)] * 2 + [(0, 0) if noise is None else (-3, 3)]
    logs = minimize(
        loss, np.zeros(3), method="L-BFGS-B", bounds=bounds, jac="3-point", options={"ftol": 1e-13}
    ).x.round(4)
    return usual * np.exp(logs[:width] + logs[2] / 2), float(np.exp(logs[2]))
