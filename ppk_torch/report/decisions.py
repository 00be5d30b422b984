"""What the report says of hidden confounding, and its rule to act on."""

from typing import Any

import numpy as np

from ppk_torch.data import rounding
from ppk_torch.data.wording import label
from ppk_torch.diagnostics import heterogeneity
from ppk_torch.diagnostics.confounding import covariate_twins, strongest_covariate
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.policy.tree import PolicyTree
from ppk_torch.report.blocks import PageTable, Section, estimates_table
from ppk_torch.runtime.warning import silenced
from ppk_torch.text import decision_summary
from ppk_torch.text.caveats import phrase
from ppk_torch.text.findings import Findings


def confounding(
    model: PropensityPatchworkKriging, findings: Findings, benchmark: Any, times: float
) -> str | None:
    """A sentence on how strong a hidden confounder must be to erase one comparison's effect.

    Unless asked for, it is only for doubly robust averages, in a study with no known chances.
    """
    contrast, unasked = model.contrasts_[0], benchmark is None
    if unasked:
        if not contrast.sample.treatment.allows("confounding_bounds"):
            return None
        if contrast.sample.known_scores is not None or findings.method != "aipw":
            return None
        benchmark = strongest_covariate(contrast, findings.target)
    bounds = model.confounding_bounds(benchmark=benchmark, target=findings.target, times=times)
    effect = phrase(contrast.sample.treatment.nouns.average, contrast)
    twins = covariate_twins(contrast)
    return decision_summary.confounding_sentence(bounds, twins, effect, unasked, times)


def rule(
    model: PropensityPatchworkKriging, found: list[Findings], policy: PolicyTree | None
) -> Section | None:
    if policy is None and model.policy_ and model.policy_.is_of(model.contrasts_):
        policy = model.policy_
    contrast, unit, given = model.contrasts_[0], found[0].unit, policy is not None
    if given and not isinstance(policy, PolicyTree):
        raise InputError(
            f"policy is a {type(policy).__name__}, but it must be a tree. Pass the result of "
            "model.policy_tree(), or leave it out."
        )
    if (policy := policy or _default_rule(model, found)) is None:
        return None
    leaves, gains = policy.leaves, decision_summary.rule_gains(model.contrasts_, policy)
    remarks = [
        decision_summary.gain_meaning(contrast),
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


def _default_rule(model: PropensityPatchworkKriging, found: list[Findings]) -> PolicyTree | None:
    """A tree, but not for a dose, an effect that may be constant, or too few rows to hold out."""
    p_values = np.array([findings.heterogeneity_p_value for findings in found])
    varies = heterogeneity.any_of(p_values) < 0.05
    if not (varies and model.fit_.sample.treatment.allows("policy_tree")):
        return None
    try:
        with silenced(DataWarning):
            return model.policy_tree()
    except InputError:
        return None
