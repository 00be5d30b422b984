"""A rule from elsewhere, such as the one in use, beside the model's own on held-out rows."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data.wording import listing
from ppk_torch.diagnostics.validation import HeldOut, Validation, validate_each
from ppk_torch.errors import InputError
from ppk_torch.fitted.contrast import Contrasts, arm_labels
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.policy.costs import read_costs
from ppk_torch.policy.tree import PolicyTree
from ppk_torch.policy.value import best_arms, check_probability, rule_value


def value_of_rule(
    contrasts: Contrasts,
    held_out: HeldOut,
    rule: Any,
    cost: Any,
    min_probability: float,
    asked: Request,
) -> pd.DataFrame:
    """The table of `rule_value`. With several arms, "everybody" gets the one predicted best."""
    if held_out.y is None or held_out.effects is not None:
        raise InputError(
            "rule= is judged on outcomes, in the place of effects=. Pass it with held-out X, y and "
            "treatment, and without effects."
        )
    check_probability(min_probability)
    judged, rows = validate_each(contrasts, held_out), Subjects.read(contrasts[0], held_out.X)
    ours, single, costs = own_rule(judged, rows, cost, min_probability)
    arms = read_rule(contrasts, rows, rule)
    return rule_value(judged, arms, single, costs, asked.alpha, asked.clip, ours)


def own_rule(
    judged: list[Validation], rows: Subjects, cost: Any, min_probability: float
) -> tuple[np.ndarray, int, np.ndarray]:
    """Each row's best arm, the best for all, and the costs (J, n)."""
    costs = read_costs(tuple(own.contrast for own in judged), rows, cost)
    gains = rows.contrast.fit.sign * np.array([own.effect for own in judged]) - costs
    arms = best_arms(gains, np.array([own.variance for own in judged]), min_probability)
    return arms, 1 + int(np.argmax(gains @ judged[0].observed.weights)), costs


def read_rule(contrasts: Contrasts, rows: Subjects, rule: Any) -> np.ndarray:
    """(n,), each row's arm by its place among the control and the contrasts' treatments."""
    given = rule.predict(rows.source) if isinstance(rule, PolicyTree) else rows.column(rule, "rule")
    codes = np.array([contrasts[0].pair[0], *(contrast.pair[1] for contrast in contrasts)])
    t = rows.sample.treatment.encode(pd.Series(given).rename("rule"), len(rows))
    # A dose's label is rounded.
    matches = np.isclose(t[:, None], codes, rtol=1e-5, atol=0)
    if not matches.any(1).all():
        others = list(map(rows.sample.treatment.label, np.unique(t[~matches.any(1)])))
        raise InputError(
            f"rule gives some rows {listing(others)}, but the model compares "
            f"{listing(arm_labels(contrasts))}. Use those, or name others with model.contrast()."
        )
    return matches.argmax(1)


def arms_for_cost(
    contrasts: Contrasts, rows: Subjects, effects: np.ndarray, cost: Any
) -> np.ndarray:
    """(n,) labels: the arm that gains most beyond the ``cost``, from the ``effects`` (n, J)."""
    gains = contrasts[0].fit.sign * effects.T - read_costs(contrasts, rows, cost)
    return pd.Series(arm_labels(contrasts)).to_numpy()[best_arms(gains, 0 * gains, 0.5)]
