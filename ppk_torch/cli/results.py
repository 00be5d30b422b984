"""What ``ppk fit`` prints: a summary for people, or the same as JSON."""

import json
import math
import textwrap
from typing import Any

import pandas as pd

from ppk_torch.cli.console import printable
from ppk_torch.cli.inputs import Study
from ppk_torch.data.text import plain
from ppk_torch.errors import DataWarning, OverlapWarning
from ppk_torch.estimator import (
    PropensityPatchworkKriging,
    contrasts_by_outcome,
    each_contrast,
    each_outcome,
)
from ppk_torch.fitted.gaps import complete_weights
from ppk_torch.inference.design_checks import classical_average
from ppk_torch.inference.threats import complete_average
from ppk_torch.policy.tree import PolicyTree
from ppk_torch.runtime.warning import silenced
from ppk_torch.study.other_rows import loss_by_arm
from ppk_torch.text.decision_summary import bounds_lines, policy_lines
from ppk_torch.text.findings import Findings, findings_of
from ppk_torch.text.layout import WIDTH
from ppk_torch.text.summary import summarise
from ppk_torch.text.units import Unit
from ppk_torch.treatments.influence import TARGETS


def as_text(
    model: PropensityPatchworkKriging,
    study: Study,
    alpha: float,
    *,
    policy: PolicyTree | None = None,
    bounds: pd.DataFrame | None = None,
    times: float = 1,
) -> str:
    """The summary, then any results of `confounding_bounds` and `policy_tree` at `alpha`."""
    groups: dict[str, Any] = {"by": study.groups, "alpha": alpha, "left_out": study.n_left_out}
    parts, views = [str(summarise(*contrasts_by_outcome(model), **groups))], each_outcome(model)
    for view in views if bounds is not None else ():
        lines = [f"On {view.outcomes_[0]}"] * (len(views) > 1)
        lines += bounds_lines(_own(bounds, view, model), Unit.of(view.contrasts_[0]), alpha, times)
        parts.append("\n".join(lines))
    if policy is not None:
        parts.append("\n".join(policy_lines(model.contrasts_, policy, alpha)))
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
    """The findings, with any ``policy`` and ``bounds``, as JSON in plain units and unrounded."""
    each = zip(each_outcome(model), findings_of(*contrasts_by_outcome(model)), strict=True)
    outcomes = [
        _outcome(view, found, study, alpha, policy, _own(bounds, view, model))
        for view, found in each
    ]
    # Programs written for 0.1.0 read the last --outcome's keys at the top.
    content = outcomes[-1] | ({"outcomes": outcomes} if len(outcomes) > 1 else {})
    return json.dumps(content, indent=2, allow_nan=False)


def _own(table: Any, view: PropensityPatchworkKriging, model: PropensityPatchworkKriging) -> Any:
    """One outcome's part of a table, if there is one."""
    return table if table is None or view is model else table.loc[view.outcomes_[0]]


def _outcome(
    model: PropensityPatchworkKriging,
    found: list[Findings],
    study: Study,
    alpha: float,
    policy: PolicyTree | None,
    bounds: pd.DataFrame | None,
) -> dict[str, Any]:
    fit, sample = model.fit_, model.fit_.sample
    effects = [
        _comparison(*pair, study, alpha) for pair in zip(each_contrast(model), found, strict=True)
    ]
    counts = found[0].counts
    content = {
        "outcome": sample.outcome_name,
        "treatment": sample.treatment.name,
        "treatment_kind": sample.treatment.nouns.kind,
        "control": model.contrasts_[0].control,
        "n_rows": counts.n_rows,
        "n_clusters": counts.n_clusters,
        "weighted": counts.effective_rows is not None,
        "effect_modifiers": sample.modifiers,
        "lower_is_better": fit.lower_is_better,
        "left_out": sample.shards.joined(study.X.index[~study.complete].to_numpy()).tolist(),
        "missing_outcomes": [
            {"arm": arm, "n_missing": lost, "n_rows": total}
            for arm, (lost, total) in loss_by_arm(sample).items()
        ],
        "preset": fit.preset,
        "family": model.family_,
        "family_reason": fit.family_reason,
        "partition": fit.tree_columns or "propensity",
        "n_regions": fit.n_regions,
        "n_boundary_points": fit.n_boundary_points,
        "alpha": alpha,
        **({"arms": effects} if len(found) > 1 else effects[0]),
        "columns": records(sample.encoder.describe().reset_index()),
        "notes": [*study.notes, *dict.fromkeys(note for own in found for note in own.cautions)],
        "randomized": sample.randomized,
    }
    if sample.treatment.allows("arm_means"):
        content["arm_means"] = records(model.arm_means(alpha=alpha).reset_index())
    if sample.treatment.allows("dose_response"):
        with silenced(OverlapWarning):
            curve = model.dose_response(alpha=alpha)
        content["dose_response"] = records(curve.reset_index(names="dose"))
    for name in filter(sample.treatment.allows, ("first_stage", "event_study")):
        content |= _design_tables(model, name, study, alpha)
    if model.horizon_ is not None:
        content["horizon"] = model.horizon_
        content["survival_curve"] = records(model.survival_curve(alpha=alpha).reset_index())
    if bounds is not None:
        names = [name or "target" for name in bounds.index.names]
        content["confounding_bounds"] = records(bounds.reset_index(names=names))
    if policy is not None:
        content["policy"] = {
            "rules": records(policy.leaves.reset_index()),
            "value": records(policy.value.reset_index()),
            "best_single_arm": _value(policy.best_single_arm),
            "cost": [{"arm": _value(arm), "cost": own} for arm, own in policy.cost.items()],
        }
    return content


