"""A policy tree and the bounds on hidden confounding, in words and as lines of text."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppk_torch.analysis import rounding
from ppk_torch.analysis.group_findings import label
from ppk_torch.analysis.policy_tree import PolicyTree
from ppk_torch.analysis.text_layout import aligned, estimate_lines, filled
from ppk_torch.analysis.units import Unit, interval_name

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState


def confounding_sentence(bounds: pd.DataFrame, effect: str, is_strongest: bool) -> str:
    """What it would take to erase the `effect`, beside the strongest benchmark in `bounds`."""
    row = bounds.iloc[int(np.argmax(bounds["bound_upper"] - bounds["bound_lower"]))]
    needed, treatment, outcome = (
        rounding.share(row[name])
        for name in ("robustness_value", "treatment_share", "outcome_share")
    )
    if row["bound_lower"] <= 0 <= row["bound_upper"]:
        result = "could"
    elif row["lower"] <= 0 <= row["upper"]:
        result = "could not, but the effect's sign would be in doubt"
    else:
        result = "could not"
    shares = f"treatment {treatment}, outcome {outcome}"
    if treatment == outcome:
        shares = f"{outcome} of each"
    name = f"“{row.name}” ({shares})"
    if is_strongest:
        name = f"the strongest measured covariate, {name},"
    return (
        f"To erase {effect}, a hidden confounder must explain {needed} of the remaining variation "
        f"in both treatment and outcome; one as strong as {name} {result}."
    )


def rule_gains(state: "FittedState", policy: PolicyTree) -> pd.DataFrame:
    """The rule's value against its two plain alternatives, indexed by their names."""
    nobody, everybody = "treating nobody", "treating everybody"
    if state.pair is not None:
        nobody = f"giving everybody {label(state.arms.control)}"
    if state.pair is not None or state.has_several_effects:
        everybody = f"giving everybody {label(policy.best_single_arm)}"
    gains = policy.value.loc[["rule vs nobody", "rule vs everybody"]]
    return gains.set_axis([nobody, everybody])


def rule_verdict(gains: pd.DataFrame) -> str:
    def result(row: pd.Series) -> str:
        if row["lower"] == row["upper"] == 0:
            return "was the same as"
        if row["lower"] > 0 or row["upper"] < 0:
            return f"did {'better' if row['lower'] > 0 else 'worse'} than"
        return "did not clearly differ from"

    (first, second), (nobody, everybody) = (result(row) for _, row in gains.iterrows()), gains.index
    if first == second:
        return f"On held-out rows, this rule {first} either {nobody} or {everybody}."
    return f"On held-out rows, this rule {first} {nobody}, and {second} {everybody}."


def gain_meaning(state: "FittedState") -> str:
    change = "fall" if state.lower_is_better else "rise"
    return f"A gain is a {change} in {state.sample.outcome_name} per row, net of any cost."


def policy_lines(state: "FittedState", policy: PolicyTree, alpha: float) -> list[str]:
    leaves, gains = policy.leaves, rule_gains(state, policy)
    opening = "If" if len(leaves) > 1 else "For"
    rules = [
        f"  {opening} {rule}: {label(arm)} ({rounding.share(share)} of rows)"
        for rule, arm, share in zip(leaves.index, leaves["arm"], leaves["share"], strict=True)
    ]
    return [
        f"A rule to act on, for {state.sample.treatment_name}",
        *rules,
        *estimate_lines("Its gain over", gains, Unit.of(state), alpha=alpha),
        filled(f"{rule_verdict(gains)} {gain_meaning(state)}"),
    ]


def bounds_lines(bounds: pd.DataFrame, unit: Unit, alpha: float) -> list[str]:
    names = ("treatment_share", "outcome_share", "robustness_value")
    header = ("treatment", "outcome", "to erase", unit.heading("bounds"), interval_name(alpha))
    cells: list[tuple[str, ...]] = [("Hidden confounding", *header)]
    for name, row in bounds.iterrows():
        margin = row["upper"] - row["bound_upper"]
        ranges = (
            " to ".join(unit.amount(row[end], margin) for end in ends)
            for ends in (("bound_lower", "bound_upper"), ("lower", "upper"))
        )
        cells.append((f"  {label(name)}", *(rounding.share(row[own]) for own in names), *ranges))
    return [
        *aligned(cells, "<>>><<"),
        filled(
            "A hidden confounder that explained those shares of the remaining variation in the "
            "treatment and the outcome could move the average effect as far as the bounds. "
            "'To erase' is the share of both at which a bound reaches zero."
        ),
    ]
