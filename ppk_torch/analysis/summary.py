"""The main findings of a fit, and the same as a few lines of text."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppk_torch.analysis import rounding
from ppk_torch.analysis.averages import FEW_IN_ARM, average_effect
from ppk_torch.analysis.doubly_robust import CLIP, TARGETS, Evidence
from ppk_torch.analysis.heterogeneity import heterogeneity_test
from ppk_torch.analysis.overlap import overlap_problem
from ppk_torch.analysis.subjects import Subjects, training_effects_at
from ppk_torch.data.ordering import spread_rows
from ppk_torch.data.wording import count, join
from ppk_torch.errors import DataWarning
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

DESCRIBED_ROWS = 10_000
WIDTH = 88
MOST_COLUMNS = 20
HIDDEN_CONFOUNDING = (
    "These are causal effects only if the covariates include everything that influenced both who "
    "was treated and the outcome. No check on the data can rule out hidden confounding."
)


class Text(str):
    """A string that a notebook or a prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True)
class Findings:
    """What the summary and the report both state.

    `effect` and `variance` are the posterior's at `rows`: all the training rows, or a random
    10,000 of them, which describe the spread well enough at a fraction of the cost.
    """

    method: str
    averages: pd.DataFrame
    ratio: pd.Series | None  # of the mean outcomes, for a family that has one
    raw_difference: float
    rows: np.ndarray
    effect: np.ndarray
    variance: np.ndarray
    heterogeneity_p_value: float
    cautions: list[str]

    @classmethod
    def of(cls, state: "FittedState") -> "Findings":
        sample, rows = state.sample, Subjects.read(state)
        treated, cautions = sample.t == 1, list(state.notes)
        if problem := overlap_problem(state):
            cautions.insert(
                0,
                f"{problem} Rely on the average for the overlap population, which gives such "
                "rows little weight.",
            )
        smaller_arm = int(min(treated.sum(), (~treated).sum()))
        method = "aipw" if smaller_arm >= FEW_IN_ARM else "posterior"
        if method == "posterior":
            cautions.append(
                f"One arm has only {count(smaller_arm, 'row')}, too few for doubly robust "
                "averages, so these come from the model alone. More rows in that arm are needed."
            )
        with silenced(DataWarning):
            averages = pd.concat([average_effect(rows, name, method=method) for name in TARGETS])
            ratio = None
            if not state.link.kind.linear:
                ratio = average_effect(rows, method=method, scale="ratio").iloc[0]
        test = heterogeneity_test(sample.x, Evidence.leave_one_out(state))
        described = spread_rows(rows.x, DESCRIBED_ROWS)
        effect, variance = training_effects_at(state, described)
        return cls(
            method=method,
            averages=averages,
            ratio=ratio if ratio is not None and np.isfinite(ratio["lower"]) else None,
            raw_difference=float(sample.y[treated].mean() - sample.y[~treated].mean()),
            rows=described,
            effect=effect,
            variance=variance,
            heterogeneity_p_value=float(test.loc["any", "p_value"]),
            cautions=list(dict.fromkeys([*cautions, *sample.notes])),
        )

    @property
    def effect_range(self) -> np.ndarray:
        return np.quantile(self.effect, [0.1, 0.9])

    @property
    def varies(self) -> bool:
        return self.heterogeneity_p_value < 0.05

    @property
    def n_clipped(self) -> int:
        return int(self.averages.loc["all", "n_clipped"])

    @property
    def precision(self) -> float:
        return rounding.precision_of(self.averages)

    def amount(self, value: float) -> str:
        """A value in the outcome's units, to the precision of the average effect."""
        return rounding.number(value, self.precision)


def summarise(state: "FittedState") -> Text:
    sample, findings = state.sample, Findings.of(state)
    n_treated = int(np.sum(sample.t))
    low, high = (findings.amount(value) for value in findings.effect_range)
    evidence = "the effect varies" if findings.varies else "no clear evidence that it varies"
    lines = [
        f"Effect of {sample.treatment_name} ({sample.arms.treated} against "
        f"{sample.arms.control}) on {sample.outcome_name}",
        f"{len(sample.y):,} rows, {n_treated:,} treated; {state.preset} model, "
        f"{count(state.n_regions, 'region')}",
        *_partition_lines(state),
        textwrap.fill(
            f"Family: {state.link.family}, {state.family_reason}", WIDTH, subsequent_indent="  "
        ),
        "",
        *_average_lines(findings),
        "",
        *_ratio_lines(findings),
        f"Unadjusted difference in means: {findings.amount(findings.raw_difference)}",
        f"Estimated effects, middle 80% of rows: {low} to {high}",
        f"Heterogeneity test: {evidence} ({rounding.p_value(findings.heterogeneity_p_value)})",
        f"Propensity scores: {state.scores.min():.4g} to {state.scores.max():.4g}; "
        f"{findings.n_clipped:,} clipped to [{CLIP}, {1 - CLIP}]",
        "",
        "Covariates, as read",
        *_column_lines(sample.encoder.describe()),
        "",
        *(textwrap.fill(f"Note: {c}", WIDTH, subsequent_indent="  ") for c in findings.cautions),
        textwrap.fill(HIDDEN_CONFOUNDING, WIDTH),
    ]
    return Text("\n".join(lines))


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
    return [textwrap.fill(text, WIDTH, subsequent_indent="  ")]


def _average_lines(findings: Findings) -> list[str]:
    method = "doubly robust" if findings.method == "aipw" else "posterior"
    cells = [(f"Average effect ({method})", "estimate", "95% interval")]
    for target, row in findings.averages.iterrows():
        limits = rounding.interval(row, findings.precision)
        cells.append((f"  {target}", findings.amount(row["estimate"]), limits))
    first, second = (max(len(row[i]) for row in cells) for i in (0, 1))
    return [f"{name:<{first}}  {value:>{second}}  {limits}" for name, value, limits in cells]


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
