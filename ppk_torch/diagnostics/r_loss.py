"""The R-loss of Nie and Wager (2021), with nuisance models that no option of the fit affects."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV

from ppk_torch.data.ordering import shuffled_rows, spread_rows
from ppk_torch.data.sampling import Sampling
from ppk_torch.diagnostics.comparison import beside_ours
from ppk_torch.diagnostics.validation import HeldOut, for_each, read_held_out, warn_of_misfit
from ppk_torch.errors import InputError
from ppk_torch.fitted.contrast import Contrasts
from ppk_torch.fitted.effects import effect_means
from ppk_torch.fitting.later_assignment import scores_fit
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.subjects import Subjects
from ppk_torch.study.levels import as_queried
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.protocol import Assigned

MOST_ROWS, _FOLDS = 50_000, 3
TREES = {"max_iter": 60, "max_depth": 3, "early_stopping": False, "random_state": 0}


def score(contrasts: Contrasts, held_out: HeldOut, alpha: float) -> float | pd.DataFrame:
    """Minus the mean of (y − m(x) − (t − e(x)) × effect(x))², or a table of another's beside ours.

    Several arms give a sum of such products. So does a dose, shared between its nearest two levels.
    """
    rows = Subjects.read(contrasts[0], held_out.X)
    treatment, fit = rows.sample.treatment, rows.contrast.fit
    treatment.require("score")
    if held_out.treatment is None:
        raise InputError(
            "score needs the treatment of each row: call score(X, y, treatment=t). In a "
            "scikit-learn search, first call sklearn.set_config(enable_metadata_routing=True)."
        )
    observed = read_held_out(rows, held_out)
    known = (observed.sampling.row_weights(len(rows)) > 0) & ~np.isnan(observed.y)
    observed = observed.at(known)
    # The model's scores are those of the first rows, and later batches may have had others.
    is_first = np.arange(len(rows.sample.y)) < fit.n_rows_learned
    sample = rows.sample.at(rows.sample.in_fit & is_first)
    if not (is_usual := scores_fit(fit, observed)) and observed.known_scores is None:
        warn_of_misfit(rows)
    levels = treatment.levels(observed.t if fit.digest else sample.t)
    outcome, centred = _residuals(observed, sample if is_usual and not fit.digest else None, levels)
    weights = observed.sampling.row_weights(len(outcome)) / len(outcome)

    def gains(effects: Any) -> np.ndarray:
        return -np.square(outcome - (centred * np.transpose(effects)).sum(1))

    ours = gains([effect_means(fit, (levels[0], level), observed.x) for level in levels[1:]])
    if held_out.effects is None:
        return float(weights @ ours)
    given = [rows.numbers(own.effects, "effects")[known] for own in for_each(contrasts, held_out)]
    theirs = gains(_at_levels(contrasts, np.array(given), levels))

    def mean(values: np.ndarray) -> pd.DataFrame:
        influence = (weights * (values - weights @ values))[:, None]
        errors = sandwich(influence, observed.sampling)
        return Estimates(pd.Index(["score"]), np.array([weights @ values]), *errors).table(alpha)

    return beside_ours(mean(theirs), weights @ ours, mean(theirs - ours))


def _at_levels(contrasts: Contrasts, effects: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The contrasts' ``effects`` (J, n) as those from the first level to each other one.

    They are taken to be straight in a dose.
    """
    columns = contrasts[0].sample.treatment.columns
    steps = np.vstack([np.diff(columns(np.array(own.pair)), axis=0) for own in contrasts])
    if len(steps) < steps.shape[1]:
        raise InputError(
            "score covers every arm, so effects needs a column for each. Call it on the model "
            "itself, and not on one contrast."
        )
    return (columns(levels[1:]) - columns(levels[:1])) @ np.linalg.solve(steps, effects)


def _residuals(
    rows: Assigned, sample: Sample | None, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """y − m(x), (n,), and t − e(x), (n, J). m and e are the ``sample``'s, or else the rows' own."""

    def shares(t: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(t, levels, own) for own in np.eye(len(levels))[1:]])

    x, y, had = rows.x, rows.y, shares(rows.t)
    if sample and np.array_equal(y, sample.y) and np.array_equal(x, as_queried(sample)):
        # Predicting the rows that they were fitted on would flatter the nuisance models.
        order = shuffled_rows(x, rows.t, y)
        expected = _out_of_fold(sample.x, y, had, sample.sampling, order)
    elif sample:
        seen = slice(x.shape[1] - sample.encoder.n_cluster_columns)  # new rows have no clusters
        given = sample.x[:, seen], sample.y, shares(sample.t), sample.weights
        expected = _nuisances(*given, x[:, seen])
    else:
        expected = _out_of_fold(x, y, had, rows.sampling, shuffled_rows(x, rows.t, y))
    if rows.known_scores is not None:
        expected[:, 1:] = rows.known_scores.reshape(len(y), -1)[:, 1 - len(levels) :]
    return y - expected[:, 0], had - expected[:, 1:]


def _out_of_fold(
    x: np.ndarray, y: np.ndarray, had: np.ndarray, sampling: Sampling, order: np.ndarray
) -> np.ndarray:
    expected, units = np.empty((len(y), 1 + had.shape[1])), sampling.units(order)
    if units.max() < _FOLDS:
        raise InputError(
            f"score has to learn the mean outcome from these rows, which takes more than {_FOLDS}. "
            "Pass more rows."
        )
    fold, weights = units * _FOLDS // (units.max() + 1), sampling.row_weights(len(y))
    for learn, judge in ((fold != k, fold == k) for k in range(_FOLDS)):
        expected[judge] = _nuisances(x[learn], y[learn], had[learn], weights[learn], x[judge])
    return expected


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
