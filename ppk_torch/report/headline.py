"""The findings that open the report, in plain sentences."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppk_torch.analysis import rounding
from ppk_torch.analysis.caveats import base_rate_sentence
from ppk_torch.analysis.findings import Findings
from ppk_torch.analysis.group_findings import GroupFindings, evidence, label
from ppk_torch.data.wording import join
from ppk_torch.report.blocks import typeset, with_interval

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

MOST_NAMED = 3
NOTABLE_SHARE = 0.1


@dataclass(frozen=True)
class Headline:
    """One figure, the `sentence` that it backs, and `remarks` that put it in proportion."""

    quantity: str
    estimate: str
    unit: str
    interval: str
    sentence: str
    remarks: list[str]


def of_average(state: "FittedState", findings: Findings) -> Headline:
    unit, average, quantity = findings.unit, findings.average, "Average effect"
    remarks = [base_rate_sentence(state, unit)]
    if findings.target == "overlap":
        quantity = "Average effect, comparable rows"
        remarks.insert(
            0,
            "Overlap is poor, so this is the average that the data can support. An average over "
            "all rows would rest on extrapolation.",
        )
    elif findings.overlap_problem:
        remarks.insert(0, "Some kinds of row never get these doses, so it is partly extrapolated.")
    return Headline(
        quantity,
        typeset(unit.estimate(average)),
        unit.name,
        typeset(unit.interval(average)),
        _claim(state, findings) + ".",
        list(filter(None, remarks)),
    )


def of_dose(state: "FittedState", findings: Findings, response: pd.DataFrame) -> Headline:
    """Two doses can hide a peak or a dip, so the shape of the `response` is given beside them."""
    own, unit, means = of_average(state, findings), findings.unit, response["estimate"]
    shown = response.iloc[np.unique([0, means.argmin(), means.argmax(), len(means) - 1])]
    steps = [
        f"{typeset(unit.estimate(row))}{'%' * unit.in_points} at {label(dose)}"
        for dose, row in shown.iterrows()
    ]
    shape = (
        f"If every row had the same dose, the model alone expects {state.sample.outcome_name} to "
        f"average {join(steps)}."
    )
    return replace(own, remarks=[shape, *own.remarks])


def of_two_arms(state: "FittedState", findings: Findings, importance: pd.DataFrame) -> Headline:
    own = of_average(state, findings)
    if not findings.varies or findings.overlap_problem:
        return own
    return replace(own, remarks=[*own.remarks, f"The effect varies, {_drivers(importance)}."])


def of_best_arm(state: "FittedState", best: Findings, found: list[Findings]) -> Headline:
    """`state` is the comparison of the `best` arm with the control."""
    own, control = of_average(state, best), label(best.arms.control)
    ranked = sorted(found, key=lambda findings: -state.sign * findings.average["estimate"])
    others = [
        f"{label(findings.arms.treated)} ({typeset(findings.unit.estimate(findings.average))})"
        for findings in ranked
        if findings is not best
    ]
    rank = f"It has the best estimate against {control}, ahead of"
    if state.sign * best.average["estimate"] <= 0:
        rank = f"No arm has a better estimate than {control}. This one comes closest, ahead of"
    rest = f"{len(others) - MOST_NAMED} more"
    named = join(others[:MOST_NAMED] + [rest] * (len(others) > MOST_NAMED))
    return replace(own, remarks=[f"{rank} {named}.", *own.remarks])


def of_groups(
    state: "FittedState", findings: Findings, own: GroupFindings, groups: list[GroupFindings]
) -> Headline:
    """`groups` has every comparison's, among which `own` are those of `state`."""
    unit, ((higher, above), (lower, below)) = own.unit, own.sides
    differs, p_value = evidence(own, groups)
    sentence = f"The effect {'differs' if differs else 'does not clearly differ'} by {own.name}."
    effect = "the effect"
    if len(groups) > 1:
        effect += f" of {label(findings.arms.treated)}"
        sentence = f"{effect[0].upper()}{effect[1:]} differs by {own.name}."
        if not differs:
            sentence = f"No arm's effect clearly differs by {own.name}."
    which = f"Where the gap is clearest, {effect}" if own.n_pairs * len(groups) > 1 else "It"
    overall = "Over all groups"
    if findings.target == "overlap":
        overall = "Overlap is poor, so these are among rows that could have been in either arm. "
        overall += "Over all such rows"
    remarks = [
        f"{which} is {typeset(above)}{unit.suffix} for {higher} and {typeset(below)} for {lower} "
        f"({p_value}).",
        f"{overall} it is {with_interval(findings.average, unit)}.",
        base_rate_sentence(state, unit),
    ]
    return Headline(
        f"Difference, {higher} minus {lower}",
        typeset(unit.estimate(own.gap)),
        unit.name,
        typeset(unit.interval(own.gap)),
        sentence,
        list(filter(None, remarks)),
    )


