"""Whether treated and control rows resemble each other enough to be compared."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import logit
from scipy.stats import rankdata

from ppk_torch.analysis.doubly_robust import CLIP
from ppk_torch.data.ordering import spread
from ppk_torch.data.wording import listing
from ppk_torch.errors import OverlapWarning
from ppk_torch.runtime.warning import warn
from ppk_torch.treatments.doses import DoseModel

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

EXTREME = 0.05
# Overlap is poor when more than this share of rows has a score within this distance of 0 or 1.
TOLERATED_SHARES = {EXTREME: 0.10, CLIP: 0.02}
LEAST_REACH, UNUSUAL_SHARE = 0.9, 0.1
_UNUSUAL_ODDS = 3.0
ARMS = ("control", "treated")


def inverse_propensity_weights(state: "FittedState") -> np.ndarray:
    """Times the sampling weights, and 0 in an arm that is not compared."""
    score, side = np.clip(state.propensities, CLIP, 1 - CLIP), state.side
    either: np.ndarray | float = 1.0
    if state.sample.n_arms > 2:
        either = np.maximum(state.chances(state.sample.x, state.scores)[1], CLIP)
    return state.sample.weights * (side >= 0) / either / np.where(side == 1, score, 1 - score)


def overlap(state: "FittedState") -> pd.DataFrame:
    weights, records, shards = inverse_propensity_weights(state), [], state.sample.shards
    for arm in (0, 1):
        member = state.side == arm
        scores, own = state.propensities[member], weights[member]
        least, most = shards.ends(scores)
        records.append(
            {
                "n_rows": shards.count(scores),
                "effective_rows": shards.sum(own.sum()) ** 2 / shards.sum(own @ own),
                "min_score": least,
                "median_score": shards.quantile(scores, 0.5),
                "max_score": most,
                "share_extreme": shards.mean(_beyond(scores, EXTREME)),
            }
        )
    return pd.DataFrame(records, index=pd.Index(ARMS, name="arm"))


def overlap_problem(state: "FittedState") -> str | None:
    """What is wrong with the overlap, in words, or None."""
    if state.has_several_effects:
        return next(filter(None, map(overlap_problem, state.against_control)), None)
    if not state.sample.n_arms:
        return unusual_doses(state, state.sample.x, state.ends)
    scores, what, shards = state.propensities, "treatment", state.sample.shards
    if state.sample.n_arms > 2:
        what = f"{state.arms.treated!r} rather than {state.arms.control!r}"
    # A small arm makes every score extreme. The arms are alike all the same if the scores are.
    unusual = np.abs(logit(scores) - logit(shards.mean(scores))) > np.log(_UNUSUAL_ODDS)
    for limit, tolerated in TOLERATED_SHARES.items():
        extreme = _beyond(scores, limit) & unusual
        if (share := shards.mean(extreme)) > tolerated:
            return (
                f"Overlap is poor: {shards.sum(extreme.sum()):,} rows ({share:.0%}) have a "
                f"chance of {what} below {limit:.0%} or above {1 - limit:.0%}, so few rows in the "
                f"other arm resemble them and their effects are extrapolated.{_culprit(state)}"
            )
    return None


def arms_fall_short(state: "FittedState") -> bool:
    """Whether overlap is so poor that one arm, even weighted, stands for under 90% of the rows.

    The doubly robust correction cannot reach the other rows, so its variance leaves out how
    uncertain their effects are. With separated arms it would be close to zero.
    """
    if not state.sample.n_arms:
        return overlap_problem(state) is not None
    totals = state.sample.shards.bincount(state.side == 1, inverse_propensity_weights(state), 2)
    return totals.min() < LEAST_REACH * state.sample.n_rows and overlap_problem(state) is not None


def warn_about_overlap(state: "FittedState") -> None:
    """Give an `OverlapWarning` if many propensity scores are close to 0 or 1."""
    if not state.sample.n_arms:
        warn_about_doses(state, state.sample.x, state.ends)
    elif problem := overlap_problem(state):
        warn(
            f"{problem} Report average_effect(target='overlap'), or keep only the kinds of row "
            "that occur in both arms. Leave out any covariate that the treatment itself changed.",
            OverlapWarning,
        )


def unusual_doses(state: "FittedState", x: np.ndarray, doses: Iterable[Any]) -> str | None:
    """In words, which of the doses many of the rows could not have had. Each may vary by row."""
    model, found, worst = state.input_map.treatments, [], 0.0
    shards = state.sample.shards
    if not isinstance(model, DoseModel) or not shards.count(x):
        return None
    index = state.index(x)
    for dose in doses:
        if (share := shards.mean(unusual := model.is_unusual(index, dose))) > UNUSUAL_SHARE:
            first = shards.joined(np.broadcast_to(dose, len(x))[unusual][:1])[0]
            found.append(state.sample.arms.label(first))
            worst = max(worst, share)
    if not found:
        return None
    return (
        f"For {'up to ' * (len(found) > 1)}{worst:.0%} of the rows, no rows of their kind got a "
        f"dose such as {listing(found)}, so the response there is extrapolated."
    )


def warn_about_doses(state: "FittedState", x: np.ndarray, doses: Iterable[Any]) -> None:
    if problem := unusual_doses(state, x, doses):
        warn(f"{problem} Ask about doses that such rows do get.", OverlapWarning)


def _beyond(scores: np.ndarray, limit: float) -> np.ndarray:
    return (scores < limit) | (scores > 1 - limit)


def _culprit(state: "FittedState") -> str:
    """A sentence on the covariate that best tells the arms apart, if one clearly does."""
    some = spread(state.sample.x, 20_000, state.sample.t, shards=state.sample.shards)
    x, side = some(state.sample.x), some(state.side)
    x, treated = x[side >= 0], side[side >= 0] == 1
    if treated.all() or not treated.any():
        return ""
    ranks = rankdata(x, axis=0)
    # The gap in mean rank is the area under the ROC curve, less a half.
    gap = np.abs(ranks[treated].mean(axis=0) - ranks[~treated].mean(axis=0)) / len(x)
    best = int(gap.argmax())
    chance = np.sqrt((1 / treated.sum() + 1 / (~treated).sum()) / 12)
    name = state.sample.encoder.sources[best]
    return f" The arms differ most in {name!r}." if gap[best] > 4 * chance else ""
