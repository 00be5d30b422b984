"""How strong a confounder each measured covariate is, as a yardstick for a hidden one.

Nothing is fitted again. The model's predicted outcomes and chances are regressed on a curve in
each covariate, and a covariate's own part is what that regression loses without it.
"""

import weakref
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ppk_torch.analysis.doubly_robust import CLIP, DoseEvidence, Evidence, check_target
from ppk_torch.data.ordering import shuffled_rows

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

SHARES = ["outcome_share", "treatment_share"]
_MOST_ROWS, _MOST_TERMS, _ROWS_PER_TERM = 10_000, 600, 10
_KNOTS, _RIDGE, _SHUFFLES = (0.1, 0.35, 0.65, 0.9), 1e-6, 16
_LARGEST_SHARES = (1.0, 0.99)

_found: "weakref.WeakKeyDictionary[FittedState, dict[tuple[str, float], pd.DataFrame]]" = (
    weakref.WeakKeyDictionary()
)


def strongest_covariate(state: "FittedState", target: str = "all", clip: float = CLIP) -> str:
    """The one whose hidden twin could bias the average most. Of several arms, pass one's view."""
    outcome, treatment = (shares := covariate_strengths(state, target, clip)).to_numpy().T
    # In a trial no covariate moves the treatment, and the outcome decides.
    return str(shares.index[np.argmax(outcome * (treatment / (1 - treatment) + 1e-12))])


def covariate_strengths(
    state: "FittedState", target: str = "all", clip: float = CLIP
) -> pd.DataFrame:
    """For each covariate, the relative rise in σ² without it, and in ν² with it. Done once."""
    check_target(target, dose=not state.sample.n_arms)
    state = state.sampled
    kept = _found.setdefault(state, {})
    if (target, clip) not in kept:
        kept[target, clip] = _measure(state, Evidence.leave_one_out(state), target, clip)
    return kept[target, clip]


def _measure(state: "FittedState", evidence: Evidence, target: str, clip: float) -> pd.DataFrame:
    sample = state.sample
    noise = np.average(evidence.residual**2, weights=evidence.weights)
    rows = shuffled_rows(sample.x, sample.t, sample.y)
    rows = rows[sample.weights[rows] > 0][:_MOST_ROWS]
    some, owners = evidence.take(rows), pd.factorize(np.array(sample.encoder.sources))
    terms, blocks = _curves(sample.x[rows], sample.encoder.continuous, owners[0])
    weights = some.weights / len(rows)
    if isinstance(some, DoseEvidence):
        doses = (sample.t[rows] - sample.t.mean()) / sample.t.std()
        beside = np.column_stack([terms, _curves(doses[:, None], np.r_[True], np.r_[0])[0][:, 1:]])
        outcome = _explained(beside, blocks, some.own_outcome, weights)
        root = np.sqrt(weights)
        left = root * doses - root * (
            terms @ np.linalg.lstsq(root[:, None] * terms, root * doses)[0]
        )
        treatment = _explained(terms, blocks, doses, weights) / max(left @ left, 1e-12)
    else:
        chances = np.column_stack([1 - some.propensity, some.propensity])
        chances = (chances * np.reshape(some.either, (-1, 1))).clip(1e-9, 1 - 1e-9)
        outcome = _explained(terms, blocks, some.control_outcome, weights * chances[:, 0])
        treated = some.control_outcome + some.effect
        outcome += _explained(terms, blocks, treated, weights * chances[:, 1])
        logits = logit(chances)
        parts = _own_parts(terms, blocks, logits, weights)
        treatment = np.array([_weight_gain(logits, own, weights, target, clip) for own in parts])
    shares = np.column_stack([outcome / (noise or 1), treatment]).clip(0, _LARGEST_SHARES)
    return pd.DataFrame(shares, pd.Index(owners[1], name="benchmark"), SHARES)


def _curves(
    x: np.ndarray, continuous: np.ndarray, owners: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """A constant, the columns and, if there is room, bends in them; and each covariate's terms."""
    terms, owned = [np.ones((len(x), 1)), x], [np.r_[-1], owners]
    room = min(_MOST_TERMS, len(x) // _ROWS_PER_TERM) - x.shape[1]
    if continuous.any() and room >= len(_KNOTS) * continuous.sum():
        for knots in np.quantile(x[:, continuous], _KNOTS, axis=0):
            terms.append((x[:, continuous] - knots).clip(0))
            owned.append(owners[continuous])
    places = np.concatenate(owned)
    return np.hstack(terms), [np.flatnonzero(places == j) for j in range(owners.max() + 1)]


def _own_parts(
    terms: np.ndarray, blocks: list[np.ndarray], values: np.ndarray, weights: np.ndarray
) -> Iterator[np.ndarray]:
    """For each block of terms, the fit of ``values`` with it minus the fit without it."""
    weighted = terms.T * (weights / weights.sum())
    inverse = np.linalg.inv(weighted @ terms + _RIDGE * np.eye(terms.shape[1]))
    slopes = inverse @ (weighted @ (values - np.average(values, axis=0, weights=weights)))
    for own in blocks:
        yield terms @ (inverse[:, own] @ np.linalg.solve(inverse[np.ix_(own, own)], slopes[own]))


def _explained(
    terms: np.ndarray, blocks: list[np.ndarray], values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    return np.array([weights @ own**2 for own in _own_parts(terms, blocks, values, weights)])


def _weight_gain(
    logits: np.ndarray, own: np.ndarray, weights: np.ndarray, target: str, clip: float
) -> float:
    """The relative rise in ν² from knowing the part ``own`` of the two arms' ``logits`` (n, 2).

    Without it, a row's chances are their average over the parts of other rows.
    """
    places = (np.arange(len(own)) + np.arange(_SHUFFLES)[:, None]) % len(own)
    known, counts = expit(logits - own + own[places]), weights[places]  # (shuffles, n, ...)
    counts = counts / counts.sum(0)
    unknown = (counts[..., None] * known).sum(0)

    def nu2(chances: np.ndarray, shares: np.ndarray) -> float:
        control, treated = np.moveaxis(chances, -1, 0)
        tilt = {
            "all": np.ones_like(control),
            "treated": treated,
            "control": control,
            "overlap": treated * control / (treated + control),
        }[target]
        floor = 0 if target == "overlap" else clip
        squares = tilt**2 * (1 / np.maximum(control, floor) + 1 / np.maximum(treated, floor))
        return np.sum(shares * squares) / np.sum(shares * tilt) ** 2

    gain = nu2(known, counts * weights) / nu2(unknown, weights) - 1
    # An average over a few rows keeps a share of their variation.
    return gain / (1 - weights @ (counts**2).sum(0))
