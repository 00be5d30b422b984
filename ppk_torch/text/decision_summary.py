"""A policy tree and the bounds on hidden confounding, in words and as lines of text."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ppk_torch.data import rounding
from ppk_torch.data.wording import join, label
from ppk_torch.fitted.contrast import Contrast, Contrasts
from ppk_torch.policy.tree import PolicyTree, rule_lines
from ppk_torch.text import names
from ppk_torch.text.caveats import outcome_name, side_names
from ppk_torch.text.layout import aligned, estimate_lines, filled
from ppk_torch.text.units import Unit, interval_name


def confounding_sentence(
    bounds: pd.DataFrame,
    twins: Mapping[str, list[str]],
    effect: str,
    is_strongest: bool,
    times: float = 1,
) -> str:
    """What it would take to erase the `effect`, beside the strongest benchmark in `bounds`."""
    row = bounds.iloc[int(np.argmax(bounds["bound_upper"] - bounds["bound_lower"]))]
    treatment, outcome, needed = _shares(row)
    if row["bound_lower"] <= 0 <= row["bound_upper"]:
        result = "could"
    elif row["lower"] <= 0 <= row["upper"]:
        result = "could not, but the effect's sign would be in doubt"
    else:
        result = "could not"
    shares = f"treatment {treatment}, outcome {outcome}"
    if treatment == outcome:
        shares = f"{outcome} of each"
    name = f"“{names.column(row.name)}”"
    if related := twins.get(str(row.name)):
        name += " with the closely related " + join([f"“{names.column(own)}”" for own in related])
    name += f" ({shares})"
    if is_strongest:
        name = f"the strongest measured covariate, {name},"
    return (
        f"To erase {effect}, a hidden confounder must explain {needed} of the remaining variation "
        f"in both treatment and outcome; one {_as_strong(times)} as {name} {result}."
    )


def _as_strong(times: float) -> str:
    return "as strong" if times == 1 else f"{times:g} times as strong"


def _shares(bounds: pd.Series) -> list[str]:
    columns = ("treatment_share", "outcome_share", "robustness_value")
    return [rounding.share(bounds[name]) for name in columns]


def rule_gains(contrasts: Contrasts, policy: PolicyTree) -> pd.DataFrame:
    """The rule's value against its two plain alternatives, indexed by their names."""
    nobody, everybody = "treating nobody", "treating everybody"
    treatment = contrasts[0].sample.treatment
    if contrasts[0].named:
        nobody = f"giving everybody {side_names(contrasts[0])[0]}"
    if contrasts[0].named or len(contrasts) > 1:
        everybody = f"giving everybody {names.arm(treatment, policy.best_single_arm)}"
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


def gain_meaning(contrast: Contrast) -> str:
    change = "fall" if contrast.fit.lower_is_better else "rise"
    return f"A gain is a {change} in {outcome_name(contrast)} per row, net of any cost."


def rule_terms(contrast: Contrast, policy: PolicyTree) -> str:
    """The costs and the budget that the rule was chosen under."""
    unit, treatment, costs = Unit.of(contrast), contrast.sample.treatment, policy.cost
    limit = "unlimited"
    if policy.budget is not None:
        limit = f"limited to {100 * policy.budget:.3g}% of the rows"
    if not any(costs.values()) and not policy.costs_vary:
        return f"It takes treatment to be free and {limit}."
    amounts = [
        f"{float(f'{unit.scale * cost:.4g}'):,.12g}{unit.suffix}"
        + f" for {names.arm(treatment, arm)}" * (len(costs) > 1)
        for arm, cost in costs.items()
    ]
    return (
        f"It takes treating a row to cost {join(amounts)}"
        f"{' on average, and each row its own' * policy.costs_vary}, counted in "
        f"{outcome_name(contrast)}, and treatment to be {limit}."
    )


def how_judged(policy: PolicyTree) -> str:
    if policy.is_cross_fitted:
        return (
            "The rule was chosen on all the rows. Its gains are those of choosing in the same way "
            "on each half of them, as judged on the other half."
        )
    if len(policy.leaves) == 1:
        return "No conditions would do better than one arm for all."
    return "The rule was judged on rows that played no part in choosing it."


def policy_lines(contrasts: Contrasts, policy: PolicyTree, alpha: float) -> list[str]:
    contrast, gains = contrasts[0], rule_gains(contrasts, policy)
    return [
        f"A rule to act on, for {contrast.sample.treatment.name}",
        *(f"  {line}" for line in rule_lines(policy, label)),
        *estimate_lines("Its gain over", gains, Unit.of(contrast), alpha=alpha),
        filled(f"{rule_verdict(gains)} {gain_meaning(contrast)}"),
        filled(f"{rule_terms(contrast, policy)} {how_judged(policy)}"),
    ]


def bounds_lines(bounds: pd.DataFrame, unit: Unit, alpha: float, times: float) -> list[str]:
    header = ("treatment", "outcome", "to erase", unit.heading("bounds"), interval_name(alpha))
    cells: list[tuple[str, ...]] = [("Hidden confounding", *header)]
    for name, row in bounds.iterrows():
        margin = row["upper"] - row["bound_upper"]
        ranges = (
            " to ".join(unit.amount(row[end], margin) for end in ends)
            for ends in (("bound_lower", "bound_upper"), ("lower", "upper"))
        )
        cells.append((f"  {label(name)}", *_shares(row), *ranges))
    return [
        *aligned(cells, "<>>><<"),
        filled(
            f"A hidden confounder {_as_strong(times)} as that covariate and any near twins would "
            "explain those shares of the remaining variation in the treatment and the outcome, "
            "and could move the average effect as far as the bounds. "
            "'To erase' is the share of both at which a bound reaches zero."
        ),
    ]
