"""The targeting curve (TOC) and its area (RATE), after Yadlowsky and others (2025).

At a share q, the curve is the average effect among the q of rows with the highest priority, minus
the average effect among all. Tied rows share their places equally.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm, rankdata

from ppk_torch.analysis.doubly_robust import CLIP
from ppk_torch.analysis.estimates import Estimates, covariance_of
from ppk_torch.analysis.validation import Validation
from ppk_torch.errors import InputError

SHARES = np.arange(1, 21) / 20


def targeting_curve(
    validation: Validation, shares: Any = None, alpha: float = 0.05, clip: float = CLIP
) -> pd.DataFrame:
    shares = SHARES if shares is None else np.atleast_1d(np.asarray(shares, dtype=float))
    if shares.ndim != 1 or not len(shares) or not ((shares > 0) & (shares <= 1)).all():
        raise InputError("shares must be numbers above 0 and at most 1, such as [0.1, 0.5].")
    n = len(validation.effect)
    chosen = np.clip(n * shares - np.arange(n)[:, None], 0, 1)
    index = pd.Index(shares, name="share_treated")
    return _estimates(validation, chosen / shares - 1, index, clip).band(alpha)


def targeting_area(validation: Validation, alpha: float = 0.05, clip: float = CLIP) -> pd.DataFrame:
    """The mean of the curve over every number of rows treated, plain and weighted by the share."""
    treated = np.arange(len(validation.effect), 0, -1)
    # The row in place k is part of the curve at k, k + 1, ..., n rows treated.
    by_place = np.column_stack([np.cumsum(1 / treated)[::-1], treated / len(treated)])
    index = pd.Index(["autoc", "qini"], name="area")
    table = _estimates(validation, by_place - by_place.mean(axis=0), index, clip).table(alpha)
    return table.assign(p_value=norm.sf((table["estimate"] / table["std_error"]).fillna(0)))


def _estimates(
    validation: Validation, by_place: np.ndarray, index: pd.Index, clip: float
) -> Estimates:
    """The mean of the scores under (n, q) weights that follow a row's place, and average zero.

    A sample with more rows of high priority moves the others down, which offsets much of the
    gain. So with m the expected score at each place, the influence of the row in place k is

        weight(k) × (score − m(k)) + Σ_{j ≤ k} weight(j) × (m(j) − m(j − 1))

    m is taken as a line in the priority. What that misses only adds to the variance.
    """
    priority, scores = validation.effect, validation.evidence.scores("all", clip).signal
    ahead, through = (rankdata(-priority, method=end).astype(int) for end in ("min", "max"))
    running = np.vstack([np.zeros(by_place.shape[1]), by_place.cumsum(axis=0)])
    weights = np.round((running[through] - running[ahead - 1]) / (through - ahead + 1)[:, None], 12)
    priority, scores = priority - priority.mean(), scores - scores.mean()
    expected = priority * (priority @ scores) / (priority @ priority or 1)
    falls = np.diff(expected[np.argsort(-priority)], prepend=expected[priority.argmax()])
    influence = weights * (scores - expected)[:, None]
    influence += (by_place * falls[:, None]).cumsum(axis=0)[ahead - 1]
    covariance = covariance_of((influence - influence.mean(axis=0)) / len(scores))
    found = Estimates(index, scores @ weights / len(scores), covariance)
    return validation.widened(found, weights / len(scores))
