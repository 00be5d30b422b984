"""Plots of the estimated effects."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ppk_torch.data.ordering import spread_rows
from ppk_torch.errors import OverlapWarning
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.fitted.contrast import Contrast, chances
from ppk_torch.fitted.effects import effects, training_effects_at
from ppk_torch.fitted.fit import Fit
from ppk_torch.fitted.subsample import some_rows, subsample
from ppk_torch.inference.groups import is_continuous, is_quantity, level_groups
from ppk_torch.inference.subjects import Subjects
from ppk_torch.inference.support import extrapolation
from ppk_torch.report import drawing
from ppk_torch.report.drawing import BLUE, GREY, ORANGE, PALE
from ppk_torch.runtime.shards import ALONE
from ppk_torch.runtime.warning import silenced
from ppk_torch.text import names
from ppk_torch.text.units import Unit

MOST_DOTS = 4000
MOST_CUTS = 60
MOST_COVARIATES = 12


@drawing.panel_for_each_arm
def plot_effects(model: PropensityPatchworkKriging, *, ax: Axes | None = None) -> Axes:
    """Each training row's effect against its propensity score, with the regions marked.

    At most 4,000 rows are drawn, and at most 60 of a chain's cuts.
    """
    contrast = subsample(model.contrasts_[0])
    rows = _drawn(contrast.sample.x)
    return draw_effects(contrast, rows, training_effects_at(contrast, rows)[0], ax)


@drawing.panel_for_each_arm
def plot_stitching(model: PropensityPatchworkKriging, *, ax: Axes | None = None) -> Axes:
    """Each training row's effect against its propensity score, with and without stitching."""
    contrast = subsample(model.contrasts_[0])
    ax, rows = drawing.axes(ax), _drawn(contrast.sample.x)
    # The cuts apply to the modelled scores, and not to known or out-of-fold ones.
    scores = chances(contrast, contrast.sample.x[rows]).after
    unstitched, _ = effects(contrast, contrast.sample.x[rows], stitched=False)
    _dots(ax, scores, unstitched, ORANGE, "unstitched", size=24)
    _dots(ax, scores, training_effects_at(contrast, rows)[0], BLUE, "stitched")
    _mark_regions(ax, contrast)
    drawing.legend(ax)
    return ax