def points(
    state: "FittedState", findings: Findings, importance: pd.DataFrame
) -> list[tuple[str, str]]:
    """Further findings, each as its opening words and the rest."""
    found = [_variation(findings, importance), _row_by_row(state, findings)]
    if state.sample.n_arms:
        rest = "That figure mixes the effect with whatever else sets the two apart."
        gap = f"the treated and control rows differ by {typeset(findings.raw_difference)}."
        found.insert(0, ("Without adjustment", f"{gap} {rest}"))
    if findings.ratio is not None:
        what = "the chance of a yes" if findings.unit.in_points else "the mean outcome"
        times = typeset(rounding.ratio(findings.ratio))
        among = ", among comparable rows" * (findings.target == "overlap")
        found.insert(0, ("As a ratio,", f"{_cause(state)} multiplies {what} by {times}{among}."))
    return found


def _cause(state: "FittedState") -> str:
    before, after = map(label, state.arms.labels)
    causes = {0: f"a dose of {after} in place of {before}", 2: "the treatment"}
    return causes.get(state.sample.n_arms, after)


def _claim(state: "FittedState", findings: Findings) -> str:
    average, cause, outcome = findings.average, _cause(state), state.sample.outcome_name
    clear = average["lower"] > 0 or average["upper"] < 0
    among = "On average" if clear else "Over all rows"
    if findings.target == "overlap":
        among = "Among rows that could have been in either arm"
    if not clear:
        return f"{among}, the data do not show whether {cause} raises or lowers {outcome}"
    claim = f"{among}, {cause} {'raises' if average['lower'] > 0 else 'lowers'} {outcome}"
    if state.lower_is_better:
        claim += ", which is a harm" if average["lower"] > 0 else ", which is a benefit"
    return claim


def _variation(findings: Findings, importance: pd.DataFrame) -> tuple[str, str]:
    p_value = rounding.p_value(findings.heterogeneity_p_value)
    if not findings.varies:
        return (
            "There is no clear evidence that the effect varies",
            f"between kinds of row ({p_value}, over all covariates). It may vary in ways that "
            "these data cannot show.",
        )
    return (
        "The effect varies",
        f"between kinds of row ({p_value}), {_drivers(importance)}. "
        f"For the middle 80% of rows, its estimate runs from {typeset(findings.effect_range)}.",
    )


def _drivers(importance: pd.DataFrame) -> str:
    names = importance.index[: max(1, min(MOST_NAMED, (importance["share"] > NOTABLE_SHARE).sum()))]
    return f"mostly with {join(list(names))}"


def _row_by_row(state: "FittedState", findings: Findings) -> tuple[str, str]:
    benefit, margins = state.sign * findings.effect, findings.margins
    helped, harmed = np.mean(benefit > margins), np.mean(benefit < -margins)
    exact = len(benefit) == findings.counts.n_rows
    good, bad = ("fall", "rise") if state.lower_is_better else ("rise", "fall")
    return (
        "Row by row,",
        f"the model finds a clear {good} in {state.sample.outcome_name} for "
        f"{_share(helped, exact)} of the rows and a clear {bad} for {_share(harmed, exact)}."
        + " For the rest, the 95% interval includes zero." * bool(helped + harmed < 1)
        + " Many of these effects are extrapolated." * bool(findings.overlap_problem),
    )


def _share(share: float, exact: bool) -> str:
    if share in (0, 1) and exact:
        return "all" if share else "none"
    return rounding.share(float(np.clip(share, 0.001, 0.999)))
