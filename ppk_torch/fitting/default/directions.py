"""Weighted sums of the covariates that become inputs: where an arm's outcome bends, and its level.

A kernel with a length scale for each covariate needs many rows to learn a curve along a slanted
direction, and levels off in its tails. Given the sum as one more covariate, it needs few.

The prognostic score lets an effect follow the baseline. Where an arm is absent, an effect that
ignores that score carries itself over, and one that cancels it carries over that arm's outcome.
"""

import numpy as np
from scipy.stats import rankdata

from ppk_torch.data.ordering import spread
from ppk_torch.runtime.shards import Shards

BENDS, PROGNOSTIC = ("outcome direction, control", "outcome direction, treated"), "prognostic score"
NAMES = (*BENDS, PROGNOSTIC)
# These bound the cost, whatever the size of the table.
_MOST_ROWS, _STEPS = 10_000, 8
# With fewer rows, a sum would memorise the outcomes.
_ROWS_PER_COVARIATE = 8
# Quantiles of the sum. They crowd towards its tails, where an outcome that bends moves most.
_KNOTS = (0.03, 0.15, 0.38, 0.62, 0.85, 0.97)
# Twice the log likelihood that a direction must gain: enough for its curve, and Akaike's price
# for each weight.
_LEAST_GAIN, _GAIN_PER_COVARIATE = 20.0, 2.0
# The usual degrees of freedom of a robust regression, and the reweighted fits that approach it.
_FREEDOM, _REWEIGHINGS = 4, 2
# The median of |t| with those degrees of freedom.
_MEDIAN_SIZE = 0.74


def outcome_directions(
    x: np.ndarray, y: np.ndarray, t: np.ndarray, bends: bool, shards: Shards
) -> dict[str, np.ndarray]:
    """By name, (p,) weights whose sum has variance 1 over the centred rows ``x``.

    Without ``bends``, only the prognostic score is looked for.
    """
    x, y, t = map(spread(x, _MOST_ROWS, t, y, shards=shards), (x, y, t))
    found = _bends(x, y, t) if bends else {}
    # Ranks, so that no wild outcome sets the weights.
    columns, ranks = np.column_stack([x, t]), rankdata(y)
    weights = _ridge(columns - columns.mean(0), ranks - ranks.mean(), x.shape[1])[:-1]
    if _enough_rows(x) and np.ptp(x @ weights):
        found[PROGNOSTIC] = weights
    return {name: _standardised(weights, x) for name, weights in found.items()}


def _enough_rows(x: np.ndarray) -> bool:
    """Whether there are several covariates to sum, and rows enough to find their weights."""
    return 1 < x.shape[1] <= len(x) / _ROWS_PER_COVARIATE


def _standardised(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The largest weight is positive, so that negating the outcome changes no input."""
    return weights * np.sign(weights[np.abs(weights).argmax()]) / (x @ weights).std()


def _bends(x: np.ndarray, y: np.ndarray, t: np.ndarray) -> dict[str, np.ndarray]:
    found = {}
    for arm, name in enumerate(BENDS):
        own, outcome = x[t == arm], y[t == arm]
        if not _enough_rows(own) or not np.ptp(outcome):
            continue
        own, outcome = own - own.mean(0), (outcome - outcome.mean()) / outcome.std()
        weights = _direction(own, outcome)
        if _gain(own, outcome, own @ weights) > _LEAST_GAIN + _GAIN_PER_COVARIATE * x.shape[1]:
            found[name] = weights
    return found


def _direction(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Gauss-Newton steps for y = g(xᵀ weights), with g a broken line."""
    width = x.shape[1]
    weights = _ridge(x, y, width / 4)
    for _ in range(_STEPS):
        weights = weights / ((x @ weights).std() + 1e-12)
        pieces = _pieces(x @ weights)
        shape = _ridge(pieces, y, 1e-3)
        slope, residual = shape[1] + (pieces[:, 2:] > 0) @ shape[2:], y - pieces @ shape
        tangent = np.column_stack([x * slope[:, None], pieces])
        weights = weights + _ridge(tangent, residual, residual.var() * width / 4 + 1e-3)[:width]
    return weights


def _gain(x: np.ndarray, y: np.ndarray, index: np.ndarray) -> float:
    """Beside a curve in each covariate, by Student's likelihood, which wild rows cannot sway."""
    levels = np.quantile(x, [0, 0.25, 0.5, 0.75, 1], axis=0)
    inside = (levels[1:-1] > levels[0]) & (levels[1:-1] < levels[-1])
    hinges = [
        (x[:, used] - knots[used]).clip(0) for knots, used in zip(levels[1:], inside, strict=False)
    ]
    additive = np.column_stack([np.ones(len(x)), x, *hinges])
    without, with_index = (
        _robust_residual(columns, y)
        for columns in (additive, np.hstack([additive, _pieces(index)]))
    )
    losses = np.log1p(np.square([without, with_index]) / _spread(with_index)).sum(1)
    return float((_FREEDOM + 1) * (losses[0] - losses[1]))


def _robust_residual(columns: np.ndarray, y: np.ndarray) -> np.ndarray:
    residual = y - columns @ _ridge(columns, y, 0.1)
    for _ in range(_REWEIGHINGS):
        root = (1 + np.square(residual) / _spread(residual)) ** -0.5
        residual = y - columns @ _ridge(columns * root[:, None], y * root, 0.1)
    return residual


def _spread(residual: np.ndarray) -> float:
    return float(_FREEDOM * (np.median(np.abs(residual)) / _MEDIAN_SIZE + 1e-3) ** 2)


def _pieces(index: np.ndarray) -> np.ndarray:
    hinges = (index[:, None] - np.quantile(index, _KNOTS)).clip(0)
    return np.column_stack([np.ones(len(index)), index, hinges])


def _ridge(columns: np.ndarray, y: np.ndarray, penalty: float) -> np.ndarray:
    return np.linalg.solve(columns.T @ columns + penalty * np.eye(columns.shape[1]), columns.T @ y)
