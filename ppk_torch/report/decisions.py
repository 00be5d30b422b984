"""What the report says of hidden confounding, and its rule to act on."""

from functools import partial
from typing import Any

import numpy as np

from ppk_torch.data import rounding
from ppk_torch.diagnostics import heterogeneity
from ppk_torch.diagnostics.confounding import covariate_twins, strongest_covariate
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.estimator import PropensityPatchworkKriging, each_contrast
from ppk_torch.policy.tree import PolicyTree
from ppk_torch.report.blocks import PageTable, Picture, Section, estimates_table, picture
from ppk_torch.report.check_plots import draw_targeting
from ppk_torch.runtime.warning import silenced
from ppk_torch.text import decision_summary, names
from ppk_torch.text.caveats import phrase, side_names
from ppk_torch.text.findings import Findings
from ppk_torch.text.units import Unit


def confounding(
    model: PropensityPatchworkKriging, findings: Findings, benchmark: Any, times: float
) -> str | None:
    """A sentence on how strong a hidden confounder must be to erase one comparison's effect.

    Unless asked for, it is only for doubly robust averages, in a study whose design leaves
    room for one.
    """
    contrast, unasked = model.contrasts_[0], benchmark is None
    if unasked:
        sample = contrast.sample
        if not (sample.treatment.allows("confounding_bounds") and sample.has_covariates):
            return None
        if sample.is_by_design or findings.method != "aipw":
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
    contrast, unit, given = model.contrasts_[0], Unit.of(found[0].counts), policy is not None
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
        decision_summary.how_judged(policy),
        "Overlap is poor, so for many rows both the rule and its value are extrapolated."
        * any(findings.overlap_problem is not None for findings in found),
    ]
    shares, treatment = rounding.shares(leaves["share"]), contrast.sample.treatment
    treated = leaves["share"][leaves["arm"] != policy.arms[0]].sum()
    in_short = (
        f"A rule, below, that treats {rounding.share(treated)} of the rows beats one arm for all."
    )
    rows = [
        [names.term(words), names.arm(treatment, arm), share]
        for words, arm, share in zip(leaves.index, leaves["arm"], shares, strict=True)
    ]
    return {
        "verdict": decision_summary.rule_verdict(gains),
        "in_short": in_short if (gains["lower"] > 0).all() else None,
        "terms": decision_summary.rule_terms(contrast, policy),
        "picture": _profit(model, policy),
        "rules": PageTable(["Who", "Arm", "Rows"], rows),
        "gains": estimates_table(gains, "Compared with", unit.heading("Gain"), unit),
        "remark": " ".join(filter(None, remarks)),
    }


def _profit(model: PropensityPatchworkKriging, policy: PolicyTree) -> Picture | None:
    """The gain against the share that gets the best single arm, if the rows allow a check."""
    views = {view.contrasts_[0].treated: view for view in each_contrast(model)}
    view = views.get(policy.best_single_arm)
    if view is None:
        return None
    try:
        with silenced(DataWarning):
            curve = view.targeting_curve(cost=policy.cost[policy.best_single_arm])
    except InputError:
        return None
    contrast = view.contrasts_[0]
    caption = (
        f"Held-out rows get {side_names(contrast)[1]} in the order of the model’s predictions, "
        f"not by the rule{', at the average cost' * policy.costs_vary}. The band is a 95% "
        "interval at each share, and the dashed line a random order."
    )
    return picture(partial(draw_targeting, contrast, curve), "Profit by share treated", caption)


def _default_rule(model: PropensityPatchworkKriging, found: list[Findings]) -> PolicyTree | None:
    """A tree, if the effect varies and the tree clearly beats the best single arm."""
    p_values = np.array([findings.heterogeneity_p_value for findings in found])
    varies = heterogeneity.any_of(p_values) < 0.05
    if not (varies and model.fit_.sample.treatment.allows("policy_tree")):
        return None
    try:
        with silenced(DataWarning):
            policy = model.policy_tree()
    except InputError:
        return None
    gains = policy.value.loc[["rule vs nobody", "rule vs everybody"]]
    return policy if (gains["lower"] > 0).all() else None
