"""The estimator's methods for whom to treat. The work is in the modules."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.analysis import policy
from ppk_torch.analysis.best_arm import best_arm
from ppk_torch.analysis.checks_mixin import ChecksMixin
from ppk_torch.analysis.contrasts import for_each_arm
from ppk_torch.analysis.doubly_robust import CLIP
from ppk_torch.analysis.subjects import Subjects


class DecisionsMixin(ChecksMixin):
    """From effects to a decision. `X=None` means the training rows."""

    def best_arm(self, X: Any = None) -> pd.DataFrame:
        """For each row, the `best_arm`, whose expected outcome is highest. It may be the control.

        `probability` is the posterior probability that it is the best, and `probability[label]`
        that of each arm.
        """
        return best_arm(Subjects.read(self._state(), X))

    @for_each_arm
    def benefit_probability(self, X: Any = None, *, cost: Any = 0.0) -> np.ndarray:
        """The posterior probability, of shape (n,), that each row's effect exceeds `cost`.

        `cost` is in the outcome's units: a number, or one for each row. The effect is the average
        for rows with these covariates, so this is not the chance that one individual gains.
        """
        rows = Subjects.read(self._state(), X)
        return policy.probability_above(*rows.effects(), rows.numbers(cost, "cost"))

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
