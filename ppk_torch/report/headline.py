"""The findings that open the report, in plain sentences."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppk_torch.analysis import rounding
from ppk_torch.analysis.estimates import critical_value
from ppk_torch.analysis.findings import Findings
from ppk_torch.analysis.overlap import overlap_problem
from ppk_torch.data.wording import join
from ppk_torch.report.blocks import typeset, with_interval
from ppk_torch.report.drawing import label

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

MOST_NAMED = 3
NOTABLE_SHARE = 0.1


def headline(state: "FittedState", findings: Findings, importance: pd.DataFrame) -> dict[str, Any]:
    sample, overall = state.sample, findings.averages.loc["all"]
    before, after = map(label, state.arms.labels)
    cause = {0: f"a dose of {after} in place of {before}", 2: "the treatment"}.get(
        sample.n_arms, after
    )
    if overall["lower"] > 0 or overall["upper"] < 0:
        claim = f"On average, {cause} {'raises' if overall['lower'] > 0 else 'lowers'}"
    else:
        claim = f"Over all rows, the data do not show whether {cause} raises or lowers"
    raw = typeset(findings.amount(findings.raw_difference))
    points = [
        (
            "Without adjustment",
            f"the treated and control rows differ by {raw}. "
            "That figure mixes the effect with whatever else sets the two apart.",
        ),
        _variation(findings, importance),
    ][0 if sample.n_arms else 1 :]
    if findings.ratio is not None:
        what = "the chance of a yes" if state.link.family == "binary" else "the mean outcome"
        times = typeset(rounding.ratio(findings.ratio))
        points.insert(0, ("As a ratio,", f"{cause} multiplies {what} by {times}."))
    if sample.n_arms and overlap_problem(state):
        comparable = with_interval(findings.averages.loc["overlap"], findings.precision)
        opening = "Among rows that could have been in either arm,"
        points.insert(0, (opening, f"the effect is {comparable}. This is the safer figure here."))
    effect, variance = findings.effect, findings.variance
    margin = critical_value(0.05) * np.sqrt(variance)
    above, below = np.mean(effect > margin), np.mean(effect < -margin)
    exact = len(effect) == len(sample.y)
    positive, negative = _share(above, exact), _share(below, exact)
    points.append(
        (
            "Row by row,",
            f"the model finds a clearly positive effect for {positive} of the rows and a "
            f"clearly negative one for {negative}."
            + (" For the rest, the 95% interval includes zero." if above + below < 1 else ""),
        )
    )
    return {
        "estimate": typeset(rounding.estimate(overall, findings.precision)),
        "interval": typeset(rounding.interval(overall, findings.precision)),
        "sentence": f"{claim} {sample.outcome_name}.",
        "points": points,
    }


def _variation(findings: Findings, importance: pd.DataFrame) -> tuple[str, str]:
    p_value = rounding.p_value(findings.heterogeneity_p_value)
    if not findings.varies:
        return (
            "There is no clear evidence that the effect varies",
            f"between kinds of row ({p_value}). It may vary in ways that these data cannot show.",
        )
    low, high = (typeset(findings.amount(value)) for value in findings.effect_range)
    names = importance.index[: max(1, min(MOST_NAMED, (importance["share"] > NOTABLE_SHARE).sum()))]
    return (
        "The effect varies",
        f"between kinds of row ({p_value}), mostly with {join(list(names))}. "
        f"For the middle 80% of rows, its estimate runs from {low} to {high}.",
    )


def _share(share: float, exact: bool) -> str:
    if share in (0, 1) and exact:
        return "all" if share else "none"
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"
