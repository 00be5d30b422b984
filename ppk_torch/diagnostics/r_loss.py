"""The R-loss of Nie and Wager (2021), with nuisance models that no option of the fit affects."""

from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV

from ppk_torch.data.ordering import shuffled_rows, spread_rows
from ppk_torch.data.sampling import Sampling
from ppk_torch.diagnostics.validation import read_observed
from ppk_torch.errors import InputError
from ppk_torch.fitted.effects import effect_means
from ppk_torch.inference.subjects import Subjects
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.levels import as_queried

MOST_ROWS = 50_000
TREES = {"max_iter": 60, "max_depth": 3, "early_stopping": False, "random_state": 0}


def r_loss(rows: Subjects, y: Any, treatment: Any, sample_weight: Any = None) -> float:
    """The mean of (y − m(x) − (t − e(x)) × effect(x))², with m and e from the training rows.

    Several arms give a sum of such products. So does a dose, shared between its nearest two levels.
    """
    rows.sample.treatment.require("score")
    if treatment is None:
        raise InputError(
            "score needs the treatment of each row: call score(X, y, treatment=t). In a "
            "scikit-learn search, first call sklearn.set_config(enable_metadata_routing=True)."
        )
    weights, sample = rows.weights(sample_weight), rows.sample
    observed = read_observed(rows, y, treatment, Sampling.of(weights, None, ALONE))
    sample = sample.at(sample.in_fit)
    known = (weights > 0) & ~np.isnan(observed.y)
    x, y, t, weights = (part[known] for part in (rows.x, observed.y, observed.t, weights))
    levels = sample.treatment.levels(sample.t)

    def shares(t: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(t, levels, own) for own in np.eye(len(levels))[1:]])

    had = shares(t)
    if np.array_equal(y, sample.y) and np.array_equal(x, as_queried(sample)):
        # Predicting the rows that they were fitted on would flatter the nuisance models.
        expected = np.empty((len(y), len(levels)))
        units = sample.sampling.units(shuffled_rows(x, t, y))
        fold = units * 3 // (units.max() + 1)
        for learn, judge in ((fold != k, fold == k) for k in range(3)):
            expected[judge] = _nuisances(
                sample.x[learn], y[learn], had[learn], sample.weights[learn], sample.x[judge]
            )
    else:
        seen = slice(x.shape[1] - sample.encoder.n_cluster_columns)  # new rows have no clusters
        given = sample.x[:, seen], sample.y, shares(sample.t), sample.weights
        expected = _nuisances(*given, x[:, seen])
    effects = [effect_means(rows.contrast.fit, (levels[0], level), x) for level in levels[1:]]
    residual = y - expected[:, 0] - ((had - expected[:, 1:]) * np.transpose(effects)).sum(1)
    return float(np.average(residual**2, weights=weights))


def _nuisances(
    x: np.ndarray, y: np.ndarray, had: np.ndarray, weights: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """E[y | x], then E[had | x], at `new`. Each is the mean of a linear model and boosted trees."""
    used = spread_rows(x, MOST_ROWS, *had.T, y)
    x, counts = x[used], weights[used] if np.ptp(weights) else None

    def expected(values: np.ndarray, yes_or_no: bool) -> np.ndarray:
        centre, scale = values.mean(), values.std()
        if not scale:
            return np.full(len(new), centre)
        if yes_or_no:
            models = LogisticRegression(max_iter=1000), HistGradientBoostingClassifier(**TREES)
            fits = (model.fit(x, values, sample_weight=counts) for model in models)
            return np.mean([fit.predict_proba(new)[:, 1] for fit in fits], axis=0)
        models = RidgeCV(np.logspace(-2, 4, 7)), HistGradientBoostingRegressor(**TREES)
        fits = (model.fit(x, (values - centre) / scale, sample_weight=counts) for model in models)
        return centre + scale * np.mean([fit.predict(new) for fit in fits], axis=0)

    shares = [expected(own, bool(np.isin(own, (0, 1)).all())) for own in had[used].T]
    return np.column_stack([expected(y[used], False), *shares])
