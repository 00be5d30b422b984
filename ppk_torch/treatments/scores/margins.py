"""A floor and a ceiling on a logistic score: e = floor + (1 − floor − headroom) σ(index)."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit
from threadpoolctl import threadpool_limits

from ppk_torch.runtime.warning import process_settings
from ppk_torch.treatments.scores.models import LogisticScore

# The gain in log likelihood that a floor and a ceiling must bring.
_LEAST_GAIN = 4.0
# An index that varies less than this, as in a trial, reaches neither margin.
_FLAT = 0.1
_STARTING_MARGIN, _WIDEST_MARGIN = 0.02, 0.3


def log_probabilities(index: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log e and log (1 − e)."""
    with np.errstate(divide="ignore"):
        floor, headroom, span = np.log([*margins, 1 - margins.sum()])
    treated = np.logaddexp(floor, span + log_expit(index))
    return treated, np.logaddexp(headroom, span + log_expit(-index))


def with_margins(
    features: np.ndarray, target: np.ndarray, model: LogisticScore, counts: np.ndarray
) -> tuple[LogisticScore, np.ndarray]:
    """The model and its margins, refitted with a floor and a ceiling if that clearly helps."""
    index = model(features)
    if index.std() < _FLAT:
        return model, np.zeros(2)
    # numpy and scipy each bring a pool of BLAS threads, and taking turns they block one another.
    with process_settings(), threadpool_limits(1, "blas"):
        unchanged = LogisticScore(0.0, np.ones(1))
        if _refit(index[:, None], target, unchanged, counts, penalty=0.0)[2] < _LEAST_GAIN:
            return model, np.zeros(2)
        return _refit(features, target, model, counts, penalty=1.0)[:2]


def _refit(
    features: np.ndarray,
    target: np.ndarray,
    model: LogisticScore,
    counts: np.ndarray,
    penalty: float,
) -> tuple[LogisticScore, np.ndarray, float]:
    """The index, the margins, and the gain in penalised log likelihood over ``model``."""
    columns = np.column_stack([np.ones(len(features)), features])
    start = np.r_[model.intercept, model.coefficients]
    ridge = np.r_[0, np.full(features.shape[1], penalty)]
    # The search moves in units of the logistic fit's standard errors, where the problem is round.
    weight = counts * expit(columns @ start) * expit(-columns @ start)
    information = (columns * weight[:, None]).T @ columns + np.eye(len(start))
    root, unit = np.linalg.inv(np.linalg.cholesky(information)).T, 0.5 / np.sqrt(counts.sum())
    yes, no = counts * target, counts * (1 - target)

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        margins, slopes = unit * steps[:2], start + root @ steps[2:]
        index = columns @ slopes
        treated, untreated = log_probabilities(index, margins)
        d_score = no * np.exp(-untreated.clip(-30)) - yes * np.exp(-treated.clip(-30))
        inner = expit(index)
        d_index = d_score * (1 - margins.sum()) * inner * (1 - inner)
        d_margins = unit * np.array([d_score @ (1 - inner), -d_score @ inner])
        value = ridge @ np.square(slopes) / 2 - yes @ treated - no @ untreated
        return value, np.r_[d_margins, (d_index @ columns + ridge * slopes) @ root]

    still = np.zeros(len(start))
    found = minimize(
        loss,
        np.r_[np.full(2, _STARTING_MARGIN / unit), still],
        jac=True,
        bounds=[(0, _WIDEST_MARGIN / unit)] * 2 + [(None, None)] * len(start),
        options={"maxiter": 200, "ftol": 1e-12},
    )
    slopes, gain = start + root @ found.x[2:], loss(np.r_[0, 0, still])[0] - found.fun
    return LogisticScore(float(slopes[0]), slopes[1:]), unit * found.x[:2], gain
