"""What ``ppk fit`` prints: a summary for people, or the same as JSON."""

import json
import math
import textwrap
from typing import Any

import pandas as pd

from ppk_torch.analysis import rounding
from ppk_torch.analysis.summary import WIDTH, Findings
from ppk_torch.cli.console import printable
from ppk_torch.cli.inputs import Study
from ppk_torch.data.text import plain
from ppk_torch.errors import DataWarning
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.runtime.warning import silenced


def as_text(model: PropensityPatchworkKriging, study: Study, alpha: float) -> str:
    parts = [str(model.summary())]
    if study.groups is not None:
        groups = model.average_effect(by=study.groups, alpha=alpha)
        columns = {
            "rows": groups["n_rows"].map("{:,.0f}".format),
            "estimate": groups.apply(rounding.estimate, axis=1),
            f"{100 * (1 - alpha):g}% interval": groups.apply(rounding.interval, axis=1),
        }
        if model.family_ != "gaussian":
            ratios = _ratios(model, by=study.groups, alpha=alpha)
            columns["ratio"] = ratios.apply(rounding.ratio, axis=1)
        table = pd.DataFrame(columns).rename_axis(None).to_string()
        parts.append(f"Average effect by {study.groups.name}\n{textwrap.indent(table, '  ')}")
    if study.notes:
        notes = (
            textwrap.fill(n, WIDTH, initial_indent="  ", subsequent_indent="    ")
            for n in study.notes
        )
        parts.append("\n".join(["Reading the file", *notes]))
    return printable("\n\n".join(parts))


def as_json(model: PropensityPatchworkKriging, study: Study, alpha: float) -> str:
    state = model.state_
    sample, findings = state.sample, Findings.of(state)
    averages = pd.concat(
        model.average_effect(target=target, method=findings.method, alpha=alpha)
        for target in findings.averages.index
    )
    groups = None if study.groups is None else model.average_effect(by=study.groups, alpha=alpha)
    ratios = None
    if sample.y.min() >= 0:
        ratios = _ratios(model, method=findings.method, alpha=alpha)
    content = {
        "outcome": sample.outcome_name,
        "treatment": sample.treatment_name,
        "treated": sample.arms.treated,
        "control": sample.arms.control,
        "n_rows": len(sample.y),
        "n_treated": int(sample.t.sum()),
        "left_out": study.X.index[~study.complete].tolist(),
        "preset": state.preset,
        "family": model.family_,
        "family_reason": state.family_reason,
        "partition": state.tree_columns or "propensity",
        "n_regions": state.n_regions,
        "n_boundary_points": state.n_boundary_points,
        "alpha": alpha,
        "method": findings.method,
        "average_effect": dict(zip(averages.index, _records(averages), strict=True)),
        "ratio": None if ratios is None else _records(ratios)[0],
        "groups": None if groups is None else _records(groups.reset_index(names="group")),
        "raw_difference": findings.raw_difference,
        "heterogeneity_p_value": _value(findings.heterogeneity_p_value),
        "columns": _records(sample.encoder.describe().reset_index()),
        "notes": [*study.notes, *findings.cautions],
    }
    return json.dumps(content, indent=2, allow_nan=False)


def _ratios(model: PropensityPatchworkKriging, **options: Any) -> pd.DataFrame:
    """The differences have already warned of groups that are too small."""
    with silenced(DataWarning):
        return model.average_effect(scale="ratio", **options)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [{key: _value(cell) for key, cell in row.items()} for row in table.to_dict("records")]


def _value(cell: Any) -> Any:
    return None if isinstance(cell, float) and not math.isfinite(cell) else plain(cell)
