"""The sections on who is affected and on how the fit was made, as plain text and pictures."""

import itertools
from collections.abc import Callable
from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from ppk_torch.data.wording import count, join
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.fitted.gaps import complete_weights
from ppk_torch.fitted.subsample import subsample
from ppk_torch.inference.curves import effect_curves
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import overlap_problem
from ppk_torch.report import blocks, check_plots, effect_plots, map_plots
from ppk_torch.report.blocks import PageTable, Picture, Section, estimates_table, picture
from ppk_torch.runtime.warning import silenced
from ppk_torch.text import names
from ppk_torch.text.findings import Findings
from ppk_torch.text.summary import cut_on
from ppk_torch.text.units import Unit

N_CURVES = 3
# With more rows than this, doubly robust curves are precise, and need no further pass of the model.
ROBUST_CURVE_ROWS = 50_000
_PROJECTED_COVARIATES = 10


def drivers(contrast: Contrast, importance: pd.DataFrame, grouped: list[str]) -> list[Picture]:
    """Plots of what the effect depends on. A `grouped` covariate's levels get no second figures."""
    caption = "A covariate that predicts the effect need not cause it to change."
    draw = partial(effect_plots.draw_importance, importance)
    n_lines = min(len(importance), effect_plots.MOST_COVARIATES)
    pictures = [picture(draw, "What the effect depends on", caption, n_lines)]
    contrast = subsample(contrast)
    rows, leading = Subjects.read(contrast), list(importance.index[:N_CURVES])
    robust = len(rows) > ROBUST_CURVE_ROWS and overlap_problem(contrast) is None
    robust = robust and contrast.sample.treatment.allows("doubly_robust_scores")
    source = "The doubly robust average" if robust else "The model's average"
    asked = Request(method="aipw" if robust else "posterior")
    # Doubly robust curves share no pass of the model, so their covariances would be wasted.
    batches = [[name] for name in leading] if robust else [leading]
    for curve in itertools.chain(*(effect_curves(rows, asked, own) for own in batches)):
        name = curve.index.name
        title = f"Effect by {names.column(name)}"
        draw = partial(effect_plots.draw_curve, contrast, curve, rows.table[name])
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
    model: PropensityPatchworkKriging, importance: pd.DataFrame, findings: Findings
) -> PageTable | None:
    """Slopes on the leading covariates, or None if the rows are too few for so many terms."""
    covariates = model.fit_.sample.table[importance.index[:_PROJECTED_COVARIATES]]
    try:
        with silenced(DataWarning):
            slopes = model.best_linear_projection(
                covariates,
                target=findings.target,
                weights=complete_weights(model.fit_),
                method=findings.method,
            )
    except InputError:
        return None
    unit, slopes = Unit.of(findings.counts), slopes.iloc[1:].rename(names.term)
    heading = unit.heading("Change in effect")
    return estimates_table(slopes, "Covariate", heading, unit, in_one_unit=False)


def map_of_effects(contrast: Contrast) -> Section | None:
    """The section with the effect's map, for a tree with two columns to draw it over."""
    if not contrast.fit.tree_columns or contrast.sample.encoder.continuous.sum() < 2:
        return None
    layers = map_plots.Layers.of(subsample(contrast))
    estimate = picture(
        layers.draw_estimate,
        "The effect",
        "For a row with the median, or the most common level, of every other covariate. "
        "Lines mark the regions.",
    )
    error = picture(
        layers.draw_error,
        "How uncertain it is",
        "A 95% interval reaches two standard errors to each side. It is widest where rows are few.",
    )
    return {"columns": join(list(map(names.column, layers.names))), "pictures": [estimate, error]}


def refits(table: pd.DataFrame, unit: Unit) -> Section:
    extremes = table.iloc[[table["estimate"].argmin(), table["estimate"].argmax()]]
    low, high = (blocks.with_interval(row, unit) for _, row in extremes.iterrows())
    draw = partial(check_plots.draw_sensitivity, table, unit)
    pictures = [picture(partial(draw, "estimate"), "Average effect", "Each bar is a 95% interval.")]
    if table["jump"].notna().any():
        caption = "How far regions disagree where they meet. B = 0 leaves them unjoined."
        pictures.append(picture(partial(draw, "jump"), "Jumps between regions", caption))
    change, error = table["effect_change"].max(), table["effect_std_error"].median()
    return {
        "text": f"Over {count(len(table), 'setting')} of the number of regions (K) and of points "
        f"that join them (B), the average effect ran from {low} to {high}. A typical row's effect "
        f"moved by at most {unit.amount(change, error)}{unit.suffix}, against a standard "
        f"error of about {unit.amount(error, error)}.",
        "pictures": pictures,
    }


def method(findings: Findings) -> Section:
    contrast, fit = findings.contrast, findings.contrast.fit
    if not contrast.sample.has_covariates and findings.population:
        return {"text": contrast.sample.treatment.nouns.method, "picture": None}
    if not contrast.sample.has_covariates:
        text = (
            "There are no covariates, so an effect compares the outcomes under the two treatments "
            "directly. Its interval comes from the spread of those outcomes, whatever their shape."
        )
        return {"text": text, "picture": None}
    text = (
        "The model is Propensity Patchwork Kriging (Ogawa and Sugasawa), "
        f"{'as published' if fit.preset == 'paper' else 'with a trend shared by all rows'}. "
    )
    if fit.n_regions == 1:
        text += "Here one Gaussian process, a flexible regression, covers all the rows."
    else:
        how = f"sorts the rows by their {contrast.sample.treatment.nouns.order}"
        where = f"{count(fit.n_boundary_points, 'point')} on each boundary"
        if fit.tree_columns:
            how = f"cuts the rows on {join(list(map(names.term, cut_on(contrast))))}"
            where = "points along the boundary that they share"
        text += (
            f"It {how} into {fit.n_regions:,} regions, and fits a Gaussian process, a flexible "
            f"regression, in each. Neighbouring regions are made to agree at {where}."
        )
    text += " " + fit.link.family.description.format(reason=fit.family_reason)
    if contrast.sample.known_scores is not None:
        text += " The chances of treatment used for weighting were supplied with the data."
    caption = f"Each dot is a row, up to {effect_plots.MOST_DOTS:,} of them."
    if n_cuts := len(effect_plots.marked_cuts(fit)):
        every = n_cuts <= effect_plots.MOST_CUTS
        caption += f" Grey lines mark {'the' if every else 'some of the'} cuts between regions."
    draw = partial(effect_plots.draw_effects, subsample(contrast), findings.rows, findings.effect)
    return {"text": text, "picture": picture(draw, "Every row's effect", caption)}


def _without_side_label(draw: Callable[..., Axes], ax: Axes) -> None:
    """The heading above the plot already names the column."""
    draw(ax).set_ylabel("")
