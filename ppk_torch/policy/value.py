"""Treating the rows whose effect probably exceeds a cost, and what that is worth."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ppk_torch.diagnostics.validation import HeldOut, Judged, validate
from ppk_torch.errors import InputError
from ppk_torch.fitted.effects import weighted_effects
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.subjects import Subjects

COMPARISONS = pd.Index(
    ["rule vs nobody", "everybody vs nobody", "rule vs everybody"], name="comparison"
)


def probability_above(effect: np.ndarray, variance: np.ndarray, cost: np.ndarray) -> np.ndarray:
    return ndtr((effect - cost) / np.sqrt(np.maximum(variance, np.finfo(float).tiny)))


def benefit_probability(rows: Subjects, cost: Any) -> np.ndarray:
    effect, variance = rows.effects()
    return probability_above(rows.contrast.fit.sign * effect, variance, rows.numbers(cost, "cost"))


def policy_value(
    rows: Subjects, held_out: HeldOut, cost: Any, min_probability: float, alpha: float, clip: float
) -> pd.DataFrame:
    """The rule's value as outcomes show it, or as the model expects it for rows that have none."""
    costs, sign = rows.numbers(cost, "cost"), rows.contrast.fit.sign
    if not isinstance(min_probability, Real) or not 0 < min_probability < 1:
        raise InputError(
            f"min_probability is {min_probability!r}, but it must lie between 0 and 1. "
            "0.5 treats each row whose expected effect exceeds the cost."
        )
    if rows.is_training or held_out.y is not None or held_out.treatment is not None:
        judged = validate(rows.contrast, held_out)
        costs = costs[judged.rows]
        arms = probability_above(sign * judged.effect, judged.variance, costs) > min_probability
        return rule_value([judged], arms, 1, [costs], alpha, clip)
    changes = _changes(benefit_probability(rows, costs) > min_probability, True)
    mean, covariance = weighted_effects(rows.contrast, rows.x, changes / len(rows))
    estimates = Estimates(COMPARISONS, sign * mean - costs @ changes / len(rows), covariance)
    return _table(estimates, changes[:, 0].mean(), alpha)


def rule_value(
    judged: Sequence[Judged], arms: np.ndarray, single: int, costs: Any, alpha: float, clip: float
) -> pd.DataFrame:
    """The net gain per row from giving rows their ``arms``, and from giving all the ``single`` one.

    ``judged`` and ``costs`` have an entry for each arm but the control, which is arm 0.
    """
    observed, sign, n = judged[0].observed, judged[0].contrast.fit.sign, len(arms)
    shares, gains, extra = observed.weights / n, np.zeros((n, 3)), np.zeros((3, 3))
    for arm, (own, cost) in enumerate(zip(judged, costs, strict=True), 1):
        changes = _changes(arms == arm, single == arm)
        gains += changes * (sign * own.observed.signal(clip) - cost)[:, None]
        extra += own.extra_covariance(changes * shares[:, None], clip)
    influence = shares[:, None] * (gains - shares @ gains) * np.sqrt(n / (n - 1))
    found = Estimates(COMPARISONS, shares @ gains, *sandwich(influence, observed.sampling))
    return _table(found.widened(extra), shares @ (arms > 0), alpha)


def _changes(by_rule: np.ndarray, for_everybody: bool) -> np.ndarray:
    """(n, 3): each comparison's change in whether a row gets an arm."""
    rule, everybody = 1.0 * by_rule, np.full(len(by_rule), 1.0 * for_everybody)
    return np.column_stack([rule, everybody, rule - everybody])


def _table(estimates: Estimates, share: float, alpha: float) -> pd.DataFrame:
    return estimates.table(alpha).assign(share_treated=[share, 1.0, share])
