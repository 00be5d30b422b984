"""The groups that a user asked about, as lines of text. Their difference comes first."""

from typing import TYPE_CHECKING, Any

from ppk_torch.analysis import rounding
from ppk_torch.analysis.averages import average_effect
from ppk_torch.analysis.findings import Findings, comparisons
from ppk_torch.analysis.group_findings import GroupFindings, gap_sentences
from ppk_torch.analysis.subjects import Subjects
from ppk_torch.analysis.text_layout import estimate_lines, filled
from ppk_torch.errors import DataWarning
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState


def group_lines(state: "FittedState", found: list[Findings], by: Any, alpha: float) -> list[str]:
    views, lines = comparisons(state), []
    groups = [GroupFindings.of(*pair, by, alpha) for pair in zip(views, found, strict=True)]
    for view, own in zip(views, groups, strict=True):
        of_arm = f" of {view.arms.treated}" * state.has_several_effects
        if own.pair:
            lines.append(filled(gap_sentences(own, groups, f"The effect{of_arm}")))
        heading = f"Average effect{'' if own.pair else of_arm} by {own.name}"
        lines += estimate_lines(heading, own.table, own.unit, _columns(view, own, by), alpha)
        lines += [*map(filled, own.remarks), ""]
    return lines


def _columns(state: "FittedState", own: GroupFindings, by: Any) -> dict[str, list[str]]:
    columns = {"base rate": own.base_rates} if own.unit.in_points else {}
    columns["rows"] = [f"{n_rows:,.0f}" for n_rows in own.table["n_rows"]]
    if not state.link.kind.linear:
        # The differences have already warned of groups that are too small.
        with silenced(DataWarning):
            ratios = average_effect(
                Subjects.read(state), own.target, by, None, own.method, own.alpha, scale="ratio"
            )
        columns["ratio"] = [rounding.ratio(row) for _, row in ratios.iterrows()]
    return columns
