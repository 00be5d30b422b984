"""Plots of a first stage, of survival curves and of an event study."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ppk_torch.errors import InputError
from ppk_torch.estimator import PropensityPatchworkKriging, first_fit
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.report import drawing
from ppk_torch.report.drawing import BLUE, GREY, ORANGE
from ppk_torch.study.censoring import imputation_of
from ppk_torch.text import names

# Those of Okabe and Ito after the report's own, so that each arm stays distinct.
_COLOURS = (ORANGE, BLUE, "#00866b", "#b5568c", "#56b4e9", GREY)


def plot_first_stage(
    model: PropensityPatchworkKriging, by: Any = None, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """How far the instrument moves the treatment in each group. `options` go to `first_stage`."""
    table = model.first_stage(by, **options)
    ax = drawing.axes(ax, len(table))
    drawing.forest(ax, table)
    treatment = drawing.plain(names.column(first_fit(model).sample.treatment.name), 22)
    ax.set_xlabel(f"Change in {treatment}\nfor one unit of the instrument")
    ax.set_ylabel(drawing.plain(", ".join(map(names.column, filter(None, table.index.names))), 26))
    return ax


def plot_survival(
    model: PropensityPatchworkKriging, X: Any = None, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """Each arm's survival curve, with its simultaneous band. `options` go to `survival_curve`."""
    if options.get("by") is not None:
        raise InputError("plot_survival draws one group. Pass that group's rows as X.")
    sample, table = model.fit_.sample, model.survival_curve(X, **options)
    intervals, ax = imputation_of(sample).intervals, drawing.axes(ax)
    # Where all of an interval's events are at its end, the curve falls in steps.
    step = "post" if (intervals.earliest == intervals.edges).all() else None
    for number, (arm, curve) in enumerate(table.groupby(level="arm", sort=False)):
        colour, times = _COLOURS[number % len(_COLOURS)], curve.index.get_level_values("time")
        shade: dict[str, Any] = drawing.SHADE | {"color": colour, "step": step}
        ax.fill_between(times, curve["band_lower"], curve["band_upper"], **shade)
        ax.plot(
            times,
            curve["estimate"],
            color=colour,
            linewidth=2,
            drawstyle="steps-post" if step else "default",
            label=drawing.plain(names.arm(sample.treatment, arm), 16).replace("_", " "),
        )
    ax.set(xlabel=drawing.plain(names.column(sample.outcome_name)), ylabel="Chance of no event yet")
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.margins(x=0)
    drawing.few_ticks(ax.xaxis)
    drawing.few_ticks(ax.yaxis)
    drawing.legend(ax)
    return ax


def plot_event_study(
    model: PropensityPatchworkKriging, *, ax: Axes | None = None, alpha: float = 0.05
) -> Axes:
    """A panel's effect by time since treatment, after the departures from trend before it."""
    return draw_event_study(model.contrasts_[0], model.event_study(alpha=alpha), ax)


def draw_event_study(contrast: Contrast, table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax, size = drawing.axes(ax), float(np.clip(120 / len(table), 2, 8))
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axvline(-0.5, color=GREY, linewidth=0.8, linestyle=":")
    for own, colour, label in (
        (table.loc[:-1], ORANGE, "before"),
        (table.loc[0:], BLUE, "treated"),
    ):
        ax.vlines(own.index, own["lower"], own["upper"], color=colour, linewidth=size / 4)
        style: dict[str, Any] = {"color": colour, "markeredgecolor": "white", "markersize": size}
        ax.plot(own.index, own["estimate"], "o", label=label if len(own) else None, **style)
    ax.plot(
        -1, 0, "o", color=ORANGE, markerfacecolor="white", markersize=0.8 * size, label="reference"
    )
    ax.xaxis.set_major_locator(MaxNLocator(nbins=10, integer=True))
    ax.set_xlabel("Periods since the start of treatment")
    drawing.label_effects(ax.yaxis, contrast)
    drawing.legend(ax)
    return ax
