"""Each diagnostic as a question, a verdict and a few plain sentences."""

from functools import partial

import numpy as np
import pandas as pd

from ppk_torch.data import dates, rounding
from ppk_torch.data.wording import count, join
from ppk_torch.diagnostics.overlap import BALANCED
from ppk_torch.errors import PPKError
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.inference.randomization import FALSE_ALARMS, arm_shares, imbalance, is_planned
from ppk_torch.report import check_plots, designs
from ppk_torch.report.blocks import Check, PageTable, Picture, picture, typeset, with_interval
from ppk_torch.text import caveats, names
from ppk_torch.text.findings import Findings
from ppk_torch.text.units import Unit
from ppk_torch.treatments.influence import EXTREME

_TOP_SHARE = 0.2


def checks(model: PropensityPatchworkKriging, findings: Findings) -> list[Check]:
    sample = findings.contrast.sample
    found = list(filter(None, [_shares(findings.contrast)])) if sample.randomized else []
    found += filter(None, [designs.check(model)])
    if not (sample.has_covariates and sample.treatment.allows("overlap")):
        return found
    if findings.overlap_problem or not sample.randomized:
        found.append(_overlap(model, findings))
    found.append(_balance_by_chance(model) if sample.randomized else _balance(model))
    if findings.no_answer:
        return found
    try:
        return [*found, _calibration(model, findings), _targeting(model, findings)]
    except PPKError as error:
        question = "Do the predictions hold up on rows that they were not learnt from?"
        return [*found, Check(question, "Not checked", "plain", names.for_reader(str(error)))]


def _shares(contrast: Contrast) -> Check | None:
    sample = contrast.sample
    if (shares := arm_shares(sample)) is None:
        return None
    arms = [names.arm(sample.treatment, own) for own in sample.treatment.labels]
    question = "Do the arms have their planned shares?"
    held = [f"{share:.1%} in {arm}" for share, arm in zip(shares.found, arms, strict=True)]
    text = f"The rows are {join(held)}. "
    if not is_planned(sample, shares):
        return Check(question, "Not checked", "plain", f"{text}The plan was not supplied.")
    plan = "equal shares"
    if sample.known_scores is not None:
        plan = f"the planned {join([f'{share:.1%}' for share in shares.planned])}"
    text += (
        f"Against {plan}, {rounding.p_value(shares.p_value)}. Below {FALSE_ALARMS:g}, rows were "
        "probably lost or misassigned."
    )
    if shares.p_value < FALSE_ALARMS:
        return Check(question, "No", "doubt", text)
    if shares.p_value < 0.05:
        return Check(question, "Roughly", "plain", text)
    return Check(question, "Yes", "good", text)


def _balance_by_chance(model: PropensityPatchworkKriging) -> Check:
    contrast, table = model.contrasts_[0], model.balance()
    question, sizes = "Were the arms alike beforehand?", table["weighted"].abs()
    text = (
        f"The largest difference is {sizes.max():.2f} standard deviations, in "
        f"{names.term(sizes.idxmax())}. "
    )
    shown = _balance_picture(table), "", _covariates_by_side(contrast, table)
    test = imbalance(contrast)
    if test and test.p_value < FALSE_ALARMS:
        text += f"In {names.term(test.column)} they differ by more than chance allows"
        return Check(question, "No", "doubt", f"{text} ({rounding.p_value(test.p_value)}).", *shown)
    if test:
        text += f"Over all covariates, chance can explain that ({rounding.p_value(test.p_value)})."
    return Check(question, "Yes", "good", text, *shown)


def _balance_picture(table: pd.DataFrame) -> Picture:
    caption = "Treated minus control. Solid dots should fall in the grey band."
    n_lines = min(len(table), check_plots.MOST_COLUMNS)
    return picture(partial(check_plots.draw_balance, table), "Balance", caption, n_lines)


