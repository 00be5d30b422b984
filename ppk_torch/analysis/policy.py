"""Treating the rows whose effect probably exceeds a cost, and what that is worth."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ppk_torch.analysis.doubly_robust import CLIP
from ppk_torch.analysis.estimates import Estimates, sandwich
from ppk_torch.analysis.subjects import Subjects
from ppk_torch.analysis.validation import Validation
from ppk_torch.data import Sampling
from ppk_torch.errors import InputError

COMPARISONS = pd.Index(
    ["rule vs nobody", "everybody vs nobody", "rule vs everybody"], name="comparison"
)


def probability_above(effect: np.ndarray, variance: np.ndarray, cost: np.ndarray) -> np.ndarray:
    return ndtr((effect - cost) / np.sqrt(np.maximum(variance, np.finfo(float).tiny)))


def observed_value(
    validation: Validation,
    cost: np.ndarray,
    min_probability: float = 0.5,
    alpha: float = 0.05,
    clip: float = CLIP,
) -> pd.DataFrame:
    """The net gain for each row of the population, from doubly robust scores."""
    cost, sign, evidence = cost[validation.rows], validation.sign, validation.evidence
    changes = _changes(sign * validation.effect, validation.variance, cost, min_probability)
    gains = changes * (sign * evidence.scores("all", clip).signal - cost)[:, None]
    shares = evidence.weights / len(gains)
    estimates = validation.widened(mean_gains(gains, evidence.sampling), changes * shares[:, None])
    return value_table(estimates, shares @ changes[:, 0], alpha)


def mean_gains(gains: np.ndarray, sampling: Sampling) -> Estimates:
    """From each row's score in each of the comparisons, (n, 3)."""
    n = len(gains)
    shares = sampling.row_weights(n) / n
    influence = shares[:, None] * (gains - shares @ gains) * np.sqrt(n / (n - 1))
    return Estimates(COMPARISONS, shares @ gains, *sandwich(influence, sampling))


def posterior_value(
    rows: Subjects, cost: np.ndarray, min_probability: float = 0.5, alpha: float = 0.05
) -> pd.DataFrame:
    """The net gain for each of these rows, as the model expects it."""
    (effect, variance), sign = rows.effects(), rows.state.sign
    changes = _changes(sign * effect, variance, cost, min_probability)
    mean, covariance = rows.state.weighted_effects(rows.x, changes / len(rows))
    estimates = Estimates(COMPARISONS, sign * mean - cost @ changes / len(rows), covariance)
    return value_table(estimates, changes[:, 0].mean(), alpha)


def _changes(
    effect: np.ndarray, variance: np.ndarray, cost: np.ndarray, min_probability: float
) -> np.ndarray:
    """(n, 3): each comparison's change in a row's treatment."""
    if not isinstance(min_probability, Real) or not 0 < min_probability < 1:
        raise InputError(
            f"min_probability is {min_probability!r}, but it must lie between 0 and 1. "
            "0.5 treats each row whose expected effect exceeds the cost."
        )
    treat = (probability_above(effect, variance, cost) > min_probability).astype(float)
    return np.column_stack([treat, np.ones_like(treat), treat - 1])


def value_table(estimates: Estimates, share: float, alpha: float) -> pd.DataFrame:
    return estimates.table(alpha).assign(share_treated=[share, 1.0, share])
