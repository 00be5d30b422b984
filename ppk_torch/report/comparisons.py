"""The sections that set averages side by side: of populations, groups, arms and doses."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ppk_torch.data import rounding
from ppk_torch.data.wording import count
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.inference.design_checks import classical_average
from ppk_torch.report import drawing, effect_plots
from ppk_torch.report.blocks import PageTable, Picture, Section, estimates_table, picture, typeset
from ppk_torch.text.caveats import base_rate_sentence, side_names
from ppk_torch.text.findings import Findings, best_shares
from ppk_torch.text.group_findings import GroupFindings, gap_sentences
from ppk_torch.text.units import Unit
from ppk_torch.treatments.influence import CLIP

MOST_GROUPS = 30
_TOO_FEW = "too few rows"
POPULATIONS = {
    "all": "All rows",
    "treated": "Those who were treated",
    "control": "Those who were not",
    "overlap": "Comparable rows",
}


def averages(findings: Findings) -> Section:
    method = "These are the model's posterior averages over the rows in the data."
    if findings.method == "aipw":
        method = (
            "The estimates are doubly robust: they combine a model of the outcome with a model of "
            "the treatment, and hold up in large samples if either is right."
        )
    sample = findings.contrast.sample
    if findings.method == "aipw" and sample.randomized:
        method = "Covariates only make the estimates more precise. Randomisation makes them valid."
    if findings.method == "aipw" and not sample.has_covariates:
        method = "Each is estimated from the outcomes alone, with no adjustment."
    if findings.method == "aipw" and findings.population:
        method = sample.treatment.nouns.method
    if findings.n_clipped:
        chance = "the instrument" if findings.population else "treatment"
        method += (
            f" So that no row dominates, the chance of {chance} was kept between {CLIP:.0%} and "
            f"{1 - CLIP:.0%}, which changed it for {count(findings.n_clipped, 'row')}."
        )
    unit, table = findings.unit, findings.averages.rename(POPULATIONS)
    if findings.population:
        table = table.set_axis([findings.population.capitalize()])
    tests = {"p": [rounding.bare_p_value(own) for own in table["p_value"]]}
    if (classical := classical_average(findings.contrast)) is not None:
        table = pd.concat([table, classical.rename("By {}".format)])
        tests["p"].append("")
    means = None
    if findings.means is not None and not sample.treatment.allows("dose_response"):
        sides = findings.means.set_axis(list(side_names(findings.contrast)))
        means = estimates_table(sides, "If all had", _mean_heading(unit), unit)
    return {
        "table": estimates_table(table, "Population", unit.heading("Effect"), unit, tests),
        "means": means,
        "base_rate": base_rate_sentence(findings.contrast, unit),
        "has_overlap": "overlap" in findings.averages.index,
        "method": method,
    }


def groups(contrast: Contrast, own: GroupFindings, every: list[GroupFindings]) -> Section:
    """The section on the groups `own` of one `contrast`. `every` has all the comparisons'."""
    unit, sizes = own.unit, own.table["n_rows"].to_numpy()
    largest = np.argsort(-sizes, kind="stable")[:MOST_GROUPS]
    positions = np.unique([*largest, *(own.pair or ())])
    shown, remarks = own.table.iloc[positions], own.remarks
    which = "largest" if len(shown) == len(largest) else "largest or most different"
    if len(shown) < len(sizes):
        remarks.append(f"The {len(shown)} {which} of {len(sizes):,} groups are shown.")
    more = {"Base rate": list(np.take(own.base_rates, positions))} if unit.in_points else {}
    more["Rows"] = [f"{n_rows:,}" for n_rows in shown["n_rows"]]
    section = {
        "name": own.name,
        "sentence": None,
        "remark": " ".join(remarks),
        "table": estimates_table(shown, own.name, unit.heading("Effect"), unit, more, _TOO_FEW),
        "picture": _forest(contrast, shown, f"Average effect by {own.name}", len(sizes), which),
        "differences": None,
    }
    if own.pair:
        section["sentence"] = typeset(gap_sentences(own, every, "The effect"))
    if own.pair and len(shown) > 2:
        differences = own.differences[own.differences.index.isin(shown.index)]
        section["reference"] = own.sides[1][0]
        quantity = unit.heading("Difference")
        section["differences"] = estimates_table(
            differences, own.name, quantity, unit, absent=_TOO_FEW
        )
    return section


def arms(found: list[Findings]) -> Section:
    contrast = found[0].contrast
    shares, unit = best_shares(contrast), found[0].unit
    names = [side_names(own.contrast)[1] + " *" * (own.target == "overlap") for own in found]
    table = pd.DataFrame([own.average for own in found], names)
    tests = {"Adjusted p": [rounding.bare_p_value(own.p_value) for own in found]}
    cells = estimates_table(table, "Arm", unit.heading("Effect"), unit, tests)
    rows = [[side_names(contrast)[0], "control", "", ""], *cells.rows]
    has_covariates, sizes = contrast.sample.has_covariates, found[0].counts.arm_sizes
    for row, n_rows, share in zip(rows, sizes, rounding.shares(shares), strict=True):
        row.append(f"{n_rows:,}")
        row += [share.replace("under ", "<").replace("over ", ">")] * has_covariates
    remarks = [
        base_rate_sentence(contrast, unit),
        f"The p-values allow for all {found[0].n_tests:,} comparisons.",
        "“Best for” is the share of rows whose estimated outcome is "
        f"{'lowest' if contrast.fit.lower_is_better else 'highest'} in that arm." * has_covariates,
        "* Overlap is poor, so this is among rows that could have been in that arm or in the "
        "control. Those rows differ from arm to arm."
        * any(own.target == "overlap" for own in found),
    ]
    return {
        "table": PageTable([*cells.header, "Rows", *["Best for"] * has_covariates], rows),
        "remark": " ".join(filter(None, remarks)),
        "picture": _forest(contrast, table, "Average effect of each arm"),
    }


def dose(model: PropensityPatchworkKriging, response: pd.DataFrame, unit: Unit) -> Section:
    return {
        "table": estimates_table(response, "Dose", _mean_heading(unit), unit),
        "picture": picture(
            partial(effect_plots.plot_dose_response, model),
            "Dose response",
            "The band holds each point with 95% probability. Ticks mark doses in the data.",
        ),
    }


def _mean_heading(unit: Unit) -> str:
    return "Rate, %" if unit.in_points else "Mean outcome"


def _forest(
    contrast: Contrast, table: pd.DataFrame, title: str, total: int = 0, which: str = ""
) -> Picture:
    def draw(ax: Axes) -> None:
        effect_plots.draw_groups(contrast, table, ax).set_ylabel("")
        drawing.admit_omissions(ax, len(table), total, which)

    return picture(draw, title, "Each bar is a 95% interval.", len(table))
