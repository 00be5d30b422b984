"""Whether treated and control rows resemble each other enough to be compared."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import logit
from scipy.stats import rankdata

from ppk_torch.analysis.doubly_robust import CLIP
from ppk_torch.data.ordering import spread_rows
from ppk_torch.errors import OverlapWarning
from ppk_torch.runtime.warning import warn

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

EXTREME = 0.05
# Overlap is poor when more than this share of rows has a score within this distance of 0 or 1.
TOLERATED_SHARES = {EXTREME: 0.10, CLIP: 0.02}
LEAST_REACH = 0.9
_UNUSUAL_ODDS = 3.0
ARMS = ("control", "treated")


def inverse_propensity_weights(state: "FittedState") -> np.ndarray:
    score = np.clip(state.scores, CLIP, 1 - CLIP)
    return 1 / np.where(state.sample.t == 1, score, 1 - score)


def overlap(state: "FittedState") -> pd.DataFrame:
    weights, records = inverse_propensity_weights(state), []
    for arm in (0, 1):
        member = state.sample.t == arm
        scores = state.scores[member]
        records.append(
            {
                "n_rows": len(scores),
                "effective_rows": weights[member].sum() ** 2 / (weights[member] ** 2).sum(),
                "min_score": scores.min(),
                "median_score": np.median(scores),
                "max_score": scores.max(),
                "share_extreme": _beyond(scores, EXTREME).mean(),
            }
        )
    return pd.DataFrame(records, index=pd.Index(ARMS, name="arm"))


def overlap_problem(state: "FittedState") -> str | None:
    """What is wrong with the overlap, in words, or None."""
    # A small arm makes every score extreme. The arms are alike all the same if the scores are.
    unusual = np.abs(logit(state.scores) - logit(state.scores.mean())) > np.log(_UNUSUAL_ODDS)
    for limit, tolerated in TOLERATED_SHARES.items():
        extreme = _beyond(state.scores, limit) & unusual
        if extreme.mean() > tolerated:
            return (
                f"Overlap is poor: {extreme.sum():,} rows ({extreme.mean():.0%}) have a chance of "
                f"treatment below {limit:.0%} or above {1 - limit:.0%}, so few rows in the other "
                f"arm resemble them and their effects are extrapolated.{_culprit(state)}"
            )
    return None


def arms_fall_short(state: "FittedState") -> bool:
    """Whether overlap is so poor that one arm, even weighted, stands for under 90% of the rows.

    The doubly robust correction cannot reach the other rows, so its variance leaves out how
    uncertain their effects are. With separated arms it would be close to zero.
    """
    totals = np.bincount(state.sample.t.astype(int), inverse_propensity_weights(state))
    return totals.min() < LEAST_REACH * len(state.scores) and overlap_problem(state) is not None


def warn_about_overlap(state: "FittedState") -> None:
    """Give an `OverlapWarning` if many propensity scores are close to 0 or 1."""
    if problem := overlap_problem(state):
        warn(
            f"{problem} Report average_effect(target='overlap'), or keep only the kinds of row "
            "that occur in both arms. Leave out any covariate that the treatment itself changed.",
            OverlapWarning,
        )


def _beyond(scores: np.ndarray, limit: float) -> np.ndarray:
    return (scores < limit) | (scores > 1 - limit)


def _culprit(state: "FittedState") -> str:
    """A sentence on the covariate that best tells the arms apart, if one clearly does."""
    rows = spread_rows(state.sample.x, 20_000, state.sample.t)
    x, treated = state.sample.x[rows], state.sample.t[rows] == 1
    if treated.all() or not treated.any():
        return ""
    ranks = rankdata(x, axis=0)
    # The gap in mean rank is the area under the ROC curve, less a half.
    gap = np.abs(ranks[treated].mean(axis=0) - ranks[~treated].mean(axis=0)) / len(x)
    best = int(gap.argmax())
    chance = np.sqrt((1 / treated.sum() + 1 / (~treated).sum()) / 12)
    name = state.sample.encoder.sources[best]
    return f" The arms differ most in {name!r}." if gap[best] > 4 * chance else ""
