"""Each diagnostic as a question, a verdict and a few plain sentences."""

from typing import TYPE_CHECKING

from ppk_torch.analysis import rounding
from ppk_torch.analysis.balance import BALANCED
from ppk_torch.analysis.findings import Findings
from ppk_torch.analysis.overlap import EXTREME
from ppk_torch.analysis.units import Unit
from ppk_torch.data.wording import count
from ppk_torch.errors import PPKError
from ppk_torch.report import check_plots
from ppk_torch.report.blocks import Check, picture, with_interval

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging


def checks(model: "PropensityPatchworkKriging", findings: Findings) -> list[Check]:
    comparable = [_overlap(model, findings), _balance(model)]
    try:
        return [*comparable, _calibration(model, findings), _targeting(model, findings)]
    except PPKError as error:
        question = "Do the predictions hold up on rows that they were not learnt from?"
        return [*comparable, Check(question, "Not checked", "plain", str(error))]


def _overlap(model: "PropensityPatchworkKriging", findings: Findings) -> Check:
    if not model.arms_:
        return _dose_overlap(model, findings.overlap_problem)
    table, poor = model.overlap(), findings.overlap_problem is not None
    treated, control = table.loc["treated"], table.loc["control"]
    extreme = (table["share_extreme"] * table["n_rows"]).sum()
    share = f"{count(round(extreme), 'row')} of {table['n_rows'].sum():,}" if extreme else "No row"
    narrower = " The warning counts only chances that are also far from the average." * poor
    return Check(
        "Are there similar rows in both arms?",
        "Not everywhere" if poor else "Yes",
        "doubt" if poor else "good",
        f"{share} had a chance of treatment below {EXTREME:.0%} or above "
        f"{1 - EXTREME:.0%}.{narrower} After weighting, the {treated['n_rows']:,.0f} treated rows "
        f"are worth about {treated['effective_rows']:,.0f}, and the {control['n_rows']:,.0f} "
        f"control rows about {control['effective_rows']:,.0f}.",
        picture(
            lambda ax: check_plots.plot_overlap(model, ax=ax),
            "Overlap",
            "Effects are best known where both colours are present.",
        ),
    )


def _dose_overlap(model: "PropensityPatchworkKriging", problem: str | None) -> Check:
    return Check(
        "Do similar rows get both doses?",
        "Not everywhere" if problem else "Yes",
        "doubt" if problem else "good",
        (problem or "Nearly every kind of row got doses as low and as high as the two compared.")
        + " Here and in the next check, the arms are the rows nearer to one dose and to the other.",
        picture(
            lambda ax: check_plots.plot_overlap(model, ax=ax),
            "Overlap",
            "Effects are best known where both colours are present.",
        ),
    )


def _balance(model: "PropensityPatchworkKriging") -> Check:
    table, arms = model.balance().abs(), model.overlap()
    after = table["weighted"]
    # In a small sample even a randomised trial has differences above the usual limit.
    chance = 3 * (1 / arms["effective_rows"]).sum() ** 0.5
    text = (
        f"Before weighting, the arms differ by up to {table['unadjusted'].max():.2f} standard "
        f"deviations. After it, the largest difference is {after.max():.2f}, in {after.idxmax()}. "
    )
    if after.max() <= BALANCED:
        verdict, text = "Yes", text + f"Up to {BALANCED} is usually accepted."
    elif after.max() <= chance:
        verdict = "Roughly"
        text += f"That is above the usual limit of {BALANCED}, but within the reach of chance."
    else:
        verdict = "Not fully"
        text += (
            f"With {count(int((after > BALANCED).sum()), 'column')} above the usual limit of "
            f"{BALANCED}, the averages lean on the model of the outcome. A more flexible model of "
            "the chance of treatment may help."
        )
    return Check(
        "Does weighting make the arms alike?",
        verdict,
        "good" if verdict == "Yes" else "plain" if verdict == "Roughly" else "doubt",
        text,
        picture(
            lambda ax: check_plots.plot_balance(model, ax=ax),
            "Balance",
            "Treated minus control. Solid dots should fall in the grey band.",
            min(len(table), check_plots.MOST_COLUMNS),
        ),
        f"Even after weighting, the arms differ in {after.idxmax()}, so the averages lean on the "
        "model of the outcome."
        if verdict == "Not fully"
        else "",
    )


def _calibration(model: "PropensityPatchworkKriging", findings: Findings) -> Check:
    slope = model.calibration().loc["variation"]
    question = "Are the predicted differences the right size?"
    if slope.isna().any():
        return Check(question, "Not checked", "plain", "Every row has the same predicted effect.")
    text = (
        "A copy of the model learnt from some of the rows and predicted others. For each unit of "
        f"difference that it predicted, those rows showed {with_interval(slope, Unit())}. "
        "The ideal is 1."
    )
    drawn = picture(
        lambda ax: check_plots.plot_calibration(model, ax=ax),
        "Calibration",
        "Held-out rows in groups by predicted effect. Bars should cross the dashed line.",
    )
    if slope["upper"] < 1:
        warning = "On held-out rows, effects differed by less than predicted."
        return Check(question, "Overstated", "doubt", text, drawn, warning)
    if slope["lower"] > 1:
        warning = "On held-out rows, effects differed by more than predicted."
        return Check(question, "Understated", "doubt", text, drawn, warning)
    if slope["lower"] > 0:
        return Check(question, "Yes", "good", text, drawn)
    if not findings.varies:
        text += " A wide interval is to be expected when the effect varies little."
    return Check(question, "Cannot tell", "plain", text, drawn)


def _targeting(model: "PropensityPatchworkKriging", findings: Findings) -> Check:
    # Qini, because a few extreme outcomes at the top of the ranking can swamp the AUTOC.
    area = model.targeting_area().loc["qini"]
    top = model.targeting_curve(shares=[0.2]).iloc[0]
    better = area["p_value"] < 0.05
    ranked, gain = "highest", "the effect minus the overall average"
    if model._state().lower_is_better:
        ranked, gain = "lowest", "the overall average minus their effect"
    return Check(
        "Can the model pick out the rows that benefit most?",
        "Yes" if better else "Not shown",
        "good" if better else "doubt" if findings.varies else "plain",
        f"In the fifth of held-out rows with the {ranked} predicted effects, {gain} was "
        f"{with_interval(top, findings.unit)}. Over all shares, the ranking was "
        f"{'better' if better else 'not clearly better'} than a random one "
        f"(Qini area, {rounding.p_value(area['p_value'])}).",
        picture(
            lambda ax: check_plots.plot_targeting(model, ax=ax),
            "Targeting",
            "A random ranking stays at zero. The band holds the whole curve with 95% confidence.",
        ),
        "The model was not shown to rank held-out rows better than chance, so be wary of "
        "choosing individuals by it."
        if findings.varies and not better
        else "",
    )
