"""The main findings of a fit, as a few lines of text."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppk_torch.analysis import rounding
from ppk_torch.analysis.doubly_robust import CLIP
from ppk_torch.analysis.findings import (
    HIDDEN_CONFOUNDING,
    Findings,
    best_shares,
    design_sentences,
    usual_response,
)
from ppk_torch.data.wording import count, join

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

WIDTH = 88
MOST_COLUMNS = 20


class Text(str):
    """A string that a notebook or a prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def summarise(state: "FittedState") -> Text:
    sample, several = state.sample, state.has_several_effects
    found = [Findings.of(view) for view in (state.against_control if several else [state])]
    rows = f"{np.sum(state.side == 1):,} treated"
    treated = "each arm" if several else state.arms.treated
    if several:
        rows = f"{sample.n_arms} arms"
    elif not sample.n_arms:
        rows = f"taken as a dose from {sample.t.min():.4g} to {sample.t.max():.4g}"
    cautions = dict.fromkeys(caution for findings in found for caution in findings.cautions)
    lines = [
        f"Effect of {sample.treatment_name} ({treated} against {state.arms.control}) on "
        f"{sample.outcome_name}",
        f"{len(sample.y):,} rows, {rows}; {state.preset} model, {count(state.n_regions, 'region')}",
        *_partition_lines(state),
        *map(
            _filled,
            [f"Family: {state.link.family}, {state.family_reason}", *design_sentences(state)],
        ),
        "",
        *(_arm_lines(state, found) if several else _effect_lines(state, found[0])),
        "",
        "Covariates, as read",
        *_column_lines(sample.encoder.describe()),
        "",
        *(_filled(f"Note: {caution}") for caution in cautions),
        textwrap.fill(HIDDEN_CONFOUNDING, WIDTH),
    ]
    return Text("\n".join(lines))


def _filled(text: str) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent="  ")


def _effect_lines(state: "FittedState", findings: Findings) -> list[str]:
    low, high = (findings.amount(value) for value in findings.effect_range)
    evidence = "the effect varies" if findings.varies else "no clear evidence that it varies"
    lines = [*_estimate_lines(_heading(findings), findings.averages), "", *_ratio_lines(findings)]
    if state.sample.n_arms:
        lines.append(f"Unadjusted difference in means: {findings.amount(findings.raw_difference)}")
    lines += [
        f"Estimated effects, middle 80% of rows: {low} to {high}",
        f"Heterogeneity test: {evidence} ({rounding.p_value(findings.heterogeneity_p_value)})",
    ]
    if not state.sample.n_arms:
        response = usual_response(state).rename(state.sample.arms.label)
        return [*lines, "", *_estimate_lines("Mean outcome if all had the dose", response)]
    return [
        *lines,
        f"Propensity scores: {state.propensities.min():.4g} to {state.propensities.max():.4g}; "
        f"{findings.n_clipped:,} clipped to [{CLIP}, {1 - CLIP}]",
    ]


def _arm_lines(state: "FittedState", found: list[Findings]) -> list[str]:
    shares, sizes = best_shares(state), np.bincount(state.sample.t.astype(int))
    cells = [(_heading(found[0]), "rows", "estimate", "95% interval", "varies", "best for")]
    precision = min(findings.precision for findings in found)
    for (label, share), size, findings in zip(shares.items(), sizes, [None, *found], strict=True):
        own = ("control", "", "")
        if findings is not None:
            row = findings.averages.loc["all"]
            test = rounding.p_value(findings.heterogeneity_p_value)
            own = rounding.estimate(row, precision), rounding.interval(row, precision), test
        cells.append((f"  {label}", f"{size:,}", *own, f"{share:.0%}"))
    ratios = [
        f"  {label}: {rounding.ratio(findings.ratio)}"
        for label, findings in zip(shares.index[1:], found, strict=True)
        if findings.ratio is not None
    ]
    return _aligned(cells, "<>><<>") + [
        "",
        "Mean outcome with each arm over the control's",
        *ratios,
    ] * bool(ratios)


def _heading(findings: Findings) -> str:
    return f"Average effect ({'doubly robust' if findings.method == 'aipw' else 'posterior'})"


def _estimate_lines(heading: str, table: pd.DataFrame) -> list[str]:
    cells, precision = [(heading, "estimate", "95% interval")], rounding.precision_of(table)
    for name, row in table.iterrows():
        cells.append(
            (
                f"  {name}",
                rounding.number(row["estimate"], precision),
                rounding.interval(row, precision),
            )
        )
    return _aligned(cells, "<><")


def _aligned(cells: Sequence[tuple[str, ...]], sides: str) -> list[str]:
    formats = [
        f"{side}{max(map(len, column))}"
        for side, column in zip(sides, zip(*cells, strict=True), strict=True)
    ]
    return ["  ".join(map(format, row, formats)).rstrip() for row in cells]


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
    return [_filled(text)]


def _ratio_lines(findings: Findings) -> list[str]:
    if findings.ratio is None:
        return []
    return [f"Mean outcome with treatment over that without: {rounding.ratio(findings.ratio)}"]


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
