"""The main findings of a fit, as a few lines of text."""

import textwrap
from typing import Any

import numpy as np

from ppk_torch.data import rounding
from ppk_torch.data.wording import count, join
from ppk_torch.fitted.contrast import Contrast, Contrasts
from ppk_torch.inference.subjects import Subjects
from ppk_torch.text import caveats
from ppk_torch.text.designs import design_lines
from ppk_torch.text.findings import (
    Findings,
    best_shares,
    cautions_of,
    findings_of,
    unanswered,
    usual_response,
)
from ppk_torch.text.group_findings import GroupFindings, gap_sentences
from ppk_torch.text.layout import WIDTH, aligned, estimate_lines, filled
from ppk_torch.text.outcome_table import adjustment, outcome_cells
from ppk_torch.text.units import Unit
from ppk_torch.treatments.influence import CLIP

MOST_COLUMNS = 20


class Text(str):
    """A string that a notebook or a prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def summarise(
    *by_outcome: Contrasts, by: Any = None, alpha: float = 0.05, left_out: int = 0
) -> Text:
    """The summary. `alpha` is for the groups of `by` alone, and `left_out` rows were dropped."""
    found, contrast = findings_of(*by_outcome), by_outcome[0][0]
    lines = [*_opening_lines(found, left_out), ""]
    if len(found) == 1:
        lines += [*_answer_lines(found[0], by, alpha), ""]
    else:
        lines += [*aligned(outcome_cells(found), "<><>>"), filled(adjustment(found)), ""]
    if len(found) > 1 and (contrast.sample.has_covariates or by is not None):
        for each in found:
            heading = f"On {each[0].contrast.sample.outcome_name}"
            lines += [heading, "-" * len(heading), *_outcome_lines(each[0]), ""]
            lines += [*_answer_lines(each, by, alpha), ""]
    if readings := caveats.column_readings(contrast):
        lines += ["Covariates, as read", *_column_lines(readings), ""]
    stated = [unanswered(each) for each in found]
    lines += [filled(f"Note: {note}") for note in cautions_of(found) if note not in stated]
    independent = [] if found[0][0].counts.n_clusters else [caveats.INDEPENDENT_ROWS]
    lines.append(textwrap.fill(" ".join([caveats.assumption(contrast), *independent]), WIDTH))
    return Text("\n".join(lines))


def _answer_lines(found: list[Findings], by: Any, alpha: float) -> list[str]:
    if reason := unanswered(found):
        return [filled(reason)]
    groups = [] if by is None else _group_lines(found, by, alpha)
    effects = _arm_lines(found) if len(found) > 1 else _effect_lines(found[0])
    return groups + effects + design_lines(found)


def _opening_lines(found: list[list[Findings]], left_out: int) -> list[str]:
    contrasts, counts = [each[0].contrast for each in found], found[0][0].counts
    contrast, sample, treated = contrasts[0], contrasts[0].sample, contrasts[0].treated
    arms = caveats.phrase(sample.treatment.nouns.extent, contrast, counts=counts)
    if len(found[0]) > 1:
        treated, arms = "each arm", f"{len(found[0]) + 1} arms"
    size = f"{caveats.rows_used(counts.n_rows, left_out)}, {arms}; "
    if not sample.has_covariates:
        size += "no covariates"
    else:
        size += f"{contrast.fit.preset} model"
        size += f", {count(contrast.fit.n_regions, 'region')}" * (len(found) == 1)
    sentences = caveats.design_sentences(contrast, counts) + caveats.direction_sentences(contrasts)
    dropped = caveats.many_left_out(counts.n_rows, left_out)
    return [
        f"Effect of {sample.treatment.name} ({treated} against {contrast.control}) on "
        f"{join(list(map(caveats.outcome_name, contrasts)))}",
        *([filled(dropped)] if dropped else []),
        size,
        *(_outcome_lines(found[0][0]) if len(found) == 1 else []),
        *map(filled, sentences),
    ]


def _outcome_lines(findings: Findings) -> list[str]:
    contrast = findings.contrast
    base_rate = caveats.base_rate_sentence(contrast, findings.unit)
    sentences = [
        f"Family: {contrast.fit.link.family.name}, {contrast.fit.family_reason}",
        base_rate and f"Effects are in percentage points. {base_rate}",
    ]
    return [*_partition_lines(contrast), *map(filled, filter(None, sentences))]


def _group_lines(found: list[Findings], by: Any, alpha: float) -> list[str]:
    """The groups that a user asked about. Their difference comes first."""
    groups, lines = [GroupFindings.of(findings, by, alpha) for findings in found], []
    for findings, own in zip(found, groups, strict=True):
        of_arm = f" of {findings.contrast.treated}" * (len(found) > 1)
        if own.pair:
            lines.append(filled(gap_sentences(own, groups, f"The effect{of_arm}")))
        heading = f"Average effect{'' if own.pair else of_arm} by {own.name}"
        more = _group_columns(findings.contrast, own, by)
        lines += estimate_lines(heading, own.table, own.unit, more, alpha)
        lines += [*map(filled, own.remarks), ""]
    return lines


def _group_columns(contrast: Contrast, own: GroupFindings, by: Any) -> dict[str, list[str]]:
    columns = {"base rate": own.base_rates} if own.unit.in_points else {}
    columns["rows"] = [f"{n_rows:,.0f}" for n_rows in own.table["n_rows"]]
    if contrast.fit.link.family.shows_ratio:
        ratios = own.ratios(Subjects.read(contrast), by)
        columns["ratio"] = [rounding.ratio(row) for _, row in ratios.iterrows()]
    return columns


def _effect_lines(findings: Findings) -> list[str]:
    treatment = findings.contrast.sample.treatment
    unit, counts, lines = findings.unit, findings.counts, []
    if findings.target == "overlap":
        advice = filled(
            "Overlap is poor, so rely on the average among rows that could have been in "
            f"either arm (overlap): {unit.with_interval(findings.average)}."
        )
        lines += [advice, ""]
    tests = {"": list(map(rounding.p_value, findings.averages["p_value"]))}
    averages = findings.averages.rename({"all": findings.population or "all"})
    lines += [*estimate_lines(_heading(findings), averages, unit, tests), ""]
    if findings.complete_sentence:
        lines += [filled(findings.complete_sentence), ""]
    if findings.ratio is not None:
        ratio = rounding.ratio(findings.ratio) + _among(findings)
        lines.append(f"Mean outcome with treatment over that without: {ratio}")
        lines += filter(None, [findings.e_value_sentence and filled(findings.e_value_sentence)])
    if "treated" in findings.averages.index:
        lines.append(f"Unadjusted difference in means: {findings.raw_difference}")
    if findings.contrast.sample.has_covariates:
        evidence = "the effect varies" if findings.varies else "no clear evidence that it varies"
        lines += [
            f"Estimated effects, middle 80% of rows: {findings.effect_range}",
            f"Heterogeneity test: {evidence} ({rounding.p_value(findings.heterogeneity_p_value)})",
        ]
    if (response := usual_response(findings.contrast)) is not None:
        heading = "Mean outcome if all had the dose"
        lines += ["", *estimate_lines(heading, response, Unit.of(counts), in_points="percent")]
    if treatment.allows("propensity_score") and len(findings.averages) > 1:
        low, high = counts.score_range
        lines.append(
            f"Propensity scores: {low:.3g} to {high:.3g}; "
            f"{findings.n_clipped:,} clipped to [{CLIP}, {1 - CLIP}]"
        )
    return lines


def _arm_lines(found: list[Findings]) -> list[str]:
    shares, sizes, unit = best_shares(found[0].contrast), found[0].counts.arm_sizes, found[0].unit
    quantity = "points" if unit.in_points else "estimate"
    header = _heading(found[0]), "rows", quantity, "95% interval", "adjusted", "varies", "best for"
    cells, labels = [header], shares.index
    for label, share, size, findings in zip(
        labels, rounding.shares(shares), sizes, [None, *found], strict=True
    ):
        own = ("control", "", "", "")
        if findings is not None:
            tests = findings.p_value, findings.heterogeneity_p_value
            figures = unit.estimate(findings.average), unit.interval(findings.average)
            own = *figures, rounding.p_value(tests[0]), rounding.p_value(tests[1])
            own = ("no answer", "", "", "") if findings.no_answer else own
            label = f"{label}{_among(findings)}"
        cells.append((f"  {label}", f"{size:,}", *own, share))
    width = len(header) if found[0].contrast.sample.has_covariates else len(header) - 2
    lines = aligned([row[:width] for row in cells], "<>><<<>"[:width])
    if any(findings.target == "overlap" for findings in found):
        lines.append("(overlap): among rows that could have been in that arm or in the control")
    lines += [
        filled(f"{findings.contrast.treated}: {findings.complete_sentence}")
        for findings in found
        if findings.complete_sentence
    ]
    ratios = [
        f"  {findings.contrast.treated}{_among(findings)}: {rounding.ratio(findings.ratio)}"
        for findings in found
        if findings.ratio is not None and not findings.no_answer
    ]
    return lines + ["", "Mean outcome with each arm over the control's", *ratios] * bool(ratios)


def _among(findings: Findings) -> str:
    return " (overlap)" * (findings.target == "overlap" and not findings.no_answer)


def _heading(findings: Findings) -> str:
    return f"Average effect ({'doubly robust' if findings.method == 'aipw' else 'posterior'})"


def cut_on(contrast: Contrast) -> list[str]:
    """What the regions were cut on, in words."""
    fit, columns = contrast.fit, contrast.sample.encoder.partition_names
    if (branches := fit.input_map.regions.branches) is None:
        return ["the propensity score"] * (fit.n_regions > 1)
    names = (*columns, "the propensity score", "the prognostic score")
    return list(dict.fromkeys(names[j] for j in np.unique(branches.columns)))


def _partition_lines(contrast: Contrast) -> list[str]:
    if not (names := cut_on(contrast)):
        return []
    shape = "a chain" if contrast.fit.tree_columns is None else "a tree"
    text = f"Partition: {shape}, cut on {join(names)}"
    if contrast.fit.has_map:
        text += "; nearby rows are alike, so the model has a map"
    return [filled(text)]


def _column_lines(readings: list[list[str]]) -> list[str]:
    shown, lines = readings[:MOST_COLUMNS], []
    width = min(30, max(len(name) for name, _, _ in shown))
    for name, read_as, detail in shown:
        detail = textwrap.shorten(detail, WIDTH - width - 14, placeholder=" ...")
        lines.append(f"  {name:<{width}}  {read_as:<8}  {detail}")
    if len(readings) > len(shown):
        lines.append(f"  and {len(readings) - len(shown):,} more, which the report lists")
    return lines
