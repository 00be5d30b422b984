"""What a ridge logistic regression would say of each row, had it not seen that row."""

import numpy as np
from scipy.special import expit, log_expit

from ppk_torch.treatments.propensity import fit_logistic

_DEVIATIONS = (1.0, 0.5, 0.25, 0.12, 0.06, 0.03, 0.0)
# The log loss for each row that may be given up to shrink less. Shrinking leaves confounding.
_SPARE_LOSS = 0.02
_LEAST_GAIN, _FEW = 2.0, 10


def held_out_logits(features: np.ndarray, target: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """One Newton step from the ``logits`` of a fit with penalty 1."""
    columns, chance = np.column_stack([np.ones(len(features)), features]), expit(logits)
    weight = chance * (1 - chance)
    ridge = np.diag(np.r_[1e-6, np.ones(features.shape[1])])
    inverse = np.linalg.inv((columns * weight[:, None]).T @ columns + ridge)
    leverage = np.einsum("ij,ij->i", columns @ inverse, columns)
    return logits - leverage * (target - chance) / (1 - weight * leverage).clip(0.01)


def slope_deviations(x: np.ndarray, treatment: np.ndarray) -> np.ndarray:
    """(p,) prior deviations: 1, or less where many idle covariates would echo the treatment.

    A covariate whose mean or spread plainly differs between the arms keeps 1. The others share
    the widest prior that predicts held-out rows nearly as well as the best, or drop out.
    """
    n_rows, width = x.shape
    # An idle covariate costs a log loss of about 1 / 2n.
    if width <= _FEW or width / (2 * n_rows) < _SPARE_LOSS:
        return np.ones(width)
    centred = treatment - treatment.mean()
    shapes = np.stack([x, np.abs(x)])
    needed = (2 * np.log(width) + np.c_[[3, 6]]) * (centred @ centred) * shapes.var(1)
    plain = (np.square(centred @ shapes) > needed + 1e-12).any(0)
    options, losses = [np.where(plain, 1.0, shared) for shared in _DEVIATIONS], np.zeros(0)
    for deviations in options:
        features = x * deviations
        fitted = fit_logistic(features, treatment, penalty=1.0)(features)
        logits = held_out_logits(features, treatment, fitted)
        losses = np.append(losses, -log_expit((2 * treatment - 1) * logits).mean())
    gain = losses[-1] - losses.min()
    if gain * n_rows < _LEAST_GAIN:
        return options[-1]
    return options[np.argmax(losses <= losses.min() + min(_SPARE_LOSS, gain / 2))]
