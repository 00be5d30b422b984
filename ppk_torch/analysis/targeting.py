"""The targeting curve (TOC) and its area (RATE), after Yadlowsky and others (2025).

At a share q, the curve is the average effect among the q of rows with the highest priority, minus
the average effect among all. Tied rows share their places equally.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm, rankdata

from ppk_torch.analysis.estimates import Estimates, covariance_of
from ppk_torch.errors import InputError

SHARES = np.arange(1, 21) / 20


def targeting_curve(
    priority: np.ndarray, scores: np.ndarray, shares: Any = None, alpha: float = 0.05
) -> pd.DataFrame:
    shares = SHARES if shares is None else np.atleast_1d(np.asarray(shares, dtype=float))
    if shares.ndim != 1 or not len(shares) or not ((shares > 0) & (shares <= 1)).all():
        raise InputError("shares must be numbers above 0 and at most 1, such as [0.1, 0.5].")
    ahead, through = _places(priority)
    chosen = np.clip((len(scores) * shares - ahead[:, None]) / (through - ahead)[:, None], 0, 1)
    index = pd.Index(shares, name="share_treated")
    return _weighted_means(chosen / shares - 1, scores, index).band(alpha)


def targeting_area(priority: np.ndarray, scores: np.ndarray, alpha: float = 0.05) -> pd.DataFrame:
    """The mean of the curve over every number of rows treated, plain and weighted by the share."""
    n = len(scores)
    treated = np.arange(1, n + 1)
    # The row in place k is part of the curve at k, k + 1, ..., n rows treated.
    by_place = np.column_stack([np.cumsum(1 / treated[::-1])[::-1], treated[::-1] / n])
    running = np.vstack([np.zeros(2), np.cumsum(by_place - by_place.mean(axis=0), axis=0)])
    ahead, through = _places(priority)
    weights = (running[through] - running[ahead]) / (through - ahead)[:, None]
    table = _weighted_means(weights, scores, pd.Index(["autoc", "qini"], name="area")).table(alpha)
    return table.assign(p_value=norm.sf((table["estimate"] / table["std_error"]).fillna(0)))


def _places(priority: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many rows are strictly ahead of each row, and how many are ahead or level."""
    ahead, through = rankdata(-priority, method="min") - 1, rankdata(-priority, method="max")
    return ahead.astype(int), through.astype(int)


def _weighted_means(weights: np.ndarray, scores: np.ndarray, index: pd.Index) -> Estimates:
    """The mean of the scores under each column of (n, q) weights that average zero."""
    terms = np.round(weights, 12) * (scores - scores.mean())[:, None]
    influence = (terms - terms.mean(axis=0)) / len(scores)
    return Estimates(index, terms.mean(axis=0), covariance_of(influence))
