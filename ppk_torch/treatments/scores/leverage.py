"""What a ridge logistic regression would say of each row, had it not seen its cluster."""

import numpy as np
from scipy.special import expit, log_expit

from ppk_torch.data.limits import WIDE_COLUMNS
from ppk_torch.data.sampling import Sampling
from ppk_torch.treatments.scores.models import fit_logistic

_DEVIATIONS = (1.0, 0.5, 0.25, 0.12, 0.06, 0.03, 0.0)
# The log loss for each row that may be given up to shrink less. Shrinking leaves confounding.
_SPARE_LOSS = 0.02
_LEAST_GAIN, _FEW = 2.0, 10
_HANDFUL = 5


def held_out_logits(
    features: np.ndarray, target: np.ndarray, logits: np.ndarray, sampling: Sampling
) -> np.ndarray:
    """Each row's logit without its cluster: one Newton step from a fit with penalty 1."""
    columns, chance = np.column_stack([np.ones(len(features)), features]), expit(logits)
    counts = sampling.row_weights(len(target))
    weight = counts * chance * (1 - chance)
    weighted, ridge = columns * weight[:, None], np.diag(np.r_[1e-6, np.ones(features.shape[1])])
    inverse = np.linalg.inv(weighted.T @ columns + ridge)
    gradients = sampling.totals(columns * (counts * (target - chance))[:, None]) @ inverse
    sums = sampling.totals(weighted)
    leverage = np.einsum("ij,ij->i", sums @ inverse, sums) / sampling.totals(weight).clip(1e-300)
    steps = gradients / (1 - leverage).clip(0.01)[:, None]
    own = slice(None) if sampling.clusters is None else sampling.clusters
    return logits - np.einsum("ij,ij->i", columns, steps[own])


def rests_on_enough_rows(x: np.ndarray) -> np.ndarray:
    """(p,), false where a handful of rows, which a slope would memorise, hold the variation."""
    squares = np.square(x - x.mean(0))
    return squares.sum(0) ** 2 >= min(_HANDFUL, len(x) / 20) * np.square(squares).sum(0)


def fitted_columns(deviations: np.ndarray) -> np.ndarray | slice:
    """Those that a fit needs: of a wide table, only the ones with a slope, and at least one."""
    if len(deviations) <= WIDE_COLUMNS:
        return slice(None)
    return np.flatnonzero(deviations) if deviations.any() else slice(1)


def slope_deviations(x: np.ndarray, treatment: np.ndarray, sampling: Sampling) -> np.ndarray:
    """(p,) prior deviations: 1, or less where many idle covariates would echo the treatment.

    A covariate whose mean or spread plainly differs between the arms keeps 1. The others share
    the widest prior that predicts held-out rows nearly as well as the best, or drop out.
    """
    width, counts = x.shape[1], sampling.row_weights(len(x))
    # A dose counts for more than a coin's toss, but that is no more rows to learn from.
    n_rows = min(len(x), counts.sum())
    # An idle covariate costs a log loss of about 1 / 2n.
    if width <= _FEW or width / (2 * n_rows) < _SPARE_LOSS:
        return np.ones(width)
    centred = counts * (treatment - np.average(treatment, weights=counts))
    shapes = np.stack([x, np.abs(x)])
    gradients = [sampling.totals(centred[:, None] * (shape - shape.mean(0))) for shape in shapes]
    spread = (centred @ centred) * shapes.var(1)
    if sampling.clusters is not None:
        spread = np.maximum(spread, np.square(gradients).sum(1))
    by_chance = (2 * np.log(width) + np.c_[[3, 6]]) * spread + 1e-12
    plain = (np.square(np.sum(gradients, 1)) > by_chance).any(0)
    del shapes, gradients
    options = [np.where(plain, 1.0, shared) for shared in _DEVIATIONS]
    losses = np.full(len(options), np.inf)
    for place, deviations in reversed(list(enumerate(options))):
        used = fitted_columns(deviations)
        features = x[:, used] * deviations[used]
        fitted = fit_logistic(features, treatment, 1.0, sampling.weights)(features)
        logits = held_out_logits(features, treatment, fitted, sampling)
        fit = treatment * log_expit(logits) + (1 - treatment) * log_expit(-logits)
        losses[place] = -counts @ fit / n_rows
        if width > WIDE_COLUMNS and losses[place] > _tolerated(losses):
            break  # each fit is costly, and a wider prior would do worse still
    if (losses[-1] - losses.min()) * n_rows < _LEAST_GAIN:
        return options[-1]
    return options[np.argmax(losses <= _tolerated(losses))]


def _tolerated(losses: np.ndarray) -> float:
    """The largest loss that passes for the least. The last is that of the narrowest prior."""
    return losses.min() + min(_SPARE_LOSS, (losses[-1] - losses.min()) / 2)
