"""Logistic regression, and the user's own classifier, as models of a chance."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning
from scipy.special import expit, logit
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from ppk_torch.data.ordering import row_keys, shuffled_rows
from ppk_torch.data.sampling import Sampling, turns_by_treatment
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import Shards
from ppk_torch.runtime.warning import process_settings

# Weak enough to leave an ordinary fit unchanged, and still finite under separation.
UNPENALISED = 1e-4
_SMALLEST_PROBABILITY, _NEWTON_STEPS = 1e-9, 25


def row_dot(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """x @ weights, rounded alike wherever a row stands. BLAS would split tied rows."""
    return np.einsum("ij,j->i", np.ascontiguousarray(x), weights)


@dataclass(frozen=True)
class LogisticScore:
    """logit e(x) = intercept + xᵀ coefficients."""

    intercept: float
    coefficients: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.intercept + row_dot(x, self.coefficients)


@dataclass(frozen=True)
class ClassifierScore:
    """The logit of a fitted scikit-learn classifier's probability.

    The classifier may have memorised its training rows. Those are known by their ``keys``, in
    rising order, and get the ``held_out`` logits of copies that did not see them.
    """

    classifier: Any
    keys: np.ndarray
    held_out: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not len(x):
            return np.empty(0)
        with process_settings():
            logits = logit(_inside_unit_interval(self.classifier.predict_proba(x)[:, 1]))
        if not len(self.keys):
            return logits
        keys = row_keys(x)
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.held_out[places], logits)


def fit_logistic(
    x: np.ndarray,
    target: np.ndarray,
    penalty: float = UNPENALISED,
    counts: np.ndarray | None = None,
) -> LogisticScore:
    """Ridge logistic regression on a 0/1 treatment, or on soft labels such as known scores."""
    if np.ptp(target) < 1e-12:
        return LogisticScore(float(logit(target.mean())), np.zeros(x.shape[1]))
    labels, weights = target, counts
    if not np.isin(target, (0, 1)).all():
        x, labels = np.vstack([x, x]), np.repeat([1.0, 0.0], len(x))
        weights = (np.stack([target, 1 - target]) * (1 if counts is None else counts)).ravel()
    model = LogisticRegression(C=1 / penalty, solver="newton-cholesky", tol=1e-9, max_iter=50)
    with process_settings(), warnings.catch_warnings():
        # Only separated arms trouble Newton's method here, and the overlap check reports those.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", LinAlgWarning)
        model.fit(x, labels, sample_weight=weights)
    return LogisticScore(float(model.intercept_[0]), model.coef_[0])


def refit_logistic(
    start: LogisticScore, x: np.ndarray, target: np.ndarray, shards: Shards
) -> LogisticScore:
    """`fit_logistic` on the rows of every shard, by Newton's method from a nearby ``start``."""
    if not start.coefficients.any():
        return start
    columns = np.column_stack([np.ones(len(x)), x])
    slopes = np.r_[start.intercept, start.coefficients]
    ridge = np.r_[0, np.full(x.shape[1], UNPENALISED)]
    for _ in range(_NEWTON_STEPS):
        chance = expit(columns @ slopes)
        gradient = shards.sum((target - chance) @ columns) - ridge * slopes
        information = shards.sum(columns.T @ (columns * (chance * (1 - chance))[:, None]))
        step = np.linalg.solve(information + np.diag(ridge), gradient)
        slopes = slopes + step / max(1.0, np.abs(step).max())
        if step @ gradient < 1e-12:
            break
    return LogisticScore(float(slopes[0]), slopes[1:])


@process_settings()
def fit_classifier(
    classifier: Any, x: np.ndarray, treatment: np.ndarray, seed: int, sampling: Sampling
) -> tuple[ClassifierScore, np.ndarray]:
    """A fitted copy, and out-of-fold scores: a flexible model's own would echo the treatment."""
    if not (hasattr(classifier, "fit") and hasattr(classifier, "predict_proba")):
        raise InputError(
            f"propensity is a {type(classifier).__name__}, which has no predict_proba. Pass a "
            "scikit-learn classifier that gives probabilities, or give known scores to "
            "fit(propensity_score=...)."
        )
    template = clone(classifier)
    unseeded = [
        name
        for name, value in template.get_params().items()
        if name.endswith("random_state") and value is None
    ]
    template.set_params(**dict.fromkeys(unseeded, seed))
    order = shuffled_rows(x, treatment)
    x, labels = x[order], treatment[order].astype(int)
    weights = _weight_argument(template, sampling, order)

    def fit(rows: np.ndarray | slice) -> Any:
        own = {name: values[rows] for name, values in weights.items()}
        with config_context(enable_metadata_routing=False):
            return clone(template).fit(x[rows], labels[rows], **own)

    fitted = fit(slice(None))
    units = sampling.units(order)[order]
    n_folds = min(5, *(len(np.unique(units[labels == arm])) for arm in (0, 1)))
    if n_folds < 2:
        scores = fitted.predict_proba(x)
    else:
        scores = np.empty((len(x), 2))
        if sampling.clusters is None:
            folds = StratifiedKFold(n_folds, shuffle=True, random_state=seed).split(labels, labels)
        else:
            fold = turns_by_treatment(units, labels) % n_folds
            folds = ((fold != k, fold == k) for k in range(n_folds))
        for learn, judge in folds:
            scores[judge] = fit(learn).predict_proba(x[judge])
    scores = _inside_unit_interval(scores[:, 1])
    keys, row = np.unique(row_keys(x), return_inverse=True)
    held_out = logit(np.bincount(row, scores) / np.bincount(row))
    return ClassifierScore(fitted, keys, held_out), scores[order.argsort()]


def _weight_argument(
    classifier: Any, sampling: Sampling, order: np.ndarray
) -> dict[str, np.ndarray]:
    if sampling.weights is None:
        return {}
    name, last = classifier.steps[-1] if isinstance(classifier, Pipeline) else (None, classifier)
    if not has_fit_parameter(last, "sample_weight"):
        raise InputError(
            f"propensity is a {type(last).__name__}, which takes no sample_weight, so it cannot be "
            "combined with weights. Use a classifier that does, or the built-in model."
        )
    return {"sample_weight" if name is None else f"{name}__sample_weight": sampling.weights[order]}


def _inside_unit_interval(probability: np.ndarray) -> np.ndarray:
    return np.clip(probability.astype(float), _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY)
