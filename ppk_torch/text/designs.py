"""What is said of an instrument, of censored times and of a panel."""

import numpy as np
import pandas as pd

from ppk_torch.data import rounding
from ppk_torch.data.wording import join
from ppk_torch.errors import DataWarning
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.inference.averages import average_effect
from ppk_torch.inference.design_checks import classical_average, follow_up
from ppk_torch.inference.event_study import event_study, trends_p_value
from ppk_torch.inference.first_stage import WEAK, first_stage
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.runtime.warning import silenced
from ppk_torch.study.censoring import horizon_of
from ppk_torch.text import names
from ppk_torch.text.findings import Findings
from ppk_torch.text.layout import estimate_lines, filled
from ppk_torch.text.units import Unit

# Chances are shown in percentage points. They need no base rate.
POINTS = Unit(base_rate="")


def design_lines(found: list[Findings]) -> list[str]:
    """The lines of a summary, for each of one outcome's comparisons."""
    contrast, lines = found[0].contrast, []
    treatment = contrast.sample.treatment
    for findings in found:
        of_arm = f"{findings.contrast.treated}: " * (len(found) > 1)
        sentences = classical_sentence(findings), survival_sentence(findings)
        lines += [filled(of_arm + own) for own in sentences if own]
    if treatment.allows("first_stage"):
        lines.append(filled(first_stage_sentences(contrast)))
    if contrast.sample.family is not None:
        lines.append(filled(follow_up_sentences(contrast)))
    if treatment.allows("event_study"):
        table = by_elapsed(contrast)
        more = {"rows": [f"{n_rows:,}" for n_rows in table["n_rows"]]}
        lines += ["", *estimate_lines("Periods since the start", table, Unit(), more)]
        lines.append(filled(trends_sentence(contrast)))
    return ["", *lines] * bool(lines)


def classical_sentence(findings: Findings) -> str | None:
    if (table := classical_average(findings.contrast)) is None:
        return None
    return f"By {table.index[0]}, the average is {findings.unit.with_interval(table.iloc[0])}."


def survival_sentence(findings: Findings) -> str | None:
    if (horizon := horizon_of(findings.contrast.sample)) is None:
        return None
    asked = Request(findings.target, method=findings.method)
    with silenced(DataWarning):
        gain = average_effect(Subjects.read(findings.contrast), asked, scale="survival").iloc[0]
    return f"The chance of no event by {horizon:,.10g} changes by {POINTS.with_interval(gain)}."


def first_stage_sentences(contrast: Contrast) -> str:
    row = first_stage(Subjects.read(contrast)).iloc[0]
    strength = "endless" if row["f_statistic"] > 1e12 else rounding.number(row["f_statistic"])
    return (
        f"One unit of the instrument changes {names.column(contrast.sample.treatment.name)} by "
        f"{Unit().with_interval(row)}. The first stage's F statistic is {strength}, and below "
        f"{WEAK:.0f} an instrument is weak."
    )


def follow_up_sentences(contrast: Contrast) -> str:
    sample, horizon = contrast.sample, horizon_of(contrast.sample)
    assert sample.measured is not None
    time, event = sample.measured[sample.in_fit].T
    n_events, n_lost = (
        int(sample.shards.sum(own.sum()))
        for own in ((event > 0) & (time <= horizon), (event == 0) & (time < horizon))
    )
    text = f"By the horizon, {n_events:,} of the rows had the event and {n_lost:,} were cut short."
    shares = [
        f"{rounding.share(chance)} in {sample.treatment.nouns.stratum.format(name)}"
        for name, chance in follow_up(contrast).items()
    ]
    return text + (
        f" Of those who last that long, still followed are {join(shares)}." if shares else ""
    )


def by_elapsed(contrast: Contrast) -> pd.DataFrame:
    with silenced(DataWarning):
        return event_study(Subjects.read(contrast), None, False, 0.05)


def trends_sentence(contrast: Contrast) -> str:
    if np.isnan(p_value := trends_p_value(contrast)):
        return "Too few periods come before the start for the trends there to be tested."
    return (
        "Before the start, the units' departures from the common trend should be zero. Against "
        f"that, {rounding.p_value(p_value)}."
    )
