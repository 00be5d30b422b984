"""A model's checks on a new table, in words and as lines of text."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ppk_torch.data import rounding, wording
from ppk_torch.policy.checkup import FAILING_ALPHA, FAIR_SLOPES, Checkup, Result, difference_of
from ppk_torch.text.layout import aligned, estimate_lines, filled
from ppk_torch.text.units import Unit

FAILING = f"A check fails only by a {1 - FAILING_ALPHA:.0%} interval, so seldom by chance."
SHIFT = (
    "A shift is how far the average effect is from what it would be, were that column as in the "
    "training rows."
)
# Each check's question, and what its figures are.
_WORDS = {
    "average": (
        "Is the average effect as predicted?",
        "It fails if the outcomes show another average than the model predicts for these rows.",
    ),
    "calibration": (
        "Are the differences between rows the right size?",
        "Observed effects are regressed on predicted ones, so a slope of 1 is right. It fails if "
        "that on the variation is below {} or above {}.".format(*FAIR_SLOPES),
    ),
    "targeting": (
        "Do the rows that are ranked first gain most?",
        "An area above 0 is a ranking that beats chance. It fails if autoc is below 0.",
    ),
    "score": (
        "Which model's effects fit better?",
        "The score is minus the R-loss, so a difference above 0 favours the other model.",
    ),
    "rule": (
        "Does the rule pay?",
        "Gains are per row and net of any cost. It fails if the model's rule does worse than "
        "treating nobody, treating everybody, or the other rule.",
    ),
}


class Wording(NamedTuple):
    question: str
    verdict: str
    meaning: str
    table: pd.DataFrame
    unit: Unit


def effect_unit(checkup: Checkup) -> Unit:
    """Percentage points for an outcome that is a chance."""
    return Unit("" if np.isfinite(checkup.contrasts[0].fit.link.family.effect_range[1]) else None)


def verdict(checkup: Checkup) -> str:
    drifted, failed = checkup.drifted, checkup.failed
    first = "No column has drifted from the training rows."
    if drifted:
        first = f"{wording.count(len(drifted), 'column')} drifted: {wording.listing(drifted, 8)}."
    if not checkup.has_outcomes:
        return f"{first} There are no outcomes to judge the model on."
    names = list(dict.fromkeys(result.name for result in failed))
    return f"{first} " + (f"Failed: {wording.join(names)}." if names else "No check failed.")


def drift_cells(checkup: Checkup, flagged: bool) -> list[list[str]]:
    """A header, and a row for each covariate that is ``flagged`` or not, by falling shift."""
    table, unit = checkup.drift[checkup.drift["flagged"] == flagged], effect_unit(checkup)
    shifts = checkup.drift.filter(like="effect_shift")
    headings = [unit.heading(name.replace("effect_shift", "shift")) for name in shifts]
    largest = shifts.abs().max(axis=1)
    margin = max(largest.max() / 30, 1e-4 * unit.in_points)
    cells = [["column", "is", "training", "new", *headings]]
    for name in largest[table.index].sort_values(ascending=False, kind="stable").index:
        where, before, after = table.loc[name, ["where", "training_share", "new_share"]]
        amounts = (unit.amount(shift, margin) for shift in shifts.loc[name])
        cells.append([name, where, rounding.share(before), rounding.share(after), *amounts])
    return cells


def wordings(checkup: Checkup) -> Iterator[tuple[Result, Wording]]:
    for result in checkup.results:
        question, meaning = _WORDS[result.name]
        said = "fails" if result.failed else "passes"
        if not checkup.has_outcomes:
            question, meaning, said = "What does the model predict on average?", "", ""
        if result.arm is not None:
            question = f"{wording.label(result.arm)}: {question}"
        table, unit = result.table, effect_unit(checkup)
        if (other := result.other) is not None:
            parts = other.add_prefix("other: ", axis=0), difference_of(other)
            table = pd.concat([table, parts[0], parts[1].add_prefix("other less ours: ", axis=0)])
        if result.name in ("calibration", "score"):
            unit = Unit()
        yield result, Wording(question, said * (result.name != "score"), meaning, table, unit)


def checkup_lines(checkup: Checkup) -> list[str]:
    sample = checkup.contrasts[0].sample
    lines = [
        f"Effect of {sample.treatment.name} on {sample.outcome_name}, checked on "
        f"{wording.count(checkup.n_rows, 'row')}",
        filled(verdict(checkup)),
    ]
    if checkup.drifted:
        cells = drift_cells(checkup, True)
        lines += ["", *aligned(cells, "<<" + ">" * (len(cells[0]) - 2)), filled(SHIFT)]
    meanings = []
    for _, own in wordings(checkup):
        lines += ["", f"{own.question} {own.verdict and f'[{own.verdict}]'}".rstrip()]
        lines += estimate_lines("", own.table, own.unit)
        if own.meaning and own.meaning not in meanings:
            meanings.append(own.meaning)
            lines.append(filled(own.meaning))
    return lines + ["", FAILING] * checkup.has_outcomes
