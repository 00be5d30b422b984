"""The main findings of a fit, as a few lines of text."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppk_torch.analysis import caveats, rounding
from ppk_torch.analysis.doubly_robust import CLIP
from ppk_torch.analysis.findings import Findings, best_shares, comparisons, usual_response
from ppk_torch.analysis.group_summary import group_lines
from ppk_torch.analysis.text_layout import WIDTH, aligned, estimate_lines, filled
from ppk_torch.data.wording import count, join

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

MOST_COLUMNS = 20


class Text(str):
    """A string that a notebook or a prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def summarise(
    state: "FittedState", *, by: Any = None, alpha: float = 0.05, left_out: int = 0
) -> Text:
    """`alpha` is for the groups of `by` alone. `left_out` rows were dropped before the fit."""
    found = [Findings.of(view) for view in comparisons(state)]
    cautions = dict.fromkeys(caution for findings in found for caution in findings.cautions)
    independent = [] if found[0].counts.n_clusters else [caveats.INDEPENDENT_ROWS]
    lines = [
        *_opening_lines(state, found[0], left_out),
        "",
        *([] if by is None else group_lines(state, found, by, alpha)),
        *(_arm_lines(state, found) if len(found) > 1 else _effect_lines(state, found[0])),
        "",
        "Covariates, as read",
        *_column_lines(state.sample.encoder.describe()),
        "",
        *(filled(f"Note: {caution}") for caution in cautions),
        textwrap.fill(" ".join([caveats.assumption(state), *independent]), WIDTH),
    ]
    return Text("\n".join(lines))


def _opening_lines(state: "FittedState", findings: Findings, left_out: int) -> list[str]:
    sample, counts = state.sample, findings.counts
    treated, arms = state.arms.treated, f"{counts.n_treated:,} treated"
    if state.has_several_effects:
        treated, arms = "each arm", f"{sample.n_arms} arms"
    elif not sample.n_arms:
        arms = "taken as a dose from {:.4g} to {:.4g}".format(*counts.dose_range)
    rows = caveats.rows_used(counts.n_rows, left_out)
    base_rate = caveats.base_rate_sentence(state, findings.unit)
    sentences = [
        f"Family: {state.link.family}, {state.family_reason}",
        *caveats.design_sentences(state, counts),
        base_rate and f"Effects are in percentage points. {base_rate}",
    ]
    dropped = caveats.many_left_out(counts.n_rows, left_out)
    return [
        f"Effect of {sample.treatment_name} ({treated} against {state.arms.control}) on "
        f"{sample.outcome_name}",
        *([filled(dropped)] if dropped else []),
        f"{rows}, {arms}; {state.preset} model, {count(state.n_regions, 'region')}",
        *_partition_lines(state),
        *map(filled, filter(None, sentences)),
    ]


def _effect_lines(state: "FittedState", findings: Findings) -> list[str]:
    unit, counts, lines = findings.unit, findings.counts, []
    if findings.target == "overlap":
        lines += [
            filled(
                "Overlap is poor, so rely on the average among rows that could have been in "
                f"either arm (overlap): {unit.with_interval(findings.average)}."
            ),
            "",
        ]
    lines += [*estimate_lines(_heading(findings), findings.averages, unit), ""]
    if findings.ratio is not None:
        ratio = rounding.ratio(findings.ratio) + _among(findings)
        lines.append(f"Mean outcome with treatment over that without: {ratio}")
    if state.sample.n_arms:
        lines.append(f"Unadjusted difference in means: {findings.raw_difference}")
    evidence = "the effect varies" if findings.varies else "no clear evidence that it varies"
    lines += [
        f"Estimated effects, middle 80% of rows: {findings.effect_range}",
        f"Heterogeneity test: {evidence} ({rounding.p_value(findings.heterogeneity_p_value)})",
    ]
    if not state.sample.n_arms:
        heading, response = "Mean outcome if all had the dose", usual_response(state, counts)
        return [*lines, "", *estimate_lines(heading, response, unit, in_points="percent")]
    low, high = counts.score_range
    return [
        *lines,
        f"Propensity scores: {low:.3g} to {high:.3g}; "
        f"{findings.n_clipped:,} clipped to [{CLIP}, {1 - CLIP}]",
    ]


def _arm_lines(state: "FittedState", found: list[Findings]) -> list[str]:
    shares, sizes, unit = best_shares(state), found[0].counts.arm_sizes, found[0].unit
    quantity = "points" if unit.in_points else "estimate"
    cells = [(_heading(found[0]), "rows", quantity, "95% interval", "varies", "best for")]
    for (label, share), size, findings in zip(shares.items(), sizes, [None, *found], strict=True):
        own = ("control", "", "")
        if findings is not None:
            test = rounding.p_value(findings.heterogeneity_p_value)
            own = unit.estimate(findings.average), unit.interval(findings.average), test
            label = f"{label}{_among(findings)}"
        cells.append((f"  {label}", f"{size:,}", *own, rounding.share(share)))
    lines = aligned(cells, "<>><<>")
    if any(findings.target == "overlap" for findings in found):
        lines.append("(overlap): among rows that could have been in that arm or in the control")
    ratios = [
        f"  {findings.arms.treated}{_among(findings)}: {rounding.ratio(findings.ratio)}"
        for findings in found
        if findings.ratio is not None
    ]
    return lines + ["", "Mean outcome with each arm over the control's", *ratios] * bool(ratios)


def _among(findings: Findings) -> str:
    return " (overlap)" * (findings.target == "overlap")


def _heading(findings: Findings) -> str:
    return f"Average effect ({'doubly robust' if findings.method == 'aipw' else 'posterior'})"


def cut_on(state: "FittedState") -> list[str]:
    """What the regions were cut on, in words."""
    branches, width = state.input_map.regions.branches, len(state.sample.encoder.names)
    names = (*state.sample.encoder.sources, "the propensity score", "the prognostic score")
    columns = [width] * (state.n_regions > 1) if branches is None else np.unique(branches.columns)
    return list(dict.fromkeys(names[j] for j in columns))


def _partition_lines(state: "FittedState") -> list[str]:
    if not (names := cut_on(state)):
        return []
    shape = "a chain" if state.tree_columns is None else "a tree"
    text = f"Partition: {shape}, cut on {join(names)}"
    if state.has_map:
        text += "; nearby rows are alike, so the model has a map"
    return [filled(text)]


def _column_lines(readings: pd.DataFrame) -> list[str]:
    shown, lines = readings.head(MOST_COLUMNS), []
    width = min(30, max(map(len, shown.index)))
    for name, row in shown.iterrows():
        detail = row["detail"] + (f"; {row['missing']:,} missing" if row["missing"] else "")
        detail = textwrap.shorten(detail, WIDTH - width - 14, placeholder=" ...")
        lines.append(f"  {name:<{width}}  {row['read_as']:<8}  {detail}")
    if len(readings) > len(shown):
        lines.append(f"  and {len(readings) - len(shown):,} more, which the report lists")
    return lines
