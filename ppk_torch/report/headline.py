"""The findings that open the report, in plain sentences."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppk_torch.data import rounding
from ppk_torch.data.wording import join, label
from ppk_torch.inference.threats import NO_ANSWER, why_arms_never_meet
from ppk_torch.report.blocks import typeset, with_interval
from ppk_torch.text import names
from ppk_torch.text.caveats import base_rate_sentence, outcome_name, phrase, side_names
from ppk_torch.text.designs import classical_sentence, survival_sentence
from ppk_torch.text.findings import Findings
from ppk_torch.text.group_findings import GroupFindings, verdict
from ppk_torch.text.units import Unit

MOST_NAMED = 3
NOTABLE_SHARE = 0.1


@dataclass(frozen=True)
class Headline:
    """One estimate in its `unit`, the `sentence` that it backs, and `remarks` on its size."""

    quantity: str
    row: pd.Series | None  # None where the data cannot answer
    unit: Unit
    sentence: str
    remarks: list[str | None]
    test: str = ""  # its p-value, in words


def of_average(findings: Findings) -> Headline:
    quantity, caveat = "Average effect", None
    if reason := why_arms_never_meet(findings.contrast):
        return Headline(quantity, None, findings.unit, NO_ANSWER, [names.for_reader(reason)])
    if findings.population:
        quantity += f" among {findings.population}"
    if findings.target == "overlap":
        quantity = "Average effect, comparable rows"
        caveat = (
            "Overlap is poor, so this is the average that the data can support. An average over "
            "all rows would rest on extrapolation."
        )
    elif findings.overlap_problem and not findings.population:
        noun = findings.contrast.sample.treatment.nouns.value
        caveat = f"Some kinds of row never get these {noun}s, so it is partly extrapolated."
    remarks = [
        caveat,
        findings.complete_sentence and typeset(findings.complete_sentence),
        base_rate_sentence(findings.contrast, findings.unit) or _control_mean(findings),
        *(
            typeset(own)
            for own in (survival_sentence(findings), classical_sentence(findings))
            if own
        ),
    ]
    claim = _claim(findings) + "."
    return Headline(quantity, findings.average, findings.unit, claim, remarks, findings.p_text)


def _control_mean(findings: Findings) -> str | None:
    """What the effect is to be set beside. A dose has its response for that."""
    if findings.means is None or findings.contrast.sample.treatment.allows("dose_response"):
        return None
    mean = typeset(findings.unit.estimate(findings.means.iloc[0]))
    return f"The mean with {side_names(findings.contrast)[0]} is {mean}."


def of_dose(findings: Findings, response: pd.DataFrame) -> Headline:
    """A dose's headline. Two doses can hide a peak or a dip, so it gives the `response` too."""
    own, means = of_average(findings), response["estimate"]
    unit = Unit.of(findings.counts).shared(response)
    shown = response.iloc[np.unique([0, means.argmin(), means.argmax(), len(means) - 1])]
    steps = [
        f"{typeset(unit.estimate(row))}{'%' * unit.in_points} at {label(dose)}"
        for dose, row in shown.iterrows()
    ]
    shape = (
        f"If every row had the same dose, the model alone expects "
        f"{outcome_name(findings.contrast)} to average {join(steps)}."
    )
    return replace(own, remarks=[shape, *own.remarks])


def of_one_effect(findings: Findings, importance: pd.DataFrame | None) -> Headline:
    own = of_average(findings)
    if importance is None or not findings.varies or findings.overlap_problem:
        return own
    return replace(own, remarks=[*own.remarks, f"The effect varies, {_drivers(importance)}."])


def of_best_arm(best: Findings, found: list[Findings]) -> Headline:
    own, control = of_average(best), side_names(best.contrast)[0]
    ranked = sorted(found, key=lambda findings: -findings.benefit)
    others = [
        f"{side_names(findings.contrast)[1]} ({typeset(findings.unit.estimate(findings.average))})"
        for findings in ranked
        if findings is not best and not findings.no_answer
    ]
    if not others:
        return own
    standing = f"It has the best estimate against {control}, ahead of"
    if best.benefit <= 0:
        standing = f"No arm has a better estimate than {control}. This one comes closest, ahead of"
    return replace(own, remarks=[f"{standing} {_some(others)}.", *own.remarks])


