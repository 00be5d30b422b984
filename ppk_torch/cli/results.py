"""What ``ppk fit`` prints: a summary for people, or the same as JSON."""

import json
import math
import textwrap
from typing import Any

import pandas as pd

from ppk_torch.analysis.decision_summary import bounds_lines, policy_lines
from ppk_torch.analysis.doubly_robust import TARGETS
from ppk_torch.analysis.findings import Findings
from ppk_torch.analysis.policy_tree import PolicyTree
from ppk_torch.analysis.summary import summarise
from ppk_torch.analysis.text_layout import WIDTH
from ppk_torch.analysis.units import Unit
from ppk_torch.cli.console import printable
from ppk_torch.cli.inputs import Study
from ppk_torch.data.text import plain
from ppk_torch.errors import DataWarning, OverlapWarning
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.runtime.warning import silenced


def as_text(
    model: PropensityPatchworkKriging,
    study: Study,
    alpha: float,
    *,
    policy: PolicyTree | None = None,
    bounds: pd.DataFrame | None = None,
) -> str:
    """`policy` and `bounds` are results of `policy_tree` and `confounding_bounds`, at `alpha`."""
    parts = [str(summarise(model.state_, by=study.groups, alpha=alpha, left_out=study.n_left_out))]
    if bounds is not None:
        parts.append("\n".join(bounds_lines(bounds, Unit.of(model.state_), alpha)))
    if policy is not None:
        parts.append("\n".join(policy_lines(model.state_, policy, alpha)))
    if study.notes:
        notes = (
            textwrap.fill(n, WIDTH, initial_indent="  ", subsequent_indent="    ")
            for n in study.notes
        )
        parts.append("\n".join(["Reading the file", *notes]))
    return printable("\n\n".join(parts))


def as_json(
    model: PropensityPatchworkKriging,
    study: Study,
    alpha: float,
    *,
    policy: PolicyTree | None = None,
    bounds: pd.DataFrame | None = None,
) -> str:
    """As `as_text`, in plain units and unrounded."""
    state, sample = model.state_, model.state_.sample
    views = list(model._by_arm().values()) if state.has_several_effects else [model]
    found = [Findings.of(view.state_) for view in views]
    effects = [_comparison(*pair, study, alpha) for pair in zip(views, found, strict=True)]
    counts = found[0].counts
    content = {
        "outcome": sample.outcome_name,
        "treatment": sample.treatment_name,
        "treatment_kind": "arms" if sample.n_arms else "dose",
        "control": state.arms.control,
        "n_rows": counts.n_rows,
        "n_clusters": counts.n_clusters,
        "weighted": counts.effective_rows is not None,
        "effect_modifiers": sample.modifiers,
        "lower_is_better": state.lower_is_better,
        "left_out": sample.shards.joined(study.X.index[~study.complete].to_numpy()).tolist(),
        "preset": state.preset,
        "family": model.family_,
        "family_reason": state.family_reason,
        "partition": state.tree_columns or "propensity",
        "n_regions": state.n_regions,
        "n_boundary_points": state.n_boundary_points,
        "alpha": alpha,
        **({"arms": effects} if state.has_several_effects else effects[0]),
        "columns": _records(sample.encoder.describe().reset_index()),
        "notes": [*study.notes, *dict.fromkeys(note for own in found for note in own.cautions)],
    }
    if not sample.n_arms:
        with silenced(OverlapWarning):
            content["dose_response"] = _records(
                model.dose_response(alpha=alpha).reset_index(names="dose")
            )
    if bounds is not None:
        names = [name or "target" for name in bounds.index.names]
        content["confounding_bounds"] = _records(bounds.reset_index(names=names))
    if policy is not None:
        content["policy"] = {
            "rules": _records(policy.leaves.reset_index()),
            "value": _records(policy.value.reset_index()),
            "best_single_arm": _value(policy.best_single_arm),
        }
    return json.dumps(content, indent=2, allow_nan=False)


def _comparison(
    model: PropensityPatchworkKriging, findings: Findings, study: Study, alpha: float
) -> dict[str, Any]:
    counts = findings.counts
    averages = pd.concat(
        model.average_effect(target=target, method=findings.method, alpha=alpha)
        for target in TARGETS
        if target in findings.averages.index
    )
    groups = None if study.groups is None else model.average_effect(by=study.groups, alpha=alpha)
    ratios = differences = None
    # The averages have already warned of groups that are too small.
    with silenced(DataWarning):
        if counts.never_negative:
            ratios = model.average_effect(method=findings.method, alpha=alpha, scale="ratio")
        if groups is not None and len(groups) > 1:
            compared = model.compare_groups(study.groups, alpha=alpha)
            differences = _records(compared.reset_index(names="group"))
    return {
        "treated": findings.arms.treated,
        "n_treated": counts.n_treated,
        "method": findings.method,
        "supported_target": findings.target,
        "average_effect": dict(zip(averages.index, _records(averages), strict=True)),
        "ratio": None if ratios is None else _records(ratios)[0],
        "groups": None if groups is None else _records(groups.reset_index(names="group")),
        "group_differences": differences,
        "base_rate": counts.base_rate,
        "raw_difference": counts.raw_difference,
        "heterogeneity_p_value": _value(findings.heterogeneity_p_value),
    }


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [{key: _value(cell) for key, cell in row.items()} for row in table.to_dict("records")]


def _value(cell: Any) -> Any:
    return None if isinstance(cell, float) and not math.isfinite(cell) else plain(cell)
