"""What the report says of hidden confounding, and its rule to act on."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ppk_torch.analysis import decision_summary, heterogeneity, rounding
from ppk_torch.analysis.findings import Findings
from ppk_torch.analysis.group_findings import label
from ppk_torch.analysis.policy_tree import PolicyTree
from ppk_torch.analysis.strengths import strongest_covariate
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.report.blocks import PageTable, Section, estimates_table
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging


def confounding(
    model: "PropensityPatchworkKriging", findings: Findings, benchmark: Any
) -> str | None:
    """Of one comparison. Unless asked for, only for doubly robust averages of a study that has no
    known chances of treatment.
    """
    state, unasked = model._state(), benchmark is None
    if unasked:
        if state.sample.known_score is not None or findings.method != "aipw":
            return None
        benchmark = strongest_covariate(state, findings.target)
    bounds = model.confounding_bounds(benchmark=benchmark, target=findings.target)
    effect = "the average effect"
    if state.sample.n_arms > 2:
        effect += f" of {label(findings.arms.treated)}"
    return decision_summary.confounding_sentence(bounds, effect, unasked)


def rule(
    model: "PropensityPatchworkKriging", found: list[Findings], policy: PolicyTree | None
) -> Section | None:
    state, unit, given = model._state(), found[0].unit, policy is not None
    if given and not isinstance(policy, PolicyTree):
        raise InputError(
            f"policy is a {type(policy).__name__}, but it must be a tree. Pass the result of "
            "model.policy_tree(), or leave it out."
        )
    if (policy := policy or _default_rule(model, found)) is None:
        return None
    leaves, gains = policy.leaves, decision_summary.rule_gains(state, policy)
    remarks = [
        decision_summary.gain_meaning(state),
        "The rule was judged on rows that played no part in choosing it.",
        "It takes treatment to be free and unlimited." * (not given),
        "Overlap is poor, so for many rows both the rule and its value are extrapolated."
        * any(findings.overlap_problem is not None for findings in found),
    ]
    rows = [
        [str(words), label(arm), rounding.share(share)]
        for words, arm, share in zip(leaves.index, leaves["arm"], leaves["share"], strict=True)
    ]
    return {
        "verdict": decision_summary.rule_verdict(gains),
        "rules": PageTable(["Who", "Arm", "Rows"], rows),
        "gains": estimates_table(gains, "Compared with", unit.heading("Gain"), unit),
        "remark": " ".join(filter(None, remarks)),
    }


def _default_rule(model: "PropensityPatchworkKriging", found: list[Findings]) -> PolicyTree | None:
    """None for a dose, for an effect that may be constant, and for too few rows to hold any out."""
    p_values = np.array([findings.heterogeneity_p_value for findings in found])
    if not model.arms_ or not heterogeneity.any_of(p_values) < 0.05:
        return None
    try:
        with silenced(DataWarning):
            return model.policy_tree()
    except InputError:
        return None