def _design_tables(
    model: PropensityPatchworkKriging, name: str, study: Study, alpha: float
) -> dict[str, Any]:
    """The answer called ``name``, for all the rows and for any groups."""
    answer = getattr(model, name)
    overall = answer(alpha=alpha)
    tables = {name: records(overall.reset_index(drop=overall.index.name is None))}
    if study.groups is not None:
        with silenced(DataWarning):  # the averages warn of groups that are too small
            by_group = answer(study.groups, alpha=alpha)
        names = ["group", *by_group.index.names[1:]]
        tables[f"{name}_by_group"] = records(by_group.reset_index(names=names))
    return tables


def _comparison(
    model: PropensityPatchworkKriging, findings: Findings, study: Study, alpha: float
) -> dict[str, Any]:
    counts = findings.counts
    averages = pd.concat(
        model.average_effect(target=target, method=findings.method, alpha=alpha)
        for target in TARGETS
        if target == "all" or model.fit_.sample.treatment.allows("target")
    )
    asked: dict[str, Any] = {"weights": complete_weights(model.fit_), "alpha": alpha}
    groups = None if study.groups is None else model.average_effect(by=study.groups, **asked)
    complete = complete_average(findings.contrast, findings.target, alpha)
    ratios = differences = None
    # The averages have already warned of groups that are too small.
    with silenced(DataWarning):
        if counts.never_negative and not findings.population:
            ratios = model.average_effect(method=findings.method, alpha=alpha, scale="ratio")
        if groups is not None and len(groups) > 1:
            compared = model.compare_groups(study.groups, **asked)
            differences = records(compared.reset_index(names="group"))
    further: dict[str, Any] = {}
    if (classical := classical_average(findings.contrast, alpha)) is not None:
        further["classical"] = records(classical.reset_index(names="method"))[0]
    if model.horizon_ is not None:
        own: dict[str, Any] = {"target": findings.target, "method": findings.method, "alpha": alpha}
        further["survival_gain"] = records(model.average_effect(scale="survival", **own))[0]
    if findings.population:  # whose sides need not be the treated and the controls
        n_treated = counts.arm_sizes[1] if counts.arm_sizes else None
        further |= {
            "population": findings.population,
            "n_treated": n_treated,
            "raw_difference": None,
        }
    return {
        "treated": findings.contrast.treated,
        "n_treated": counts.n_treated,
        "method": findings.method,
        "supported_target": None if findings.no_answer else findings.target,
        "no_answer": findings.no_answer,
        "average_effect": dict(zip(averages.index, records(averages), strict=True)),
        "complete_rows": None if complete is None else records(complete.to_frame().T)[0],
        "ratio": None if ratios is None else records(ratios)[0],
        "groups": None if groups is None else records(groups.reset_index(names="group")),
        "group_differences": differences,
        "base_rate": counts.base_rate,
        "raw_difference": counts.raw_difference,
        "heterogeneity_p_value": _value(findings.heterogeneity_p_value),
        "p_adjusted": _value(findings.p_value),
        **further,
    }


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [{key: _value(cell) for key, cell in row.items()} for row in table.to_dict("records")]


def _value(cell: Any) -> Any:
    return None if isinstance(cell, float) and not math.isfinite(cell) else plain(cell)
