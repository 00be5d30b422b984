"""Plots of whether a fit can be trusted."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ppk_torch.analysis.balance import BALANCED
from ppk_torch.data.wording import listing
from ppk_torch.errors import InputError
from ppk_torch.report import drawing
from ppk_torch.report.drawing import BLUE, GREY, ORANGE, PALE

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging

MOST_COLUMNS = 12
_SENSITIVITY_LABELS = {
    "estimate": "Average effect",
    "jump": "Jump at the boundaries",
    "effect_change": "Change in the rows' effects",
    "effect_spread": "Spread of the rows' effects",
    "effect_std_error": "Standard error of a row's effect",
}


@drawing.panel_for_each_arm
def plot_overlap(model: "PropensityPatchworkKriging", *, ax: Axes | None = None) -> Axes:
    """Histograms of the propensity score: treated rows above the axis, control rows below."""
    state, ax = model._state(), drawing.axes(ax)
    edges = np.linspace(0, 1, 41 if len(state.scores) > 2000 else 21)
    arms, names = (
        state.arms,
        ("treated ({})", "control ({})") if state.sample.n_arms else ("nearer {}",) * 2,
    )
    for arm, sign, colour, name in (
        (1, 1, BLUE, names[0].format(drawing.plain(arms.treated, 12))),
        (0, -1, ORANGE, names[1].format(drawing.plain(arms.control, 12))),
    ):
        counts, _ = np.histogram(state.propensities[state.side == arm], edges)
        ax.stairs(sign * counts, edges, fill=True, color=colour, alpha=0.85, label=name)
    ax.axhline(0, color="white", linewidth=0.8)
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):,.0f}")
    ax.set(xlim=(0, 1), xlabel=drawing.score_label(state), ylabel="Rows")
    drawing.legend(ax)
    return ax


@drawing.panel_for_each_arm
def plot_balance(model: "PropensityPatchworkKriging", *, ax: Axes | None = None) -> Axes:
    """The 12 least balanced covariates, before and after adjustment. The band marks ±0.1."""
    table = model.balance()
    worst = table[["unadjusted", "weighted"]].abs().max(axis=1).nlargest(MOST_COLUMNS)
    table = table.loc[worst.index]
    ax = drawing.axes(ax, len(table))
    positions = drawing.label_lines(ax, table.index)
    ax.axvspan(-BALANCED, BALANCED, color=PALE, alpha=0.6, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(positions, table["unadjusted"], table["weighted"], color=PALE, linewidth=1)
    ax.plot(table["unadjusted"], positions, "o", color=ORANGE, fillstyle="none", label="raw")
    ax.plot(table["weighted"], positions, "o", color=BLUE, label="weighted")
    ax.plot(table["within_regions"], positions, "|", color="black", ms=10, label="in regions")
    ax.set_xlabel("Standardised difference")
    drawing.few_ticks(ax.xaxis)
    drawing.legend(ax)
    return ax


@drawing.panel_for_each_arm
def plot_calibration(
    model: "PropensityPatchworkKriging", *, ax: Axes | None = None, **options: Any
) -> Axes:
    """Observed against predicted effects in groups. `options` go to `calibration_curve`."""
    table, ax = model.calibration_curve(**options), drawing.axes(ax)
    predicted = table["predicted"]
    ax.plot(predicted, predicted, "--", color=GREY, linewidth=1, label="perfect prediction")
    ax.vlines(predicted, table["lower"], table["upper"], color=BLUE, linewidth=2)
    ax.plot(predicted, table["estimate"], "o", color=BLUE, markeredgecolor="white", markersize=8)
    ax.set(xlabel="Predicted effect", ylabel="Effect seen in held-out rows")
    drawing.few_ticks(ax.xaxis)
    drawing.legend(ax)
    return ax


@drawing.panel_for_each_arm
def plot_targeting(
    model: "PropensityPatchworkKriging", *, ax: Axes | None = None, **options: Any
) -> Axes:
    """The targeting curve, with its simultaneous band. `options` go to `targeting_curve`."""
    curve, ax = model.targeting_curve(**options).sort_index(), drawing.axes(ax)
    drawing.band(ax, curve.index.to_numpy(), curve)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set(xlim=(0, 1), xlabel="Share treated, highest predicted effect first")
    ax.set_ylabel("Their effect minus the average")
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
    ax.set_ylabel(_SENSITIVITY_LABELS[quantity])
    drawing.legend(ax, 4)
    return ax
