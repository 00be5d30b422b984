"""The sections on who is affected and on how the fit was made, as plain text and pictures."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.axes import Axes

from ppk_torch.analysis.curves import effect_curves
from ppk_torch.analysis.findings import Findings
from ppk_torch.analysis.overlap import overlap_problem
from ppk_torch.analysis.subjects import Subjects
from ppk_torch.analysis.summary import cut_on
from ppk_torch.analysis.units import Unit
from ppk_torch.data.wording import count, join
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.report import check_plots, effect_plots, map_plots
from ppk_torch.report.blocks import (
    PageTable,
    Picture,
    Section,
    estimates_table,
    picture,
    with_interval,
)
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging
    from ppk_torch.presets.state import FittedState

N_CURVES = 3
# With more rows than this, doubly robust curves are precise, and need no further pass of the model.
ROBUST_CURVE_ROWS = 50_000
_PROJECTED_COVARIATES = 10
FAMILIES = {
    "gaussian": "The outcome is modelled as any number (family gaussian), {}.",
    "binary": "The outcome is modelled as yes or no (family binary), {}. An effect is a change in "
    "the chance of a yes.",
    "nonnegative": "The outcome is modelled as a count or an amount (family nonnegative), {}. An "
    "effect is a change in its mean.",
}


def drivers(state: "FittedState", importance: pd.DataFrame, grouped: list[str]) -> list[Picture]:
    """The levels of a `grouped` covariate have their figures already, and get no second ones."""
    pictures = [
        picture(
            partial(effect_plots.draw_importance, importance),
            "What the effect depends on",
            "A covariate that predicts the effect need not cause it to change.",
            min(len(importance), effect_plots.MOST_COVARIATES),
        )
    ]
    state = state.sampled
    rows, names = Subjects.read(state), list(importance.index[:N_CURVES])
    robust = len(rows) > ROBUST_CURVE_ROWS and overlap_problem(state) is None
    source = "The doubly robust average" if robust else "The model's average"
    for curve in effect_curves(rows, names, method="aipw" if robust else "posterior"):
        name = curve.index.name
        title = f"Effect by {name}"
        draw = partial(effect_plots.draw_curve, state, curve, rows.table[name])
        if effect_plots.is_line(curve):
            caption = f"{source} for rows near each value, with a 95% band for the whole curve."
            if name in grouped:
                caption += (
                    " It is smoothed, to show a shape, and so need not match the groups' "
                    "averages. Quote those."
                )
            pictures.append(picture(draw, title, caption))
        elif name not in grouped:
            caption = f"{source} for each value. The bars are simultaneous 95% intervals."
            pictures.append(picture(partial(_without_side_label, draw), title, caption, len(curve)))
    return pictures


def projection(
    model: "PropensityPatchworkKriging", importance: pd.DataFrame, findings: Findings
) -> PageTable | None:
    """Slopes on the leading covariates, or None if the rows are too few for so many terms."""
    covariates = model._state().sample.table[importance.index[:_PROJECTED_COVARIATES]]
    try:
        with silenced(DataWarning):
            slopes = model.best_linear_projection(
                covariates, target=findings.target, method=findings.method
            )
    except InputError:
        return None
    unit = findings.unit
    return estimates_table(slopes.iloc[1:], "Covariate", unit.heading("Change in effect"), unit)


def map_of_effects(state: "FittedState") -> Section | None:
    """For a tree, where the covariates give it two columns to be drawn over."""
    if not state.tree_columns or state.sample.encoder.continuous.sum() < 2:
        return None
    layers = map_plots.Layers.of(state.sampled)
    where = join(layers.names)
    return {
        "columns": where,
        "pictures": [
            picture(
                layers.draw_estimate,
                "The effect",
                "For a row with the median, or the most common level, of every other covariate. "
                "Lines mark the regions.",
            ),
            picture(
                layers.draw_error,
                "How uncertain it is",
                "A 95% interval reaches two standard errors to each side. It is widest where "
                "rows are few.",
            ),
        ],
    }


def refits(table: pd.DataFrame, unit: Unit) -> Section:
    extremes = table.iloc[[table["estimate"].argmin(), table["estimate"].argmax()]]
    low, high = (with_interval(row, unit) for _, row in extremes.iterrows())
    draw = partial(check_plots.draw_sensitivity, table, unit)
    pictures = [picture(partial(draw, "estimate"), "Average effect", "Each bar is a 95% interval.")]
    if table["jump"].notna().any():
        pictures.append(
            picture(
                partial(draw, "jump"),
                "Jumps between regions",
                "How far regions disagree where they meet. B = 0 leaves them unjoined.",
            )
        )
    change, error = table["effect_change"].max(), table["effect_std_error"].median()
    return {
        "text": f"Over {count(len(table), 'setting')} of the number of regions (K) and of points "
        f"that join them (B), the average effect ran from {low} to {high}. A typical row's effect "
        f"moved by at most {unit.amount(change, error)}{unit.suffix}, against a standard "
        f"error of about {unit.amount(error, error)}.",
        "pictures": pictures,
    }


def columns(state: "FittedState") -> PageTable:
    rows = []
    for name, row in state.sample.encoder.describe().iterrows():
        missing = f"; {row['missing']:,} missing" if row["missing"] else ""
        rows.append([name, row["read_as"], row["detail"] + missing])
    return PageTable(["Column", "Read as", "Values"], rows)


def method(state: "FittedState", findings: Findings) -> Section:
    text = (
        "The model is Propensity Patchwork Kriging (Ogawa and Sugasawa), "
        f"{'as published' if state.preset == 'paper' else 'with a trend shared by all rows'}. "
    )
    if state.n_regions == 1:
        text += "Here one Gaussian process, a flexible regression, covers all the rows."
    elif state.tree_columns:
        text += (
            f"It cuts the rows on {join(cut_on(state))} into {state.n_regions:,} regions, and fits "
            "a Gaussian process, a flexible regression, in each. Neighbouring regions are made to "
            "agree at points along the boundary that they share."
        )
    else:
        order = "chance of treatment" if state.sample.n_arms else "expected dose"
        text += (
            f"It sorts the rows by their {order} into {state.n_regions:,} regions, and "
            "fits a Gaussian process, a flexible regression, in each. Neighbouring regions are "
            f"made to agree at {count(state.n_boundary_points, 'point')} on each boundary."
        )
    text += " " + FAMILIES[state.link.family].format(state.family_reason)
    if state.sample.known_score is not None:
        text += " The chances of treatment used for weighting were supplied with the data."
    caption = f"Each dot is a row, up to {effect_plots.MOST_DOTS:,} of them."
    if state.n_regions > 1 and not state.tree_columns and state.sample.n_arms == 2:
        every = len(state.cuts) <= effect_plots.MOST_CUTS
        caption += f" Grey lines mark {'the' if every else 'some of the'} cuts between regions."
    draw = partial(effect_plots.draw_effects, state.sampled, findings.rows, findings.effect)
    return {"text": text, "picture": picture(draw, "Every row's effect", caption)}


def _without_side_label(draw: Callable[..., Axes], *arguments: Any) -> None:
    """The heading above the plot already names the column."""
    draw(*arguments).set_ylabel("")
