"""All the checks of a model on one new table: its drift, and what any outcomes show."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.diagnostics import r_loss
from ppk_torch.diagnostics.calibration import calibration, calibration_curve
from ppk_torch.diagnostics.drift import drift
from ppk_torch.diagnostics.targeting import targeting_area
from ppk_torch.diagnostics.validation import HeldOut, Validation, validate_each
from ppk_torch.errors import DataWarning, DriftWarning
from ppk_torch.fitted.contrast import Contrasts
from ppk_torch.inference.estimates import Estimates, critical_value, sandwich
from ppk_torch.inference.shared_errors import summed_effects
from ppk_torch.inference.subjects import Subjects
from ppk_torch.policy.other_rules import own_rule, read_rule
from ppk_torch.policy.tree import PolicyTree
from ppk_torch.policy.value import rule_value
from ppk_torch.runtime.warning import silenced, warn
from ppk_torch.treatments.influence import CLIP

ALPHA, _N_GROUPS = 0.05, 5
# A check that runs every day must seldom fail by chance, so it fails by a longer interval.
FAILING_ALPHA = 0.01
# The slopes of observed on predicted differences in the effect that count as the right size.
FAIR_SLOPES = (0.5, 1.5)
_NO_DRIFT = pd.DataFrame({"flagged": np.empty(0, bool)}).rename_axis("covariate")


@dataclass(frozen=True)
class Result:
    """One check's ``table``, of one ``arm`` if there are several. ``other`` is someone else's."""

    name: str
    arm: Any
    table: pd.DataFrame
    failed: bool = False
    other: pd.DataFrame | None = None
    curve: pd.DataFrame | None = None


@dataclass(frozen=True)
class Checkup:
    contrasts: Contrasts
    n_rows: int
    drift: pd.DataFrame
    has_outcomes: bool
    results: list[Result] = field(default_factory=list)

    @property
    def drifted(self) -> list[str]:
        return list(self.drift.index[self.drift["flagged"]])

    @property
    def failed(self) -> list[Result]:
        return [result for result in self.results if result.failed]


def check_up(
    contrasts: Contrasts,
    X: Any,
    held_out: HeldOut | None,
    policy: PolicyTree | None,
    cost: Any,
    rule: Any,
) -> Checkup:
    """``held_out`` are the rows of ``X`` that can be judged, and ``rule`` their arms by another.

    The model's own rule is the ``policy``, or else to treat where the effect exceeds the ``cost``.
    """
    with silenced(DriftWarning):
        rows = Subjects.read(contrasts[0], X)
        has_covariates = rows.sample.has_covariates
        moved = drift(contrasts, rows) if has_covariates else _NO_DRIFT
        found = Checkup(contrasts, len(rows), moved, held_out is not None)
        arms = [own.treated if len(contrasts) > 1 else None for own in contrasts]
        if held_out is None:
            for arm, contrast in zip(arms, contrasts, strict=True):
                expected = _expected(Subjects.read(contrast, X), np.ones(len(rows)))
                found.results.append(Result("average", arm, expected.table(ALPHA)))
            return found
        rows.sample.treatment.require("calibration", what="A check against outcomes")
        judged = validate_each(contrasts, held_out)
        for arm, own in zip(arms, judged, strict=True):
            found.results.append(_average(arm, own, Subjects.read(own.contrast, held_out.X)))
            found.results.extend(_of_variation(arm, own) if has_covariates else ())
        treatment = rows.sample.treatment
        if held_out.effects is not None:
            rows.sample.require_covariates("A comparison with another model's effects")
        if held_out.effects is not None and treatment.allows("score"):
            table = r_loss.score(contrasts, held_out, ALPHA)
            assert isinstance(table, pd.DataFrame)
            found.results.append(Result("score", None, table.iloc[:0], other=table))
        if contrasts[0].named or treatment.allows("policy_tree") or rule is not None:
            rows = Subjects.read(contrasts[0], held_out.X)
            found.results.append(_rule(judged, rows, policy, cost, rule))
    return found


def _expected(rows: Subjects, weights: np.ndarray) -> Estimates:
    return Estimates(pd.Index(["predicted"]), *summed_effects(rows, weights[:, None] / len(rows)))


def _average(arm: Any, judged: Validation, rows: Subjects) -> Result:
    observed, shares = judged.observed, judged.observed.weights[:, None] / len(rows)
    expected, signal = _expected(rows, observed.weights), observed.signal(CLIP)
    values = np.column_stack([signal, signal - judged.effect])
    means, index = (shares * values).sum(0), pd.Index(["observed", "difference"])
    seen = Estimates(index, means, *sandwich(shares * (values - means), observed.sampling))
    seen = seen.widened(judged.extra_covariance(shares, CLIP))
    seen = seen.widened(np.diag([0, expected.covariance.item()]))
    table = pd.concat([expected.table(ALPHA), seen.table(ALPHA)])
    return Result("average", arm, table, _lies_outside(table.loc["difference"], 0, 0))


def _of_variation(arm: Any, judged: Validation) -> list[Result]:
    alone, has_other = judged.without_other(), judged.other is not None
    slopes, areas = calibration(alone, ALPHA), targeting_area(alone, ALPHA, CLIP)
    return [
        Result(
            "calibration",
            arm,
            slopes,
            _lies_outside(slopes.loc["variation"], *FAIR_SLOPES),
            calibration(judged, ALPHA) if has_other else None,
            calibration_curve(alone, min(_N_GROUPS, len(alone.effect) // 2), ALPHA, CLIP),
        ),
        Result(
            "targeting",
            arm,
            areas,
            _lies_outside(areas.loc["autoc"], 0, np.inf),
            targeting_area(judged, ALPHA, CLIP) if has_other else None,
        ),
    ]


def _rule(
    judged: list[Validation], rows: Subjects, policy: PolicyTree | None, cost: Any, rule: Any
) -> Result:
    contrasts = tuple(own.contrast for own in judged)
    if policy and policy.costs_vary:
        warn("The rule's costs varied by row. It is judged here at their average.", DataWarning)
    ours, single, costs = own_rule(judged, rows, policy.cost if policy else cost, 0.5)
    ours = read_rule(contrasts, rows, policy) if policy else ours
    table, other = rule_value(judged, ours, single, costs, ALPHA, CLIP), None
    # A budget does not allow treating everybody.
    rivals = ("nobody",) if policy and policy.budget is not None else ("nobody", "everybody")
    gains = (table.loc[f"rule vs {name}"] for name in rivals)
    failed = any(_lies_outside(row, 0, np.inf) for row in gains)
    if rule is not None:
        theirs = read_rule(contrasts, rows, rule)
        other = rule_value(judged, theirs, single, costs, ALPHA, CLIP, ours).iloc[:1]
        failed |= _lies_outside(difference_of(other).iloc[0], -np.inf, 0)
    return Result("rule", None, table, failed, other)


def difference_of(table: pd.DataFrame) -> pd.DataFrame:
    """A paired table's differences, as a table of estimates."""
    found = table.filter(like="difference").rename(columns={"difference": "estimate"})
    return found.rename(columns=lambda name: name.removeprefix("difference_"))


def _lies_outside(row: pd.Series, low: float, high: float) -> bool:
    margin = (
        (row["upper"] - row["estimate"]) * critical_value(FAILING_ALPHA) / critical_value(ALPHA)
    )
    return bool(row["estimate"] + margin < low or row["estimate"] - margin > high)
