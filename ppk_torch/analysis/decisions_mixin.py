"""The estimator's methods for whom to treat, and how firm the grounds are."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.analysis import policy
from ppk_torch.analysis.best_arm import best_arm
from ppk_torch.analysis.checks_mixin import ChecksMixin
from ppk_torch.analysis.confounding import confounding_bounds
from ppk_torch.analysis.contrasts import for_each_arm
from ppk_torch.analysis.doubly_robust import CLIP
from ppk_torch.analysis.policy_tree import PolicyTree, policy_tree
from ppk_torch.analysis.ranks import from_a_sample, on_every_rank
from ppk_torch.analysis.subjects import Subjects


class DecisionsMixin(ChecksMixin):
    """From effects to a decision. `X=None` means the training rows."""

    @on_every_rank
    def best_arm(self, X: Any = None) -> pd.DataFrame:
        """For each row, the `best_arm`, whose expected outcome is best. It may be the control.

        The best is the highest, or with `lower_is_better` the lowest.
        `probability` is the posterior probability that it is the best, and `probability[label]`
        that of each arm.
        """
        return best_arm(Subjects.read(self._state(), X))

    @on_every_rank
    @for_each_arm
    def benefit_probability(self, X: Any = None, *, cost: Any = 0.0) -> np.ndarray:
        """The posterior probability, of shape (n,), that each row's effect exceeds `cost`.

        `cost` is in the outcome's units: a number, or one for each row. The effect is the average
        for rows with these covariates, so this is not the chance that one individual gains.
        With `lower_is_better`, it is the fall in the outcome that must exceed the cost.
        """
        rows = Subjects.read(self._state(), X)
        effect, variance = rows.effects()
        return policy.probability_above(
            rows.state.sign * effect, variance, rows.numbers(cost, "cost")
        )

    @from_a_sample
    @for_each_arm
    def policy_value(
        self,
        X: Any = None,
        y: Any = None,
        *,
        treatment: Any = None,
        propensity_score: Any = None,
        sample_weight: Any = None,
        cluster: Any = None,
        cost: Any = 0.0,
        min_probability: float = 0.5,
        alpha: float = 0.05,
        clip: float = CLIP,
    ) -> pd.DataFrame:
        """The gain per row, net of cost, from treating where `benefit_probability` is high.

        The rule treats a row when that probability exceeds `min_probability`. It is judged on
        held-out rows as in `calibration`. With X but no outcomes, the value is the posterior's.

        Returns `estimate`, `std_error`, `lower`, `upper` and `share_treated` for "rule vs nobody",
        "everybody vs nobody" and "rule vs everybody".
        """
        rows = Subjects.read(self._state(), X)
        costs = rows.numbers(cost, "cost")
        if X is not None and y is None and treatment is None:
            return policy.posterior_value(rows, costs, min_probability, alpha)
        validation = self._validation(X, y, treatment, propensity_score, sample_weight, cluster)
        return policy.observed_value(validation, costs, min_probability, alpha, clip)

    @from_a_sample
    def policy_tree(
        self,
        max_depth: int = 2,
        cost: Any = 0,
        budget: float | None = None,
        *,
        X: Any = None,
        y: Any = None,
        treatment: Any = None,
        propensity_score: Any = None,
        sample_weight: Any = None,
        cluster: Any = None,
        alpha: float = 0.05,
        clip: float = CLIP,
    ) -> PolicyTree:
        """A rule of a few conditions for who gets which arm, and what it is worth.

        Parameters
        ----------
        max_depth : int
            The most conditions that decide one row's arm, from 1 to 5.
        cost : number or dict
            Of treating one row, in the outcome's units. A dict gives it by arm; others are free.
        budget : float or None
            The largest share of the training rows that may get any arm but the control.
        X, y, treatment, propensity_score, sample_weight, cluster : optional
            Held-out rows to judge the rule on, which is then chosen from the whole fit. Without
            them, the outcomes of half of the training rows choose it, and the rest judge it.

        Returns
        -------
        PolicyTree
            It prints its rules. `predict(X)` gives each row's arm, `leaves` is a table of the
            rules, and `value` one of the gain per row, net of cost, as in `policy_value`.
        """
        held_out = X, y, treatment, propensity_score, sample_weight, cluster
        return policy_tree(
            self._state(), self._refit, max_depth, cost, budget, held_out, alpha, clip
        )

    @on_every_rank
    def confounding_bounds(
        self,
        outcome_share: float = 0.03,
        treatment_share: float = 0.03,
        benchmark: Any = None,
        target: str = "all",
        *,
        alpha: float = 0.05,
        clip: float = CLIP,
    ) -> pd.DataFrame:
        """How far an unmeasured cause of both treatment and outcome could move the average effect.

        Parameters
        ----------
        outcome_share, treatment_share : float
            Its strength: the share that it explains of the outcome's residual variance, and of
            the mean square of the inverse propensity weights. DoubleML's `cf_y` and `cf_d`.
        benchmark : covariate, list of covariates or None
            In place of those shares, a row for a hidden cause as strong as each of these.
        target, alpha, clip
            As in `average_effect`.

        Returns
        -------
        DataFrame
            The `estimate`; `bound_lower` and `bound_upper`, the farthest that such a cause could
            move it; `lower` and `upper`, which add the sampling error; `robustness_value`, the
            size of both shares at which a bound reaches zero; and the two shares.
        """
        table = self._bounds(outcome_share, treatment_share, benchmark, target, alpha, clip)
        by_arm_alone = benchmark is None and self._state().has_several_effects
        return table.droplevel(1) if by_arm_alone else table

    @for_each_arm
    def _bounds(self, *settings: Any) -> pd.DataFrame:
        return confounding_bounds(Subjects.read(self._state()), *settings)
