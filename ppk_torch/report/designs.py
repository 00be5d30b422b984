"""The section and the check that belong to an instrument, to censored times or to a panel."""

from functools import partial

import numpy as np
import pandas as pd

from ppk_torch.data import rounding
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.inference.design_checks import UNPARALLEL, follow_up
from ppk_torch.inference.event_study import trends_p_value
from ppk_torch.inference.first_stage import WEAK
from ppk_torch.report import design_plots
from ppk_torch.report.blocks import Check, Section, estimates_table, picture, typeset
from ppk_torch.study.censoring import horizon_of
from ppk_torch.text import designs, names
from ppk_torch.text.units import Unit
from ppk_torch.treatments.influence import EXTREME

_MOST_PERIODS = 16


def section(model: PropensityPatchworkKriging) -> Section | None:
    """The curves of censored times, or a panel's event study."""
    contrast = model.contrasts_[0]
    if contrast.sample.treatment.allows("event_study"):
        return _event_study(contrast)
    if (horizon := horizon_of(contrast.sample)) is None:
        return None
    ends = model.survival_curve(times=horizon).droplevel("time")
    ends = ends.rename(partial(names.arm, contrast.sample.treatment))
    caption = "Each band holds its whole curve with 95% confidence."
    return {
        "heading": "The time until the event",
        "picture": picture(partial(design_plots.plot_survival, model), "Survival curves", caption),
        "table": estimates_table(
            ends, "If all had", f"No event by {horizon:,.10g}, %", designs.POINTS
        ),
        "remark": "The curves are of all the rows, adjusted for the covariates and for loss. The "
        "area between two of them is the average effect over all the rows.",
    }


def _event_study(contrast: Contrast) -> Section:
    table = designs.by_elapsed(contrast)
    after = table.loc[0:]
    shown = after.iloc[np.unique(np.linspace(0, len(after) - 1, _MOST_PERIODS).astype(int))]
    more = {"Rows": [f"{n_rows:,}" for n_rows in shown["n_rows"]]}
    caption = "Each bar is a 95% interval. Before the start, the bars should cross zero."
    draw = partial(design_plots.draw_event_study, contrast, table)
    return {
        "heading": "The effect by time since treatment",
        "picture": picture(draw, "Event study", caption),
        "table": estimates_table(shown, "Periods in", "Effect", Unit(), more, "too few units"),
        "remark": "Period 0 is a unit's first treated one. Later periods are seen only in units "
        "that started early, so a change may reflect which units those are.",
    }


def check(model: PropensityPatchworkKriging) -> Check | None:
    """What the data can show of the design's own assumption."""
    contrast = model.contrasts_[0]
    treatment = contrast.sample.treatment
    if treatment.allows("first_stage"):
        text = typeset(designs.first_stage_sentences(contrast))
        is_strong = model.first_stage()["f_statistic"].item() >= WEAK
        return _verdict("Does the instrument move the treatment?", is_strong, "Weakly", text)
    if treatment.allows("event_study"):
        question, text = "Were the trends parallel beforehand?", designs.trends_sentence(contrast)
        if pd.isna(p_value := trends_p_value(contrast)):
            return Check(question, "Not checked", "plain", text)
        if p_value >= UNPARALLEL:
            return Check(question, "No sign otherwise", "good", text)
        return Check(question, "No", "doubt", text)
    if contrast.sample.family is None:
        return None
    text = f"{designs.follow_up_sentences(contrast)} Below {rounding.share(EXTREME)} is too few."
    is_followed = min(follow_up(contrast).values(), default=1) >= EXTREME
    return _verdict("Are enough rows followed to the horizon?", is_followed, "No", text)


def _verdict(question: str, holds: bool, otherwise: str, text: str) -> Check:
    return (
        Check(question, "Yes", "good", text) if holds else Check(question, otherwise, "doubt", text)
    )
