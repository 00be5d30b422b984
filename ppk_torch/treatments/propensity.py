"""Models of the propensity score. Each maps covariates to a logit."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning
from scipy.special import logit
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_predict

from ppk_torch.data.ordering import row_keys, shuffled_rows
from ppk_torch.errors import InputError
from ppk_torch.runtime.warning import process_settings

# Weak enough to leave an ordinary fit unchanged, and still finite under separation.
UNPENALISED = 1e-4
_SMALLEST_PROBABILITY = 1e-9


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


def fit_logistic(x: np.ndarray, target: np.ndarray, penalty: float = UNPENALISED) -> LogisticScore:
    """Ridge logistic regression on a 0/1 treatment, or on known scores as soft labels."""
    if np.ptp(target) < 1e-12:
        return LogisticScore(float(logit(target.mean())), np.zeros(x.shape[1]))
    labels, weights = target, None
    if not np.isin(target, (0, 1)).all():
        x, labels = np.vstack([x, x]), np.repeat([1.0, 0.0], len(x))
        weights = np.concatenate([target, 1 - target])
    model = LogisticRegression(C=1 / penalty, solver="newton-cholesky", tol=1e-9, max_iter=50)
    with process_settings(), warnings.catch_warnings():
        # Only separated arms trouble Newton's method here, and the overlap check reports those.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", LinAlgWarning)
        model.fit(x, labels, sample_weight=weights)
    return LogisticScore(float(model.intercept_[0]), model.coef_[0])


@process_settings()
def fit_classifier(
    classifier: Any, x: np.ndarray, treatment: np.ndarray, seed: int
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
    fitted = clone(template).fit(x, labels)
    n_folds = min(5, np.bincount(labels).min())
    if n_folds < 2:
        scores = fitted.predict_proba(x)
    else:
        folds = StratifiedKFold(n_folds, shuffle=True, random_state=seed)
        scores = cross_val_predict(template, x, labels, cv=folds, method="predict_proba")
    scores = _inside_unit_interval(scores[:, 1])
    keys, row = np.unique(row_keys(x), return_inverse=True)
    held_out = logit(np.bincount(row, scores) / np.bincount(row))
    return ClassifierScore(fitted, keys, held_out), scores[order.argsort()]


def _inside_unit_interval(probability: np.ndarray) -> np.ndarray:
    return np.clip(probability.astype(float), _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY)
