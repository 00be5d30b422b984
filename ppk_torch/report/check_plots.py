"""Plots of whether a fit can be trusted."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ppk_torch.data.wording import listing
from ppk_torch.diagnostics.overlap import BALANCED
from ppk_torch.errors import InputError
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.fitted.contrast import Contrast, training_chances, training_sides
from ppk_torch.fitted.subsample import subsample
from ppk_torch.report import drawing
from ppk_torch.report.drawing import BLUE, GREY, ORANGE, PALE
from ppk_torch.text import names
from ppk_torch.text.caveats import outcome_name
from ppk_torch.text.units import Unit

MOST_COLUMNS = 12
# Beside a bar this many times as tall as any of its own, an arm is lost on a linear scale.
_DWARFED = 5
_SENSITIVITY_LABELS = {
    "estimate": "Average effect",
    "jump": "Jump at the boundaries",
    "effect_change": "Change in the rows' effects",
    "effect_spread": "Spread of the rows' effects",
    "effect_std_error": "Standard error of a row's effect",
}


@drawing.panel_for_each_arm
def plot_overlap(model: PropensityPatchworkKriging, *, ax: Axes | None = None) -> Axes:
    """Histograms of the propensity score: treated rows above the axis, control rows below.

    The scale is logarithmic where one arm would otherwise dwarf the other.
    """
    contrast, ax, peaks = subsample(model.contrasts_[0]), drawing.axes(ax), []
    edges = np.linspace(0, 1, 41 if len(contrast.sample.y) > 2000 else 21)
    for arm, sign, colour in ((1, 1, BLUE), (0, -1, ORANGE)):
        name = drawing.short_phrase(contrast.sample.treatment.nouns.sides[arm], contrast, 12)
        scores = training_chances(contrast).after[training_sides(contrast) == arm]
        counts, _ = np.histogram(scores, edges)
        ax.stairs(sign * counts, edges, fill=True, color=colour, alpha=0.85, label=name)
        peaks.append(counts.max())
    ax.axhline(0, color="white", linewidth=0.8)
    if dwarfed := max(peaks) > _DWARFED * min(peaks):
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        powers = 10 ** np.arange(len(str(max(peaks))))
        ax.set_yticks([*-powers[powers <= peaks[1]], *powers[powers <= peaks[0]]])
        ax.set_yticks([], minor=True)
    else:
        ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):,.0f}")
    ax.set(xlim=(0, 1), xlabel=drawing.chance_label(contrast))
    ax.set_ylabel("Rows (log scale)" if dwarfed else "Rows")
    drawing.legend(ax)
    return ax


@drawing.panel_for_each_arm
def plot_balance(model: PropensityPatchworkKriging, *, ax: Axes | None = None) -> Axes:
    """The 12 least balanced covariates, before and after adjustment. The band marks ±0.1."""
    return draw_balance(model.balance(), ax)


def draw_balance(every: pd.DataFrame, ax: Axes | None) -> Axes:
    worst = every[["unadjusted", "weighted"]].abs().max(axis=1).nlargest(MOST_COLUMNS)
    table = every.loc[worst.index].rename(names.term)
    ax = drawing.axes(ax, len(table))
    positions = drawing.label_lines(ax, table.index)
    ax.axvspan(-BALANCED, BALANCED, color=PALE, alpha=0.6, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(positions, table["unadjusted"], table["weighted"], color=PALE, linewidth=1)
    ax.plot(table["unadjusted"], positions, "o", color=ORANGE, fillstyle="none", label="raw")
    ax.plot(table["weighted"], positions, "o", color=BLUE, label="weighted")
    ax.plot(table["within_regions"], positions, "|", color="black", ms=10, label="in regions")
    ax.set_xlabel("Standardised difference")
    drawing.admit_omissions(ax, len(table), len(every), "least balanced")
    drawing.few_ticks(ax.xaxis)
    drawing.legend(ax)
    return ax


@drawing.panel_for_each_arm
def plot_calibration(
    model: PropensityPatchworkKriging, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """Observed against predicted effects in groups. `options` go to `calibration_curve`."""
    return draw_calibration(model.calibration_curve(**options), Unit.of(model.contrasts_[0]), ax)


def draw_calibration(table: pd.DataFrame, unit: Unit, ax: Axes | None) -> Axes:
    ax, predicted = drawing.axes(ax), table["predicted"]
    ax.plot(predicted, predicted, "--", color=GREY, linewidth=1, label="perfect prediction")
    ax.vlines(predicted, table["lower"], table["upper"], color=BLUE, linewidth=2)
    ax.plot(predicted, table["estimate"], "o", color=BLUE, markeredgecolor="white", markersize=8)
    drawing.label_axis(ax.xaxis, "Predicted effect", unit)
    drawing.label_axis(ax.yaxis, "Effect seen in held-out rows", unit)
    drawing.few_ticks(ax.xaxis)
    drawing.legend(ax)
    return ax


@drawing.panel_for_each_arm
def plot_targeting(
    model: PropensityPatchworkKriging, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """The targeting curve, with its simultaneous band. `options` go to `targeting_curve`.

    With a `cost`, it is the profit against the share treated, with an interval at each share.
    """
    return draw_targeting(model.contrasts_[0], model.targeting_curve(**options), ax)


def draw_targeting(contrast: Contrast, curve: pd.DataFrame, ax: Axes | None) -> Axes:
    curve, ax = curve.sort_index(), drawing.axes(ax)
    first, gain = "highest", "Their effect minus the average"
    if contrast.fit.lower_is_better:
        first, gain = "lowest", "The average minus their effect"
    if "profit" in curve:
        gain = f"Net gain in {drawing.plain(outcome_name(contrast), 20)} per row"
        curve = curve[["profit", "profit_lower", "profit_upper"]]
        curve = curve.set_axis(["estimate", "band_lower", "band_upper"], axis=1)
        curve = curve.reindex([0.0, *curve.index], fill_value=0.0)
        ax.plot([0, curve.index[-1]], [0, curve["estimate"].iloc[-1]], "--", color=GREY, lw=1)
    drawing.band(ax, curve.index.to_numpy(), curve)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set(xlim=(0, 1), xlabel=f"Share treated, {first} predicted effect first")
    drawing.label_axis(ax.yaxis, gain, Unit.of(contrast))
    return ax


def plot_sensitivity(
    table: pd.DataFrame, quantity: str = "estimate", *, ax: Axes | None = None
) -> Axes:
    """One column of the table from `sensitivity`, against K, with a line for each B."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            "plot_sensitivity draws a table. Pass it the result of sensitivity(model)."
        )
    if quantity not in _SENSITIVITY_LABELS:
        raise InputError(
            f"quantity is {quantity!r}. Choose one of {listing(list(_SENSITIVITY_LABELS))}."
        )
    return draw_sensitivity(table, Unit(), quantity, ax)


def draw_sensitivity(table: pd.DataFrame, unit: Unit, quantity: str, ax: Axes | None) -> Axes:
    ax = drawing.axes(ax)
    sizes, points = (table.index.unique(level).sort_values() for level in (0, 1))
    for i, n_points in enumerate(points):
        part = table.xs(n_points, level=1).sort_index()
        along = sizes.get_indexer(part.index) + 0.3 * (i - (len(points) - 1) / 2) / len(points)
        colour, marker = (ORANGE, BLUE, GREY, "black")[i % 4], "os^Dv"[i % 5]
        ax.plot(along, part[quantity], marker=marker, color=colour, lw=1, label=f"B = {n_points}")
        if quantity == "estimate":
            ax.vlines(along, part["lower"], part["upper"], color=colour, linewidth=1.5)
    if quantity != "estimate":
        ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_xticks(range(len(sizes)), [str(size) for size in sizes])
    ax.set(xlim=(-0.4, len(sizes) - 0.6), xlabel="Regions (K)")
    drawing.label_axis(ax.yaxis, _SENSITIVITY_LABELS[quantity], unit)
    drawing.legend(ax, 4)
    return ax
