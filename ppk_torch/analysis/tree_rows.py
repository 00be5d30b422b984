"""Which rows choose a rule, by what gains, and which other rows judge it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppk_torch.analysis.averages import group_means
from ppk_torch.analysis.columns import Groups
from ppk_torch.analysis.doubly_robust import Evidence, Scores
from ppk_torch.analysis.estimates import Estimates
from ppk_torch.analysis.policy import mean_gains, value_table
from ppk_torch.analysis.subjects import Subjects
from ppk_torch.analysis.validation import MOST_ROWS, doubt_at, half_fit, held_out_validation
from ppk_torch.data.ordering import shuffled_rows

if TYPE_CHECKING:
    from ppk_torch.data import Sample
    from ppk_torch.presets.state import FittedState

# A refit sees at most MOST_ROWS. Beyond this, half of the rows' own scores say more than it does.
MANY_ROWS = 100_000


@dataclass(frozen=True)
class Choosers:
    """The `effects` (J, m) of J treatments at some training `rows` (m,)."""

    rows: np.ndarray
    effects: np.ndarray


@dataclass(frozen=True)
class Judges:
    """Rows whose outcomes did not choose the rule. The lists have an entry for each treatment."""

    table: pd.DataFrame
    evidence: list[Evidence]
    scores: list[Scores]
    doubts: list[Callable[[np.ndarray], np.ndarray] | None]

    def value(
        self, arms: np.ndarray, single: int, costs: np.ndarray, sign: float, alpha: float
    ) -> pd.DataFrame:
        """Of giving these rows their ``arms``, and of giving them all the ``single`` arm."""
        shares, gains, doubt = self.evidence[0].weights / len(arms), [], np.zeros((3, 3))
        for j, (scores, cost) in enumerate(zip(self.scores, costs, strict=True)):
            rule, everybody = 1.0 * (arms == j + 1), np.full(len(arms), 1.0 * (single == j + 1))
            changes = np.column_stack([rule, everybody, rule - everybody])
            gains.append(changes * (sign * scores.signal - cost)[:, None])
            if own := self.doubts[j]:
                doubt += np.nan_to_num(own(changes * shares[:, None]))
        found = mean_gains(np.sum(gains, axis=0), self.evidence[0].sampling)
        return value_table(found.widened(doubt), shares @ (arms > 0), alpha)

    def effects(self, leaves: Groups, treatment: int) -> Estimates:
        """In each leaf, and NaN where an arm has too few rows to tell."""
        evidence, weights = self.evidence[treatment], self.evidence[treatment].weights
        found = group_means(self.scores[treatment], leaves, weights, evidence.sampling)
        if doubt := self.doubts[treatment]:
            shares = leaves.indicators() * weights[:, None] / leaves.totals(weights).clip(1e-300)
            found = found.widened(doubt(shares))
        counts = [leaves.totals((weights > 0) & (evidence.t == arm)) for arm in (0, 1)]
        known = np.where(np.minimum(*counts) < 2, np.nan, 1)
        return replace(found, mean=found.mean * known, covariance=found.covariance * known)


def treatments(state: "FittedState") -> list["FittedState"]:
    return state.against_control if state.has_several_effects else [state]


def divide(
    state: "FittedState",
    refit: Callable[["Sample"], "FittedState"],
    held_out: tuple[Any, ...],
    clip: float,
) -> tuple[Choosers, Judges]:
    sample, views = state.sample, treatments(state)
    order = shuffled_rows(sample.x, sample.t, sample.y)

    def predicted(fit: "FittedState") -> Choosers:
        """Covariates reveal no outcome, so the judges' rows may be among these."""
        rows = order[sample.weights[order] > 0][:MOST_ROWS]
        return Choosers(rows, np.array([fit.effect_means(sample.x[rows], v.ends) for v in views]))

    if any(given is not None for given in held_out):
        found = [held_out_validation(view, *held_out) for view in views]
        evidence = [own.evidence for own in found]
        scores = [own.scores("all", clip) for own in evidence]
        table = Subjects.read(state, held_out[0]).table
        return predicted(state), Judges(table, evidence, scores, [own.doubt for own in found])

    evidence, units = [Evidence.leave_one_out(view) for view in views], sample.sampling.units(order)
    if len(order) <= MANY_ROWS:
        half = half_fit(state, refit)
        choosers, judging = predicted(half.state), ~np.isin(units, units[half.learning])
    else:
        judging = _alternate(units, sample)
        signals = [own.scores("all", clip).signal[~judging] for own in evidence]
        choosers = Choosers(np.flatnonzero(~judging), np.array(signals))
    rows = np.flatnonzero(judging)
    evidence, x = [own.take(rows) for own in evidence], sample.x[rows]
    scores = [own.scores("all", clip) for own in evidence]
    doubts = [doubt_at(view, x) for view in views]
    return choosers, Judges(sample.table.iloc[rows], evidence, scores, doubts)


def _alternate(units: np.ndarray, sample: "Sample") -> np.ndarray:
    """(n,): every other row or cluster in order of treatment, so both halves have each arm."""
    usual = np.bincount(units, sample.t) / np.bincount(units)
    return usual.argsort(kind="stable").argsort()[units] % 2 == 1