def plot_groups(
    model: PropensityPatchworkKriging, by: Any = None, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """The average effect in each group, or of each arm, with its interval.

    `options` go to `average_effect`.
    """
    return draw_groups(model.contrasts_[0], model.average_effect(by=by, **options), ax)


@drawing.panel_for_each_arm
def plot_effect_curve(
    model: PropensityPatchworkKriging, covariate: Any, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """The effect along a covariate, with its simultaneous band. `options` go to `effect_curve`."""
    curve = model.effect_curve(covariate, **options)
    rows = Subjects.read(model.contrasts_[0], options.get("X"))
    column = rows.column(covariate, "covariate")
    if not rows.shards.alone:
        column = some_rows(len(rows), rows.shards)(column)
    return draw_curve(model.contrasts_[0], curve, column, ax)


@drawing.panel_for_each_arm
def plot_importance(model: PropensityPatchworkKriging, *, ax: Axes | None = None) -> Axes:
    """The 12 largest shares of `covariate_importance`."""
    return draw_importance(model.covariate_importance(), ax)


def plot_dose_response(
    model: PropensityPatchworkKriging, doses: Any = None, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """The mean outcome at each dose, with its interval. `options` go to `dose_response`.

    The line is dashed at doses that many kinds of row never get. Ticks mark doses in the data.
    """
    contrast, ax = subsample(model.contrasts_[0]), drawing.axes(ax)
    with silenced(OverlapWarning):
        curve = model.dose_response(doses, **options).sort_index()
    x, along = contrast.sample.x[_drawn(contrast.sample.x)], curve.index.to_numpy()
    usual = [extrapolation(contrast.fit, x, [dose]) is None for dose in along]
    ax.fill_between(along, curve["lower"], curve["upper"], **drawing.SHADE)
    ax.plot(along, curve["estimate"].where(usual), color=BLUE, linewidth=2)
    if not all(usual):
        label = "extrapolated for some rows"
        ax.plot(along, curve["estimate"], "--", color=BLUE, linewidth=1, label=label)
        drawing.legend(ax)
    seen = np.quantile(contrast.sample.t, np.linspace(0, 1, 101), method="nearest")
    seen = seen[(seen >= along[0]) & (seen <= along[-1])]
    ax.vlines(seen, 0, 0.03, color=GREY, linewidth=0.7, transform=ax.get_xaxis_transform())
    drawing.few_ticks(ax.xaxis)
    outcome = drawing.plain(names.column(contrast.sample.outcome_name), 26)
    ax.set(xlabel=_names(curve.index), ylabel=f"Mean {outcome}")
    if Unit.of(contrast).in_points:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.set_ylabel(f"Rate of {outcome}")
    return ax


def draw_effects(
    contrast: Contrast, rows: np.ndarray, effects: np.ndarray, ax: Axes | None
) -> Axes:
    ax, shown = drawing.axes(ax), _drawn(contrast.sample.x[rows])
    _dots(ax, chances(contrast, contrast.sample.x[rows[shown]]).after, effects[shown], BLUE)
    _mark_regions(ax, contrast)
    return ax


def draw_groups(contrast: Contrast, table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = drawing.axes(ax, len(table))
    drawing.forest(ax, table)
    drawing.label_effects(ax.xaxis, contrast)
    ax.set_ylabel(_names(table.index))
    return ax


def is_line(curve: pd.DataFrame) -> bool:
    """Whether a curve's values are enough numbers or dates to join by a line."""
    return is_quantity(curve.index.to_series()) and len(curve) > 3


def draw_curve(contrast: Contrast, curve: pd.DataFrame, column: pd.Series, ax: Axes | None) -> Axes:
    if is_line(curve):
        ax = drawing.axes(ax)
        drawing.band(ax, curve.index.to_numpy(), curve)
        drawing.few_ticks(ax.xaxis, dates=isinstance(curve.index, pd.DatetimeIndex))
        ax.set_xlabel(_names(curve.index))
        drawing.label_effects(ax.yaxis, contrast)
    else:
        ax = drawing.axes(ax, len(curve))
        drawing.forest(ax, curve, ("band_lower", "band_upper"))
        ax.set_ylabel(_names(curve.index))
        drawing.label_effects(ax.xaxis, contrast)
    if not is_continuous(column, ALONE):
        n_levels = len(level_groups(column, ALONE).labels)
        drawing.admit_omissions(ax, len(curve), n_levels, "most common")
    return ax


def draw_importance(table: pd.DataFrame, ax: Axes | None) -> Axes:
    shares = table["share"].head(MOST_COVARIATES).rename(names.column)
    ax = drawing.axes(ax, len(shares))
    bars = ax.barh(drawing.label_lines(ax, shares.index), shares, height=0.6, color=BLUE)
    ax.bar_label(bars, [f"{share:.0%}" for share in shares], padding=3, color=GREY)
    ax.margins(x=0.15)
    drawing.few_ticks(ax.xaxis)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set_xlabel("Share of the estimated variation")
    drawing.admit_omissions(ax, len(shares), len(table), "largest")
    return ax


def _names(index: pd.Index) -> str:
    columns = (names.column(name) for name in index.names if name is not None)
    return drawing.plain(", ".join(columns), 26)


def _drawn(x: np.ndarray) -> np.ndarray:
    return np.sort(spread_rows(x, MOST_DOTS))


def _dots(
    ax: Axes,
    scores: np.ndarray,
    effects: np.ndarray,
    colour: str,
    label: str | None = None,
    size: int = 9,
) -> None:
    opacity = float(np.clip(15 / np.sqrt(len(scores)), 0.3, 0.8))
    style: dict[str, Any] = {"color": colour, "linewidths": 0}
    ax.scatter(scores, effects, s=size, alpha=opacity, rasterized=True, zorder=2, **style)
    if label:
        ax.scatter([], [], s=30, label=label, **style)


def marked_cuts(fit: Fit) -> np.ndarray:
    """The cuts that are lines across a plot of the chance. In a tree, none holds for all rows."""
    on_chance = fit.input_map.assignment.cuts_on_chance and not fit.tree_columns
    return fit.cuts if on_chance else np.empty(0)


def _mark_regions(ax: Axes, contrast: Contrast) -> None:
    cuts = marked_cuts(contrast.fit)
    for cut in cuts[:: 1 + len(cuts) // (MOST_CUTS + 1)]:
        ax.axvline(cut, color=PALE, linewidth=0.7, zorder=1)
    ax.set_xlabel(drawing.chance_label(contrast))
    drawing.label_effects(ax.yaxis, contrast)
