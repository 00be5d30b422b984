"""The estimator's methods for averages. The work is in the modules."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.analysis import averages, curves, importance, projection
from ppk_torch.analysis.contrasts import for_each_arm
from ppk_torch.analysis.decisions_mixin import DecisionsMixin
from ppk_torch.analysis.dose_response import dose_response
from ppk_torch.analysis.doubly_robust import CLIP, Evidence
from ppk_torch.analysis.r_loss import r_loss
from ppk_torch.analysis.ranks import from_a_sample, on_every_rank
from ppk_torch.analysis.subjects import Subjects
from ppk_torch.analysis.summary import summarise


class AnalysisMixin(DecisionsMixin):
    """Questions that an analyst asks of a fitted model. `X=None` means the training rows."""

    @on_every_rank
    def summary(self) -> str:
        """The average effects, the evidence of variation, and any warnings, as short text."""
        return summarise(self._state())

    @on_every_rank
    def average_effect(
        self,
        X: Any = None,
        target: str = "all",
        by: Any = None,
        weights: Any = None,
        method: str = "auto",
        alpha: float = 0.05,
        *,
        clip: float = CLIP,
        scale: str = "difference",
        T0: Any = None,
        T1: Any = None,
    ) -> pd.DataFrame:
        """The average effect, overall or in groups.

        Parameters
        ----------
        X : table, optional
            The rows to average over. By default, the training rows.
        target : {"all", "treated", "control", "overlap"}
            The population. "overlap" weights a row with propensity score e by e (1 − e). New rows
            have no arm, so "treated" weights them by e and "control" by 1 − e.
        by : column name, list of names, or a label for each row, optional
            Numbers or dates with more than 12 values are cut at their quartiles, except for
            integer labels that are not a covariate. Rows without a value form a group.
        weights : array of shape (n,), optional
            Sampling weights, in the place of the fit's. Only their ratios matter.
        method : {"auto", "aipw", "posterior"}
            "aipw" is doubly robust, and is about the population that the training rows came
            from. "posterior" is the model's joint posterior, and is about exactly these rows.
            "auto" is "aipw" on the training rows and "posterior" on a new X.
        alpha : float
            Intervals have level 1 − alpha.
        clip : float
            "aipw" keeps propensity scores within [clip, 1 − clip] where it divides by them.
        scale : {"difference", "ratio"}
            "ratio" is the mean outcome with treatment over that without, such as a risk ratio.
        T0, T1 : optional
            The arms or doses to compare, as in `contrast`.

        Returns
        -------
        DataFrame
            A row for each group: `estimate`, `std_error`, `lower`, `upper`, `n_rows`, and
            `n_clipped`, the number of its rows whose score was clipped. With several arms and no
            `T1`, those rows for each arm against the control.
        """

        def average(model: Any) -> pd.DataFrame:
            rows = Subjects.read(model._state(), X)
            return averages.average_effect(rows, target, by, weights, method, alpha, clip, scale)

        model = self if T0 is None and T1 is None else self.contrast(T0, T1)
        table = for_each_arm(average)(model)
        return table.droplevel(1) if by is None and model._state().has_several_effects else table

    @on_every_rank
    def dose_response(
        self, doses: Any = None, X: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean outcome if every row had each dose: `estimate`, `std_error`, `lower`, `upper`.

        By default at 25 doses across the middle 90%. Without X it is about the population that the
        training rows came from, and with X about exactly those rows.
        """
        return dose_response(Subjects.read(self._state(), X), doses).table(alpha)

    @on_every_rank
    @for_each_arm
    def compare_groups(
        self,
        by: Any,
        X: Any = None,
        *,
        reference: Any = None,
        target: str = "all",
        weights: Any = None,
        method: str = "auto",
        alpha: float = 0.05,
        clip: float = CLIP,
    ) -> pd.DataFrame:
        """Each group's average effect minus that of `reference`, by default the first group.

        The other arguments are those of `average_effect`. Returns `estimate`, `std_error`,
        `lower`, `upper`, `p_value` and `reference`, not adjusted for multiple comparisons.
        """
        rows = Subjects.read(self._state(), X)
        return averages.compare_groups(rows, by, reference, target, weights, method, alpha, clip)

    @on_every_rank
    @for_each_arm
    def best_linear_projection(
        self,
        covariates: Any = None,
        X: Any = None,
        *,
        target: str = "all",
        weights: Any = None,
        method: str = "auto",
        alpha: float = 0.05,
        clip: float = CLIP,
    ) -> pd.DataFrame:
        """The least-squares line through the effects, which need not be linear themselves.

        `covariates` is a list of names or a table, and by default every covariate. A slope is in
        the covariate's own units, a date's is for a year, and a category's levels are compared
        with its most common one. The other arguments are those of `average_effect`. Returns
        `estimate`, `std_error`, `lower`, `upper` and `p_value` for each term.
        """
        rows = Subjects.read(self._state(), X)
        return projection.best_linear_projection(
            rows, covariates, target, weights, method, alpha, clip
        )

    @from_a_sample
    @for_each_arm
    def effect_curve(
        self,
        covariate: Any,
        X: Any = None,
        *,
        hold_others: bool = False,
        n_points: int = 20,
        method: str = "posterior",
        alpha: float = 0.05,
        clip: float = CLIP,
    ) -> pd.DataFrame:
        """The average effect at up to `n_points` values of one covariate.

        By default each point averages the rows near that value, whose other covariates may differ
        too. `hold_others=True` gives the same rows each value in turn (partial dependence), which
        can ask about combinations that never occur. `method="aipw"` averages doubly robust scores
        instead of the posterior, which needs many rows near each value, in both arms.

        Returns `estimate`, `std_error`, `lower` and `upper` for each value, and `band_lower` and
        `band_upper`, which hold the whole curve with probability 1 − alpha.
        """
        rows = Subjects.read(self._state(), X)
        if hold_others:
            return curves.partial_dependence(rows, covariate, n_points, method, alpha)
        return curves.effect_curves(rows, [covariate], n_points, method, alpha, clip)[0]

    @from_a_sample
    @for_each_arm
    def covariate_importance(self, X: Any = None) -> pd.DataFrame:
        """How much the estimated effect depends on each covariate, largest first.

        `spread` is the standard deviation of the effect that is due to the covariate, and `share`
        its part of the summed variances. Shares sum to one even when the variation is only
        noise, so read `heterogeneity_test` first.
        """
        return importance.covariate_importance(Subjects.read(self._state(), X))

    @on_every_rank
    def doubly_robust_scores(self, *, clip: float = CLIP) -> np.ndarray | pd.Series | pd.DataFrame:
        """Each training row's AIPW score, of shape (n,). Their mean is the average effect.

        If the training rows had an index of their own, the result is a Series under it. Several
        arms give a column for each.
        """
        state, index = self._state(), self._state().sample.index
        views = state.against_control if state.has_several_effects else [state]
        scores = {
            view.arms.treated: Evidence.leave_one_out(view).scores("all", clip).signal
            for view in views
        }
        table = pd.DataFrame(scores, index).rename_axis(columns="arm")
        found = table if state.has_several_effects else table.iloc[:, 0].rename("score")
        return found.to_numpy(copy=True) if index is None else found

    @from_a_sample
    def score(self, X: Any, y: Any, treatment: Any = None, sample_weight: Any = None) -> float:
        """Minus the R-loss of the estimated effects on these rows, so that higher is better.

        The loss is the mean of (y − m(x) − (t − e(x)) × effect(x))². m and e are fixed learners
        fitted to the training rows, and are the same whatever the model's options, so scores
        can be compared across a search. Most of the loss is noise: compare differences.
        """
        return -r_loss(Subjects.read(self._state(), X), y, treatment, sample_weight)