def _covariates_by_side(contrast: Contrast, balance: pd.DataFrame) -> PageTable:
    """Each side's mean and deviation, and its weighted mean where weighting moves any."""
    sample, sides = contrast.sample, ("control", "treated")
    headings = [caveats.phrase(own, contrast) for own in sample.treatment.nouns.sides]
    headings = [own[0].upper() + own[1:] for own in headings]
    is_weighted = not np.allclose(balance["unadjusted"], balance["weighted"], atol=0.005)
    in_days = {
        covariate.name for covariate, _ in sample.encoder.blocks() if covariate.kind == "date"
    }

    def mean(row: pd.Series, column: str) -> str:
        if row.name in in_days and np.isfinite(row[column]):
            return str(dates.from_days(np.array([row[column]]))[0].astype("datetime64[D]"))
        return typeset(rounding.number(row[column], max(row["control_sd"], row["treated_sd"])))

    rows = []
    for name, row in balance.iterrows():
        spread = max(row["control_sd"], row["treated_sd"])
        cells = [
            f"{mean(row, f'{side}_mean')} ({rounding.number(row[f'{side}_sd'], spread)})"
            for side in sides
        ]
        cells += [mean(row, f"weighted_{side}_mean") for side in sides] * is_weighted
        rows.append([names.term(name), *cells])
    weighted = [f"{own}, weighted" for own in headings] * is_weighted
    return PageTable(["Mean (standard deviation)", *headings, *weighted], rows)


def _overlap(model: PropensityPatchworkKriging, findings: Findings) -> Check:
    problem = findings.overlap_problem
    if model.fit_.sample.treatment.allows("propensity_score"):
        question, text = "Are there similar rows in both arms?", _scores_text(model, bool(problem))
    elif model.fit_.sample.treatment.allows("first_stage"):
        question = "Do similar rows get both a lower and a higher instrument?"
        sides = "the arms are the rows with a lower instrument and those with a higher one"
        usual = "Nearly every kind of row got both."
        text = f"{problem or usual} Here and in the next check, {sides}."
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
    table, arms = model.balance(), model.overlap()
    after = table["weighted"].abs()
    worst = names.term(after.idxmax())
    # In a small sample even a randomised trial has differences above the usual limit.
    chance = 3 * (1 / arms["effective_rows"]).sum() ** 0.5
    text = (
        f"Before weighting, the arms differ by up to {table['unadjusted'].abs().max():.2f} "
        f"standard deviations. After it, the largest difference is {after.max():.2f}, in {worst}. "
    )
    shown = _balance_picture(table), _covariates_by_side(model.contrasts_[0], table)
    check = partial(Check, "Does weighting make the arms alike?", picture=shown[0], table=shown[1])
    if after.max() <= BALANCED:
        return check("Yes", "good", f"{text}Up to {BALANCED} is usually accepted.")
    if after.max() <= chance:
        text += f"That is above the usual limit of {BALANCED}, but within the reach of chance."
        return check("Roughly", "plain", text)
    lean, sample = "the averages lean on the model of the outcome", model.fit_.sample
    text += (
        f"With {count(int((after > BALANCED).sum()), 'column')} above the usual limit of "
        f"{BALANCED}, {lean}."
    )
    if sample.treatment.allows("propensity") and not sample.is_by_design:
        text += " A more flexible model of the chance of treatment may help."
    warning = f"Even after weighting, the arms differ in {worst}, so {lean}."
    return check("Not fully", "doubt", text, warning=warning)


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
    curve = model.targeting_curve()
    top = curve.loc[_TOP_SHARE]
    better = area["p_value"] < 0.05
    ranked, gain = "highest", "the effect minus the overall average"
    if model.fit_.lower_is_better:
        ranked, gain = "lowest", "the overall average minus their effect"
    question = "Can the model pick out the rows that benefit most?"
    text = (
        f"In the fifth of held-out rows with the {ranked} predicted effects, {gain} was "
        f"{with_interval(top, Unit.of(findings.counts))}. Over all shares, the ranking was "
        f"{'better' if better else 'not clearly better'} than a random one "
        f"(Qini area, {rounding.p_value(area['p_value'])})."
    )
    caption = "A random ranking stays at zero. The band holds the whole curve with 95% confidence."
    draw = partial(check_plots.draw_targeting, findings.contrast, curve)
    drawn = picture(draw, "Targeting", caption)
    if better:
        return Check(question, "Yes", "good", text, drawn)
    if not findings.varies:
        return Check(question, "Not shown", "plain", text, drawn)
    warning = (
        "The model was not shown to rank held-out rows better than chance, so be wary of "
        "choosing individuals by it."
    )
    return Check(question, "Not shown", "doubt", text, drawn, warning)
