"""Each diagnostic as a question, a verdict and a few plain sentences."""

from functools import partial

from ppk_torch.data import rounding
from ppk_torch.data.wording import count
from ppk_torch.diagnostics.overlap import BALANCED
from ppk_torch.errors import PPKError
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.report import check_plots
from ppk_torch.report.blocks import Check, picture, with_interval
from ppk_torch.text.findings import Findings
from ppk_torch.text.units import Unit
from ppk_torch.treatments.influence import EXTREME


def checks(model: PropensityPatchworkKriging, findings: Findings) -> list[Check]:
    comparable = [_overlap(model, findings), _balance(model)]
    if findings.no_answer:
        return comparable
    try:
        return [*comparable, _calibration(model, findings), _targeting(model, findings)]
    except PPKError as error:
        question = "Do the predictions hold up on rows that they were not learnt from?"
        return [*comparable, Check(question, "Not checked", "plain", str(error))]


def _overlap(model: PropensityPatchworkKriging, findings: Findings) -> Check:
    problem = findings.overlap_problem
    if model.fit_.sample.treatment.allows("propensity_score"):
        question, text = "Are there similar rows in both arms?", _scores_text(model, bool(problem))
    else:
        noun = model.fit_.sample.treatment.nouns.value
        question = f"Do similar rows get both {noun}s?"
        usual = f"Nearly every kind of row got {noun}s as low and as high as the two compared."
        sides = f"the arms are the rows nearer to one {noun} and to the other"
        text = f"{problem or usual} Here and in the next check, {sides}."
    caption = "Effects are best known where both colours are present."
    drawn = picture(partial(check_plots.plot_overlap, model), "Overlap", caption)
    if problem:
        return Check(question, "Not everywhere", "doubt", text, drawn)
    return Check(question, "Yes", "good", text, drawn)


def _scores_text(model: PropensityPatchworkKriging, poor: bool) -> str:
    table = model.overlap()
    treated, control = table.loc["treated"], table.loc["control"]
    extreme = (table["share_extreme"] * table["n_rows"]).sum()
    share = f"{count(round(extreme), 'row')} of {table['n_rows'].sum():,}" if extreme else "No row"
    narrower = " The warning counts only chances that are also far from the average." * poor
    return (
        f"{share} had a chance of treatment below {EXTREME:.0%} or above "
        f"{1 - EXTREME:.0%}.{narrower} After weighting, the {treated['n_rows']:,.0f} treated rows "
        f"are worth about {treated['effective_rows']:,.0f}, and the {control['n_rows']:,.0f} "
        f"control rows about {control['effective_rows']:,.0f}."
    )


def _balance(model: PropensityPatchworkKriging) -> Check:
    table, arms = model.balance().abs(), model.overlap()
    after = table["weighted"]
    # In a small sample even a randomised trial has differences above the usual limit.
    chance = 3 * (1 / arms["effective_rows"]).sum() ** 0.5
    text = (
        f"Before weighting, the arms differ by up to {table['unadjusted'].max():.2f} standard "
        f"deviations. After it, the largest difference is {after.max():.2f}, in {after.idxmax()}. "
    )
    question = "Does weighting make the arms alike?"
    caption = "Treated minus control. Solid dots should fall in the grey band."
    n_lines = min(len(table), check_plots.MOST_COLUMNS)
    drawn = picture(partial(check_plots.plot_balance, model), "Balance", caption, n_lines)
    if after.max() <= BALANCED:
        return Check(question, "Yes", "good", f"{text}Up to {BALANCED} is usually accepted.", drawn)
    if after.max() <= chance:
        text += f"That is above the usual limit of {BALANCED}, but within the reach of chance."
        return Check(question, "Roughly", "plain", text, drawn)
    lean = "the averages lean on the model of the outcome"
    text += (
        f"With {count(int((after > BALANCED).sum()), 'column')} above the usual limit of "
        f"{BALANCED}, {lean}. A more flexible model of the chance of treatment may help."
    )
    warning = f"Even after weighting, the arms differ in {after.idxmax()}, so {lean}."
    return Check(question, "Not fully", "doubt", text, drawn, warning)


def _calibration(model: PropensityPatchworkKriging, findings: Findings) -> Check:
    slope = model.calibration().loc["variation"]
    question = "Are the predicted differences the right size?"
    if slope.isna().any():
        return Check(question, "Not checked", "plain", "Every row has the same predicted effect.")
    text = (
        "A copy of the model learnt from some of the rows and predicted others. For each unit of "
        f"difference that it predicted, those rows showed {with_interval(slope, Unit())}. "
        "The ideal is 1."
    )
    caption = "Held-out rows in groups by predicted effect. Bars should cross the dashed line."
    drawn = picture(partial(check_plots.plot_calibration, model), "Calibration", caption)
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


def _targeting(model: PropensityPatchworkKriging, findings: Findings) -> Check:
    # Qini, because a few extreme outcomes at the top of the ranking can swamp the AUTOC.
    area = model.targeting_area().loc["qini"]
    top = model.targeting_curve(shares=[0.2]).iloc[0]
    better = area["p_value"] < 0.05
    ranked, gain = "highest", "the effect minus the overall average"
    if model.fit_.lower_is_better:
        ranked, gain = "lowest", "the overall average minus their effect"
    question = "Can the model pick out the rows that benefit most?"
    text = (
        f"In the fifth of held-out rows with the {ranked} predicted effects, {gain} was "
        f"{with_interval(top, findings.unit)}. Over all shares, the ranking was "
        f"{'better' if better else 'not clearly better'} than a random one "
        f"(Qini area, {rounding.p_value(area['p_value'])})."
    )
    caption = "A random ranking stays at zero. The band holds the whole curve with 95% confidence."
    drawn = picture(partial(check_plots.plot_targeting, model), "Targeting", caption)
    if better:
        return Check(question, "Yes", "good", text, drawn)
    if not findings.varies:
        return Check(question, "Not shown", "plain", text, drawn)
    warning = (
        "The model was not shown to rank held-out rows better than chance, so be wary of "
        "choosing individuals by it."
    )
    return Check(question, "Not shown", "doubt", text, drawn, warning)
