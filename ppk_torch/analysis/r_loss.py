"""The R-loss of Nie and Wager (2021), with nuisance models that no option of the fit affects."""

from typing import Any

import numpy as np
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import KFold

from ppk_torch.analysis.subjects import Subjects
from ppk_torch.analysis.validation import read_observed
from ppk_torch.data.ordering import shuffled_rows, spread_rows
from ppk_torch.errors import InputError

MOST_ROWS = 50_000
TREES = {"max_iter": 60, "max_depth": 3, "early_stopping": False, "random_state": 0}


def r_loss(rows: Subjects, y: Any, treatment: Any, sample_weight: Any = None) -> float:
    """The mean of (y − m(x) − (t − e(x)) × effect(x))², with m and e from the training rows."""
    if treatment is None:
        raise InputError(
            "score needs the treatment of each row: call score(X, y, treatment=t). In a "
            "scikit-learn search, first call sklearn.set_config(enable_metadata_routing=True)."
        )
    y, t = read_observed(rows, y, treatment)
    weights, sample = rows.weights(sample_weight), rows.state.sample
    if np.array_equal(y, sample.y) and np.array_equal(rows.x, sample.x):
        # Predicting the rows that they were fitted on would flatter the nuisance models.
        expected = np.empty((2, len(y)))
        order = shuffled_rows(rows.x, t, y)
        for learn, judge in ((order[a], order[b]) for a, b in KFold(3).split(y)):
            expected[:, judge] = _nuisances(rows.x[learn], y[learn], t[learn], rows.x[judge])
    else:
        expected = _nuisances(sample.x, sample.y, sample.t, rows.x)
    residual = y - expected[0] - (t - expected[1]) * rows.state.effect_means(rows.x)
    return float(np.average(residual**2, weights=weights))


def _nuisances(x: np.ndarray, y: np.ndarray, t: np.ndarray, new: np.ndarray) -> np.ndarray:
    """(2, m): E[y | x] and E[t | x] at `new`, each the mean of a linear model and boosted trees."""
    used = spread_rows(x, MOST_ROWS, t, y)
    x, y, t = x[used], y[used], t[used]
    centre, scale = y.mean(), y.std() or 1
    regressors = RidgeCV(np.logspace(-2, 4, 7)), HistGradientBoostingRegressor(**TREES)
    outcome = np.mean([m.fit(x, (y - centre) / scale).predict(new) for m in regressors], axis=0)
    if t.min() == t.max():
        score = np.full(len(new), t[0])
    else:
        classifiers = LogisticRegression(max_iter=1000), HistGradientBoostingClassifier(**TREES)
        score = np.mean([m.fit(x, t).predict_proba(new)[:, 1] for m in classifiers], axis=0)
    return np.stack([centre + scale * outcome, score])
