"""The adjustment for whatever a cluster adds to both the treatment and the outcome.

Comparing rows whose clusters are treated equally often, given their covariates, removes what a
cluster adds to the outcome, as an indicator for each would (Mundlak, 1978). The design matrix
gains that level of treatment as a column. A new row is taken to be of a typical cluster.
"""

from dataclasses import replace

import numpy as np

from ppk_torch.data.sampling import Sampling
from ppk_torch.errors import DataWarning
from ppk_torch.runtime.warning import warn
from ppk_torch.study.levels import differ
from ppk_torch.study.sample import Sample

# With less of the treatment's variance within clusters, they were in effect assigned whole.
_LEAST_WITHIN = 0.1
# With fewer rows to a cluster, many clusters lack an arm, and the adjustment costs much precision.
_LARGE_ROWS = 50
_ASSIGNED_WHOLE = (
    "The treatment hardly varies within a cluster, so clusters are compared with one another, and "
    "what sets them apart is adjusted for only through the covariates."
)


def with_cluster_levels(sample: Sample) -> Sample:
    """The sample with its clusters' levels of treatment in the design matrix, if they can help."""
    sampling, shards = sample.sampling, sample.shards
    if sampling.clusters is None or sample.is_by_design:
        return sample
    if not sample.treatment.allows("cluster_levels"):
        return sample
    counted = sample.weights > 0
    own, had = sampling.take(counted), sample.treatment.columns(sample.t[counted])
    if own.clusters is None:
        return sample
    within = shards.mean(np.square(had - _cluster_means(had, own))) / shards.std(had) ** 2
    if (share := within.max()) < _LEAST_WITHIN:
        return replace(sample, notes=sample.notes + (_ASSIGNED_WHOLE,) * bool(share > 1e-12))
    residuals = _residuals(sample.x, sample.treatment.columns(sample.t), sampling)
    if not any(differ(own.by_cluster(), column, shards) for column in residuals[counted].T):
        return sample
    levels = _cluster_means(residuals, sampling)
    if (scale := shards.std(levels[counted])).min() < 1e-9 * shards.std(had).max():
        return sample
    is_large = shards.count(own.clusters) >= _LARGE_ROWS * (own.count_clusters() or 0)
    if not (is_large or _go_with_the_outcome(sample, levels / scale)):
        return sample
    encoder = sample.encoder.with_cluster_columns(scale)
    return replace(sample, encoder=encoder, x=np.hstack([sample.x, levels / scale]))


def in_their_clusters(
    sample: Sample, x: np.ndarray, t: np.ndarray, sampling: Sampling
) -> np.ndarray:
    """Further rows ``x`` with their own clusters' levels, where the sample has such columns."""
    width = sample.encoder.n_cluster_columns
    if not width:
        return x
    if sampling.clusters is None:
        warn(
            "The clusters are a confounder in this study, but the held-out rows have none, so "
            "these figures may be biased. Pass each row's cluster=.",
            DataWarning,
        )
        return x
    levels = _cluster_means(
        _residuals(x[:, :-width], sample.treatment.columns(t), sampling), sampling
    )
    return np.hstack([x[:, :-width], levels / sample.encoder.scale[-width:]])


def _go_with_the_outcome(sample: Sample, levels: np.ndarray) -> bool:
    """Whether the ``levels`` move the outcome by over √2 standard errors (Hausman, 1978).

    From there on, the bias that they remove is estimated to exceed the noise that they add.
    """
    own = sample.at(sample.in_fit)
    given = np.column_stack([own.y, own.treatment.columns(own.t)])
    y, had = np.split((given - own.shards.mean(given)) / own.shards.std(given), [1], 1)
    left = _residuals(np.hstack([own.x, had]), np.hstack([y, levels[sample.in_fit]]), own.sampling)
    scores = own.sampling.totals(left[:, 1:] * (own.weights * left[:, 0])[:, None])
    return bool(np.any(own.shards.sum(scores.sum(0)) ** 2 > 2 * own.shards.sum((scores**2).sum(0))))


def _residuals(x: np.ndarray, columns: np.ndarray, sampling: Sampling) -> np.ndarray:
    """(n, k), what a linear regression on the covariates leaves of the ``columns``."""
    design = np.column_stack([np.ones(len(x)), x])
    weights, total = sampling.row_weights(len(x)), sampling.shards.sum
    weighted = design * weights[:, None]
    ridge = 1e-6 * total(weights.sum()) * np.diag(np.arange(design.shape[1]) > 0)
    gram, gradient = total(weighted.T @ design), total(weighted.T @ columns)
    return columns - design @ np.linalg.solve(gram + ridge, gradient)


def _cluster_means(values: np.ndarray, sampling: Sampling) -> np.ndarray:
    """(n, k), the weighted mean of each column in each row's cluster."""
    groups, weights = sampling.by_cluster(), sampling.row_weights(len(values))[:, None]
    return groups.within(values * weights) / groups.within(weights).clip(1e-300)
