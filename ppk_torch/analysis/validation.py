"""Predicted effects beside outcomes that played no part in predicting them.

Leave-one-out effects will not do here. Among similar rows they differ mainly by which outcome
was left out, so ranking by them puts the rows with the lowest outcomes first.
"""

import dataclasses
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ppk_torch.analysis.doubly_robust import Evidence
from ppk_torch.analysis.estimates import Estimates
from ppk_torch.analysis.overlap import arms_fall_short
from ppk_torch.analysis.subjects import Subjects
from ppk_torch.data import read_outcome
from ppk_torch.data.ordering import shuffled_rows
from ppk_torch.errors import InputError

if TYPE_CHECKING:
    from ppk_torch.data import Sample
    from ppk_torch.presets.state import FittedState

MOST_ROWS = 20_000
FEWEST_IN_ARM = 20


@dataclass(frozen=True)
class Validation:
    """`effect` and `variance` (m,) are predictions at `rows`, m positions out of `n_rows`.

    `doubt` gives the posterior covariance of sums of their effects, from weights (m, q). It is
    there only if overlap is too poor for the doubly robust scores to show that doubt.
    """

    effect: np.ndarray
    variance: np.ndarray
    evidence: Evidence
    rows: np.ndarray
    n_rows: int
    doubt: Callable[[np.ndarray], np.ndarray] | None = None

    def widened(self, estimates: Estimates, weights: np.ndarray) -> Estimates:
        """Estimates of sums of effects with these `weights`, allowing for the `doubt`."""
        return estimates if self.doubt is None else estimates.widened(self.doubt(weights))


_splits: "weakref.WeakKeyDictionary[FittedState, Validation]" = weakref.WeakKeyDictionary()


def split_validation(
    state: "FittedState", refit: Callable[["Sample"], "FittedState"]
) -> Validation:
    """Refit on a random half of the training rows, and predict the other half. Done once."""
    if state not in _splits:
        sample = state.sample
        learning, judging = _halves(sample)
        effect, variance = refit(_take(sample, learning)).effects(sample.x[judging])
        evidence = Evidence.leave_one_out(state).take(judging)
        _splits[state] = Validation(
            effect, variance, evidence, judging, len(sample.y), _doubt(state, sample.x[judging])
        )
    return _splits[state]


def held_out_validation(
    state: "FittedState", X: Any, y: Any, treatment: Any, propensity_score: Any = None
) -> Validation:
    """Predict rows that the user kept out of the fit."""
    if X is None or y is None or treatment is None:
        raise InputError(
            "Held-out rows need X, y and treatment together. "
            "Pass all three, or none to judge a refit on half of the training rows."
        )
    rows = Subjects.read(state, X)
    y, t = read_observed(rows, y, treatment)
    if min(t.sum(), (1 - t).sum()) < 2:
        raise InputError(
            f"The held-out rows hold {t.sum():.0f} treated and {(1 - t).sum():.0f} control rows, "
            "but a comparison needs at least 2 of each. Hold out more rows."
        )
    if propensity_score is None:
        score = state.propensity_score(rows.x)
    else:
        score = rows.numbers(propensity_score, "propensity_score")
        if not ((score > 0) & (score < 1)).all():
            raise InputError("propensity_score must lie strictly between 0 and 1 in every row.")
    effect, variance = rows.effects()
    evidence = Evidence(y, t, score, state.outcomes(rows.x, np.zeros(len(rows))), effect)
    return Validation(
        effect, variance, evidence, np.arange(len(rows)), len(rows), _doubt(state, rows.x)
    )


def _doubt(state: "FittedState", x: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
    if not arms_fall_short(state):
        return None
    # A strong reference would keep the state alive in `_splits`.
    held = weakref.proxy(state)
    return lambda weights: held.weighted_effects(x, weights)[1]


def read_observed(rows: Subjects, y: Any, treatment: Any) -> tuple[np.ndarray, np.ndarray]:
    """The outcome and the 0/1 treatment of new rows, coded as in the fit."""
    rows.check_index(y, "y")
    rows.check_index(treatment, "treatment")
    t = rows.state.sample.arms.encode(treatment, len(rows))
    return read_outcome(y, len(rows)), np.asarray(t, dtype=float)


def _halves(sample: "Sample") -> tuple[np.ndarray, np.ndarray]:
    """Two disjoint random sets of rows, each with the sample's share of treated rows."""
    t = sample.t
    smaller_arm = int(min(t.sum(), len(t) - t.sum()))
    if smaller_arm < FEWEST_IN_ARM:
        raise InputError(
            f"The smaller arm has {smaller_arm} rows, but learning on one half and judging on the "
            f"other needs {FEWEST_IN_ARM}. Pass held-out rows as X, y and treatment."
        )
    shuffled = shuffled_rows(sample.x, t, sample.y)
    by_arm = shuffled[np.argsort(t[shuffled], kind="stable")]
    stride = -(-len(t) // (2 * MOST_ROWS)) * 2
    return by_arm[::stride], by_arm[1::stride]


def _take(sample: "Sample", rows: np.ndarray) -> "Sample":
    return dataclasses.replace(
        sample,
        x=sample.x[rows],
        y=sample.y[rows],
        t=sample.t[rows],
        table=sample.table.iloc[rows].reset_index(drop=True),
        known_score=None if sample.known_score is None else sample.known_score[rows],
    )
