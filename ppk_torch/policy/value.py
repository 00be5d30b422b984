"""Treating the rows whose effect probably exceeds a cost, and what that is worth."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ppk_torch.diagnostics.comparison import beside_ours
from ppk_torch.diagnostics.validation import HeldOut, Judged, validate
from ppk_torch.errors import InputError
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.shared_errors import summed_effects
from ppk_torch.inference.subjects import Subjects
from ppk_torch.policy.costs import cost_of

COMPARISONS = pd.Index(
    ["rule vs nobody", "everybody vs nobody", "rule vs everybody"], name="comparison"
)


def probability_above(effect: np.ndarray, variance: np.ndarray, cost: np.ndarray) -> np.ndarray:
    return ndtr((effect - cost) / np.sqrt(np.maximum(variance, np.finfo(float).tiny)))


def benefit_probability(rows: Subjects, cost: Any) -> np.ndarray:
    effect, variance = rows.effects()
    return probability_above(rows.contrast.fit.sign * effect, variance, cost_of(rows, cost))


def check_probability(min_probability: float) -> None:
    if not isinstance(min_probability, Real) or not 0 < min_probability < 1:
        raise InputError(
            f"min_probability is {min_probability!r}, but it must lie between 0 and 1. "
            "0.5 treats each row whose expected effect exceeds the cost."
        )


def best_arms(gains: np.ndarray, variances: np.ndarray, min_probability: float) -> np.ndarray:
    """(n,), of J arms with net ``gains`` (J, n) the best that is likely enough to gain, or 0."""
    likely = probability_above(gains, variances, 0 * gains) > min_probability
    return likely.any(0) * (1 + np.where(likely, gains, -np.inf).argmax(0))


def policy_value(
    rows: Subjects, held_out: HeldOut, cost: Any, min_probability: float, alpha: float, clip: float
) -> pd.DataFrame:
    """The rule's value as outcomes show it, or as the model expects it for rows that have none."""
    costs, sign = cost_of(rows, cost), rows.contrast.fit.sign
    check_probability(min_probability)
    given = held_out.y, held_out.treatment, held_out.effects
    if rows.is_training or any(own is not None for own in given):
        judged = validate(rows.contrast, held_out)
        costs = costs[judged.rows]
        arms = probability_above(sign * judged.effect, judged.variance, costs) > min_probability
        if judged.other is None:
            return rule_value([judged], arms, 1, [costs], alpha, clip)
        return rule_value([judged], sign * judged.other > costs, 1, [costs], alpha, clip, arms)
    effect, variance = rows.effects()
    changes = _changes(probability_above(sign * effect, variance, costs) > min_probability, True)
    mean, covariance = summed_effects(rows, changes / len(rows))
    estimates = Estimates(COMPARISONS, sign * mean - costs @ changes / len(rows), covariance)
    return _table(estimates, changes[:, 0].mean(), alpha)


def rule_value(
    judged: Sequence[Judged],
    arms: np.ndarray,
    single: np.ndarray | int,
    costs: Any,
    alpha: float,
    clip: float,
    ours: np.ndarray | None = None,
    standing_for: tuple[np.ndarray, int] | None = None,
) -> pd.DataFrame:
    """The net gain per row from giving rows their ``arms``, and from giving all the ``single`` one.

    ``judged`` and ``costs`` have an entry for each arm but the control, which is arm 0. If the rule
    is another's, it is set beside the arms that are ``ours``.

    Cross-fitted ``arms`` and ``single`` ones are ``standing_for`` those that all the rows chose.
    Where they differ, the choice turned on noise, which ties the folds' errors together. The
    variance of that difference is added.
    """

    def changes(given: np.ndarray, for_all: np.ndarray | int = single) -> np.ndarray:
        return np.array(
            [_changes(given == arm, for_all == arm) for arm in 1 + np.arange(len(judged))]
        )

    by_rule = changes(arms)
    found = _worth(judged, by_rule, costs, clip)
    if standing_for is not None and (gap := by_rule - changes(*standing_for)).any():
        found = found.widened(_worth(judged, gap, costs, clip).covariance)
    table = _table(found, judged[0].observed.mean(arms > 0), alpha)
    if ours is None:
        return table
    difference = _worth(judged, by_rule - changes(ours), costs, clip)
    return beside_ours(table, found.mean - difference.mean, difference.table(alpha))


def _worth(judged: Sequence[Judged], by_arm: np.ndarray, costs: Any, clip: float) -> Estimates:
    """Of three changes (J, n, 3) in whether each row gets each arm."""
    observed, sign, n = judged[0].observed, judged[0].contrast.fit.sign, by_arm.shape[1]
    shares, gains, extra = observed.weights / n, np.zeros((n, 3)), np.zeros((3, 3))
    for own, changes, cost in zip(judged, by_arm, costs, strict=True):
        gains += changes * (sign * own.observed.signal(clip) - cost)[:, None]
        extra += own.extra_covariance(changes * shares[:, None], clip)
    influence = shares[:, None] * (gains - shares @ gains) * np.sqrt(n / (n - 1))
    found = Estimates(COMPARISONS, shares @ gains, *sandwich(influence, observed.sampling))
    return found.widened(extra)


def _changes(by_rule: np.ndarray, for_everybody: np.ndarray | bool) -> np.ndarray:
    """(n, 3): each comparison's change in whether a row gets an arm."""
    rule, everybody = 1.0 * by_rule, np.full(len(by_rule), 1.0 * for_everybody)
    return np.column_stack([rule, everybody, rule - everybody])


def _table(estimates: Estimates, share: float, alpha: float) -> pd.DataFrame:
    return estimates.table(alpha).assign(share_treated=[share, 1.0, share])
