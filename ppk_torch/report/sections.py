"""The report's content, section by section, as plain text and pictures."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ppk_torch.analysis import rounding
from ppk_torch.analysis.averages import FEW_IN_ARM
from ppk_torch.analysis.curves import effect_curves
from ppk_torch.analysis.doubly_robust import CLIP
from ppk_torch.analysis.findings import Findings, best_shares, usual_response
from ppk_torch.analysis.overlap import overlap_problem
from ppk_torch.analysis.subjects import Subjects
from ppk_torch.analysis.summary import cut_on
from ppk_torch.data.wording import count, join
from ppk_torch.report import check_plots, drawing, effect_plots, map_plots
from ppk_torch.report.blocks import PageTable, Picture, estimates_table, picture, with_interval

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging
    from ppk_torch.presets.state import FittedState

Section = dict[str, Any]

N_CURVES = 3
# With more rows than this, doubly robust curves are precise, and need no further pass of the model.
ROBUST_CURVE_ROWS = 50_000
MOST_GROUPS = 30
POPULATIONS = {
    "all": "All rows",
    "treated": "Those who were treated",
    "control": "Those who were not",
    "overlap": "Overlap population",
}
FAMILIES = {
    "gaussian": "The outcome is modelled as any number (family gaussian), {}.",
    "binary": "The outcome is modelled as yes or no (family binary), {}. An effect is a change in "
    "the chance of a yes.",
    "nonnegative": "The outcome is modelled as a count or an amount (family nonnegative), {}. An "
    "effect is a change in its mean.",
}


def averages(findings: Findings) -> Section:
    method = "These are the model's posterior averages over the rows in the data."
    if findings.method == "aipw":
        method = (
            "The estimates are doubly robust: they combine a model of the outcome with a model of "
            "the treatment, and hold up in large samples if either is right."
        )
    if findings.n_clipped:
        method += (
            f" So that no row dominates, the chance of treatment was kept between {CLIP:.0%} and "
            f"{1 - CLIP:.0%}, which changed it for {count(findings.n_clipped, 'row')}."
        )
    table = estimates_table(findings.averages.rename(POPULATIONS), "Population")
    return {"table": table, "method": method}


def groups(model: "PropensityPatchworkKriging", by: Any) -> Section:
    state = model._state()
    parts = Subjects.read(state).groups(by, "all")
    thin = min(parts.totals(state.side == arm).min() for arm in (0, 1)) < FEW_IN_ARM
    method = "posterior" if thin else "aipw"
    table = model.average_effect(by=by, method=method)
    name = ", ".join(str(name) for name in table.index.names if name is not None) or "group"
    remarks = []
    if thin:
        remarks.append(
            f"Some groups have fewer than {FEW_IN_ARM} rows in an arm, so these averages come from "
            "the model alone, which draws them towards each other."
        )
    sizes = table["n_rows"].to_numpy()
    shown = table.iloc[np.sort(np.argsort(-sizes, kind="stable")[:MOST_GROUPS])]
    if len(shown) < len(table):
        remarks.append(f"The {len(shown)} largest of {len(table):,} groups are shown.")
    cells = estimates_table(shown, name)
    section = {
        "name": name,
        "remark": " ".join(remarks),
        "table": PageTable(
            [*cells.header, "Rows"],
            [[*row, f"{n:,}"] for row, n in zip(cells.rows, shown["n_rows"], strict=True)],
        ),
        "picture": picture(
            partial(_without_side_label, effect_plots.draw_groups, state, shown),
            f"Average effect by {name}",
            "Each bar is a 95% interval.",
            len(shown),
        ),
    }
    if len(shown) > 1:
        reference = shown.index[shown["n_rows"].argmax()]
        differences = model.compare_groups(by, reference=reference, method=method)
        differences = differences[differences.index.isin(shown.index)]
        section["reference"] = drawing.label(reference)
        section["differences"] = estimates_table(differences, name, "Difference")
    return section


def arms(model: "PropensityPatchworkKriging", found: list[Findings]) -> Section:
    """Several arms side by side."""
    state = model._state()
    shares, sizes = best_shares(state), np.bincount(state.sample.t.astype(int))
    table = pd.DataFrame([own.averages.loc["all"] for own in found], shares.index[1:].rename("arm"))
    cells = estimates_table(table, "Arm")
    rows = [[drawing.label(state.arms.control), "control", ""], *cells.rows]
    top = table.iloc[table["estimate"].argmax()]
    return {
        "sentence": f"On average, {drawing.label(top.name)} has the highest effect against "
        f"{drawing.label(state.arms.control)}: {with_interval(top)}.",
        "table": PageTable(
            [*cells.header, "Rows", "Best for"],
            [
                [*row, f"{n:,}", f"{share:.0%}"]
                for row, n, share in zip(rows, sizes, shares, strict=True)
            ],
        ),
        "picture": picture(
            partial(_without_side_label, effect_plots.draw_groups, state, table),
            "Average effect of each arm",
            "Each bar is a 95% interval.",
            len(table),
        ),
    }


def dose(model: "PropensityPatchworkKriging") -> Section:
    response = usual_response(model._state()).rename(model._state().sample.arms.label)
    return {
        "table": estimates_table(response, "Dose", "Mean outcome"),
        "picture": picture(
            lambda ax: effect_plots.plot_dose_response(model, ax=ax),
            "Dose response",
            "The band holds each point with 95% probability. Ticks mark doses in the data.",
        ),
    }


def drivers(state: "FittedState", importance: pd.DataFrame) -> list[Picture]:
    pictures = [
        picture(
            partial(effect_plots.draw_importance, importance),
            "What the effect depends on",
            "A covariate that predicts the effect need not cause it to change.",
            min(len(importance), effect_plots.MOST_COVARIATES),
        )
    ]
    rows, names = Subjects.read(state), list(importance.index[:N_CURVES])
    robust = len(rows) > ROBUST_CURVE_ROWS and overlap_problem(state) is None
    source = "The doubly robust average" if robust else "The model's average"
    for curve in effect_curves(rows, names, method="aipw" if robust else "posterior"):
        title, draw = (
            f"Effect by {curve.index.name}",
            partial(effect_plots.draw_curve, state, curve),
        )
        if effect_plots.is_line(curve):
            caption = f"{source} for rows near each value, with a 95% band for the whole curve."
            pictures.append(picture(draw, title, caption))
        else:
            caption = f"{source} for each value. The bars are simultaneous 95% intervals."
            pictures.append(picture(partial(_without_side_label, draw), title, caption, len(curve)))
    return pictures


def map_of_effects(state: "FittedState") -> Section | None:
    """For a tree, where the covariates give it two columns to be drawn over."""
    if not state.tree_columns or state.sample.encoder.continuous.sum() < 2:
        return None
    layers = map_plots.Layers.of(state)
    where = join(layers.names)
    return {
        "columns": where,
        "pictures": [
            picture(
                layers.draw_estimate,
                "The effect",
                "For a row with the median of every other covariate. Lines mark the regions.",
            ),
            picture(
                layers.draw_error,
                "How uncertain it is",
                "A 95% interval reaches two standard errors to each side. It is widest where "
                "rows are few.",
            ),
        ],
    }


def refits(table: pd.DataFrame) -> Section:
    extremes = table.iloc[[table["estimate"].argmin(), table["estimate"].argmax()]]
    low, high = (with_interval(row) for _, row in extremes.iterrows())
    draw = partial(check_plots.plot_sensitivity, table)
    pictures = [picture(lambda ax: draw(ax=ax), "Average effect", "Each bar is a 95% interval.")]
    if table["jump"].notna().any():
        pictures.append(
            picture(
                lambda ax: draw("jump", ax=ax),
                "Jumps between regions",
                "How far regions disagree where they meet. B = 0 leaves them unjoined.",
            )
        )
    return {
        "text": f"Over {count(len(table), 'setting')} of the number of regions (K) and of points "
        f"that join them (B), the average effect ran from {low} to {high}. A typical row's effect "
        f"moved by at most {rounding.number(table['effect_change'].max())}, against a standard "
        f"error of about {rounding.number(table['effect_std_error'].median())}.",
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
    draw = partial(effect_plots.draw_effects, state, findings.rows, findings.effect)
    return {"text": text, "picture": picture(draw, "Every row's effect", caption)}


def _without_side_label(draw: Callable[..., Axes], *arguments: Any) -> None:
    """The heading above the plot already names the column."""
    draw(*arguments).set_ylabel("")