def of_groups(findings: Findings, own: GroupFindings, groups: list[GroupFindings]) -> Headline:
    """The headline on groups `own` that clearly differ. `groups` has every comparison's."""
    unit, ((higher, above), (lower, below)) = own.unit, own.sides
    p_value, effect = verdict(own, groups)[1], "the effect"
    if len(findings.contrast.sample.treatment.pairs) > 1:
        effect += f" of {side_names(findings.contrast)[1]}"
    sentence = f"{effect[0].upper()}{effect[1:]} differs by {own.name}."
    which = f"Where the gap is clearest, {effect}" if own.n_pairs * len(groups) > 1 else "It"
    overall = "Over all groups"
    if findings.target == "overlap":
        overall = "Overlap is poor, so these are among rows that could have been in either arm. "
        overall += "Over all such rows"
    remarks = [
        f"{which} is {typeset(above)}{unit.suffix} for {higher} and {typeset(below)} for {lower} "
        f"({p_value}).",
        f"{overall} it is {with_interval(findings.average, findings.unit)}.",
        findings.complete_sentence and typeset(findings.complete_sentence),
        base_rate_sentence(findings.contrast, unit),
    ]
    return Headline(f"Difference, {higher} minus {lower}", own.gap, unit, sentence, remarks)


def of_outcomes(own: Headline, lead: Findings, found: list[list[Findings]]) -> Headline:
    """The headline ``own`` of the ``lead`` among several outcomes, and what the others show."""
    others = [each for each in found if each[0].contrast.fit is not lead.contrast.fit]
    clear = [outcome_name(each[0].contrast) for each in others if any(f.is_clear for f in each)]
    unclear = [outcome_name(each[0].contrast) for each in others]
    unclear = [name for name in unclear if name not in clear]
    remarks = [
        f"There is also a clear effect on {_some(clear)}." if clear else None,
        f"No effect is clear on {_some(unclear)}." if unclear else None,
    ]
    quantity = f"{own.quantity} on {outcome_name(lead.contrast)}"
    return replace(own, quantity=quantity, remarks=[*own.remarks, *remarks])


def _some(words: list[str]) -> str:
    return join(
        words[:MOST_NAMED] + [f"{len(words) - MOST_NAMED} more"] * (len(words) > MOST_NAMED)
    )


def points(findings: Findings, importance: pd.DataFrame | None) -> list[tuple[str, str]]:
    """Further findings, each as its opening words and the rest."""
    found = [] if importance is None else [_variation(findings, importance), _row_by_row(findings)]
    if "treated" in findings.averages.index and not findings.contrast.sample.randomized:
        rest = "That figure mixes the effect with whatever else sets the two apart."
        gap = f"the treated and control rows differ by {typeset(findings.raw_difference)}."
        found.insert(0, ("Without adjustment", f"{gap} {rest}"))
    if findings.ratio is not None:
        what = "the chance of a yes" if findings.unit.in_points else "the mean outcome"
        times = typeset(rounding.ratio(findings.ratio))
        among = ", among comparable rows" * (findings.target == "overlap")
        rest = f"{_cause(findings)} multiplies {what} by {times}{among}."
        found.insert(0, ("As a ratio,", f"{rest} {findings.e_value_sentence or ''}".rstrip()))
    return found


def _cause(findings: Findings) -> str:
    return phrase(findings.contrast.sample.treatment.nouns.cause, findings.contrast)


def _claim(findings: Findings) -> str:
    average = findings.average
    cause, outcome = _cause(findings), outcome_name(findings.contrast)
    clear, rises = findings.is_clear, average["estimate"] > 0
    among = "On average" if clear else "Over all rows"
    if findings.population:
        among = f"Among {findings.population}"
    if findings.target == "overlap":
        among = "Among rows that could have been in either arm"
    if not clear:
        return f"{among}, the data do not show whether {cause} raises or lowers {outcome}"
    claim = f"{among}, {cause} {'raises' if rises else 'lowers'} {outcome}"
    if findings.contrast.fit.lower_is_better:
        claim += ", which is a harm" if rises else ", which is a benefit"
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
    n_named = max(1, min(MOST_NAMED, (importance["share"] > NOTABLE_SHARE).sum()))
    return f"mostly with {join(list(map(names.column, importance.index[:n_named])))}"


def _row_by_row(findings: Findings) -> tuple[str, str]:
    benefit, margins = findings.contrast.fit.sign * findings.effect, findings.margins
    helped, harmed = np.mean(benefit > margins), np.mean(benefit < -margins)
    exact = len(benefit) == findings.counts.n_rows
    shares = _shares([helped, harmed, 1 - helped - harmed], exact)
    good, bad = ("fall", "rise") if findings.contrast.fit.lower_is_better else ("rise", "fall")
    return (
        "Row by row,",
        f"the model finds a clear {good} in {outcome_name(findings.contrast)} for "
        f"{shares[0]} of the rows and a clear {bad} for {shares[1]}."
        + " For the rest, the 95% interval includes zero." * bool(helped + harmed < 1)
        + " Many of these effects are extrapolated." * bool(findings.overlap_problem),
    )


def _shares(values: list[float], exact: bool) -> list[str]:
    """A sample cannot show that none or all of the rows are of a kind."""
    ends = {"0%": "none", "100%": "all"} if exact else {"0%": "under 1%", "100%": "over 99%"}
    return [ends.get(text, text) for text in rounding.shares(values)]
