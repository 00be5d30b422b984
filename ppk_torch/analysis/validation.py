"""Predicted effects beside outcomes that played no part in predicting them.

Leave-one-out effects will not do here. Among similar rows they differ mainly by which outcome
was left out, so ranking by them puts the rows with the lowest outcomes first.
"""

import itertools
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ppk_torch.analysis.doubly_robust import DoseEvidence, Evidence
from ppk_torch.analysis.estimates import Estimates
from ppk_torch.analysis.overlap import arms_fall_short
from ppk_torch.analysis.subjects import Subjects
from ppk_torch.data import Arms, Sampling, read_outcome
from ppk_torch.data.ordering import shuffled_rows
from ppk_torch.data.vectors import read_chances
from ppk_torch.errors import InputError

if TYPE_CHECKING:
    from ppk_torch.data import Sample
    from ppk_torch.presets.state import FittedState

MOST_ROWS = 20_000
FEWEST_IN_ARM, _MANY_CLUSTERS = 20, 400


@dataclass(frozen=True)
class Validation:
    """`effect` and `variance` (m,) are predictions at `rows`, m positions out of `n_rows`.

    `doubt` gives the posterior covariance of sums of their effects, from weights (m, q). It is
    there only if overlap is too poor for the doubly robust scores to show that doubt.
    An effect times `sign` is a benefit.
    """

    effect: np.ndarray
    variance: np.ndarray
    evidence: Evidence
    rows: np.ndarray
    n_rows: int
    doubt: Callable[[np.ndarray], np.ndarray] | None = None
    sign: float = 1.0

    def widened(self, estimates: Estimates, weights: np.ndarray) -> Estimates:
        """Estimates of sums of effects with these `weights`, allowing for the `doubt`."""
        return estimates if self.doubt is None else estimates.widened(self.doubt(weights))


class HalfFit(NamedTuple):
    state: "FittedState"
    learning: np.ndarray
    judging: np.ndarray


_splits: "weakref.WeakKeyDictionary[FittedState, Validation]" = weakref.WeakKeyDictionary()
_refits: "weakref.WeakKeyDictionary[FittedState, HalfFit]" = weakref.WeakKeyDictionary()


def half_fit(state: "FittedState", refit: Callable[["Sample"], "FittedState"]) -> HalfFit:
    """Refit on a random half of the training rows. Done once, for all views of a fit."""
    if (whole := state.whole or state) not in _refits:
        learning, judging = _halves(state.sample)
        _refits[whole] = HalfFit(refit(state.sample.take(learning)), learning, judging)
    return _refits[whole]


def split_validation(
    state: "FittedState", refit: Callable[["Sample"], "FittedState"]
) -> Validation:
    """Predict the other half from the `half_fit`. Done once."""
    if state not in _splits:
        half, _, judging = half_fit(state, refit)
        x, evidence = state.sample.x[judging], Evidence.leave_one_out(state).take(judging)
        effect, variance = half.effects(x, ends=state.ends)
        _splits[state] = Validation(
            effect, variance, evidence, judging, len(state.sample.y), doubt_at(state, x), state.sign
        )
    return _splits[state]


def held_out_validation(
    state: "FittedState",
    X: Any,
    y: Any,
    treatment: Any,
    propensity_score: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
) -> Validation:
    """Predict rows that the user kept out of the fit."""
    if X is None or y is None or treatment is None:
        raise InputError(
            "Held-out rows need X, y and treatment together. "
            "Pass all three, or none to judge a refit on half of the training rows."
        )
    rows = Subjects.read(state, X)
    y, t = read_observed(rows, y, treatment)
    side = state.sides(t)
    if min(sizes := [np.sum(side == arm) for arm in (1, 0)]) < 2:
        raise InputError(
            f"The held-out rows hold {sizes[0]} treated and {sizes[1]} control rows, "
            "but a comparison needs at least 2 of each. Hold out more rows."
        )
    rows.check_index(sample_weight, "sample_weight")
    rows.check_index(cluster, "cluster")
    sampling = Sampling.read(sample_weight, cluster, pd.RangeIndex(len(rows)))
    score, either = state.chances(rows.x, _known_scores(rows, propensity_score))
    effect, variance = rows.effects()
    before, after = state.outcomes_at(rows.x, np.array(state.ends)).T
    evidence = Evidence(y, side, score, before, after - before, sampling, either)
    if not state.sample.n_arms:
        evidence = DoseEvidence.of(evidence, state, rows.x, t, state.outcomes(rows.x, t))
    doubt = doubt_at(state, rows.x)
    return Validation(effect, variance, evidence, np.arange(len(y)), len(y), doubt, state.sign)


def _known_scores(rows: Subjects, given: Any) -> np.ndarray | None:
    arms = rows.state.sample.arms
    if given is None:
        return None
    if not isinstance(arms, Arms):
        raise InputError("propensity_score cannot be combined with a dose. Leave it out.")
    if len(arms.labels) > 2:
        return read_chances(given, arms.labels, pd.RangeIndex(len(rows)))
    score = rows.numbers(given, "propensity_score")
    if not ((score > 0) & (score < 1)).all():
        raise InputError("propensity_score must lie strictly between 0 and 1 in every row.")
    return score


def doubt_at(state: "FittedState", x: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
    if not arms_fall_short(state):
        return None
    # A strong reference would keep the state alive in `_splits`.
    held = weakref.proxy(state)
    return lambda weights: held.weighted_effects(x, weights)[1]


def read_observed(rows: Subjects, y: Any, treatment: Any) -> tuple[np.ndarray, np.ndarray]:
    """The outcome and the treatment of new rows, coded as in the fit."""
    rows.require_every_covariate("Judging a model on outcomes")
    rows.check_index(y, "y")
    rows.check_index(treatment, "treatment")
    t = rows.state.sample.arms.encode(treatment, len(rows))
    return read_outcome(y, len(rows)), np.asarray(t, dtype=float)


def _halves(sample: "Sample") -> tuple[np.ndarray, np.ndarray]:
    """Two disjoint random sets of rows, each with the sample's share of each arm."""
    t = sample.t if sample.n_arms else sample.exposed
    smaller_arm = int(np.bincount(t.astype(int)).min())
    if smaller_arm < FEWEST_IN_ARM:
        raise InputError(
            f"The smaller arm has {smaller_arm} rows, but learning on one half and judging on the "
            f"other needs {FEWEST_IN_ARM}. Pass held-out rows as X, y and treatment."
        )
    shuffled = shuffled_rows(sample.x, t, sample.y)
    stride = -(-len(t) // (2 * MOST_ROWS)) * 2
    if sample.sampling.clusters is None:
        by_arm = shuffled[np.argsort(t[shuffled], kind="stable")]
        return by_arm[::stride], by_arm[1::stride]
    units = sample.sampling.units(shuffled)
    ranks = (np.bincount(units, t) / np.bincount(units)).argsort(kind="stable").argsort()
    # A few large clusters are all used, and thinned instead.
    stride = min(stride, 2 * (1 + len(ranks) // _MANY_CLUSTERS))
    learning, judging = (shuffled[ranks[units[shuffled]] % stride == k][:MOST_ROWS] for k in (0, 1))
    for half, arm in itertools.product((learning, judging), np.unique(t)):
        if len(np.unique(units[half][t[half] == arm])) < 2:
            raise InputError(
                "Learning on half of the clusters and judging on the others needs each arm in 2 "
                "clusters of each half. Pass held-out rows as X, y and treatment."
            )
    return learning, judging
