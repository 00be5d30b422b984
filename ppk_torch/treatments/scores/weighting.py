"""Which rows a model of the treatment is fitted on, and how much each of them counts."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import PoissonRegressor

from ppk_torch.data.ordering import spread
from ppk_torch.data.sampling import Sampling, effective_counts
from ppk_torch.runtime.warning import process_settings

_WEIGHED_ROWS, _REACH, _LEAST_COUNT = 50_000, 3.0, 1e-6


def effective_sampling(sampling: Sampling, x: np.ndarray) -> Sampling:
    """A sampling whose weights sum, around any x, to the number of equal rows that are as precise.

    Those are w E[w | x] / E[w² | x]. A factor that depends on x alone changes no conditional mean,
    so only the weights' variation among like rows costs precision.
    """
    if sampling.weights is None:
        return sampling
    # Rounding removes the last trace of the unit that the weights came in.
    weights = sampling.weights.astype(np.float32).astype(np.float64)
    shards, used = sampling.shards, weights > 0
    some = spread(x, _WEIGHED_ROWS, weights, shards=shards)
    own, rows = some(weights), some(x)
    if not own.any():
        some = shards.every(int(used.sum()), _WEIGHED_ROWS)
        own, rows = some(weights[used]), some(x[used])
    own, rows = own[own > 0], rows[own > 0]
    squares = np.square(own)
    n_effective = squares.sum() ** 2 / (squares @ squares)
    ridge = 4 * x.shape[1] / n_effective * own.sum() / squares.sum()
    model = PoissonRegressor(alpha=ridge, solver="newton-cholesky", tol=1e-8)
    with process_settings(), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(rows.clip(-_REACH, _REACH), 1 / own, sample_weight=squares)
    counts = effective_counts(weights * np.exp(x.clip(-_REACH, _REACH) @ model.coef_), shards)
    return Sampling(counts.clip(_LEAST_COUNT), sampling.clusters, shards)


def counts_for(target: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Row weights (n,) for a model of independent rows: less where a cluster's targets agree."""
    counts = sampling.row_weights(len(target))
    if sampling.clusters is None or not np.ptp(target):
        return counts
    gradients = counts * (target - np.average(target, weights=counts))
    return counts / max(1.0, np.square(sampling.totals(gradients)).sum() / (gradients @ gradients))
