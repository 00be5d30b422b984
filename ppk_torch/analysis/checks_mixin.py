"""The estimator's methods for whether a fit can be trusted. The work is in the modules."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

import pandas as pd
from sklearn.base import clone

from ppk_torch.analysis import balance, calibration, heterogeneity, overlap, targeting
from ppk_torch.analysis.contrasts import ContrastMixin, for_each_arm
from ppk_torch.analysis.doubly_robust import CLIP
from ppk_torch.analysis.ranks import from_a_sample, on_every_rank
from ppk_torch.analysis.validation import Validation, held_out_validation, split_validation
from ppk_torch.errors import PPKWarning
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.data import Sample
    from ppk_torch.presets.state import FittedState


class ChecksMixin(ContrastMixin):
    """Diagnostics of a fitted model. None of them can rule out hidden confounding."""

    @on_every_rank
    @for_each_arm
    def overlap(self) -> pd.DataFrame:
        """The propensity scores of each arm.

        Returns `n_rows`; `effective_rows`, what they are worth after inverse propensity weighting;
        `min_score`, `median_score` and `max_score`; and `share_extreme`, outside [0.05, 0.95].
        """
        return overlap.overlap(self._state())

    @from_a_sample
    @for_each_arm
    def balance(self, *, by_region: bool = False) -> pd.DataFrame:
        """Treated minus control means of each encoded covariate, in pooled standard deviations.

        Returns the difference `unadjusted`, `weighted` by inverse propensity, and averaged
        `within_regions`. Below 0.1 in size is usually called balanced. `by_region=True` returns
        a row for each region and a column for each covariate, with NaN where an arm is absent.
        """
        state = self._state()
        return balance.balance_by_region(state) if by_region else balance.balance(state)

    @from_a_sample
    def heterogeneity_test(self) -> pd.DataFrame:
        """Test the hypothesis that the effect is the same at all values of the covariates.

        Returns a `p_value` for "any" variation, which is the one to report. It combines the rest:
        a "trend" in the covariates, a "step" in one of them, and a bend or "interaction".
        With several arms, the hypothesis is that this holds for each.
        """
        state = self._state()
        views = state.against_control if state.has_several_effects else [state]
        tests = pd.concat([heterogeneity.of_fit(view) for view in views], axis=1)
        return tests.apply(lambda row: heterogeneity.any_of(row.to_numpy()), axis=1).to_frame(
            "p_value"
        )

    @from_a_sample
    @for_each_arm
    def calibration(
        self,
        X: Any = None,
        y: Any = None,
        *,
        treatment: Any = None,
        propensity_score: Any = None,
        sample_weight: Any = None,
        cluster: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Regress observed on predicted effects, on rows that the prediction did not use.

        Parameters
        ----------
        X, y, treatment : optional
            Held-out rows to judge this model on. Without them, a copy of the model is fitted to a
            random half of the training rows and judged on the other half, each at most 20,000
            rows. That fit is made once, and shared by all the methods that need it.
        propensity_score, sample_weight, cluster : optional
            As in `fit`, of the held-out rows.
        alpha : float
            Intervals have level 1 − alpha.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `lower` and `upper` of the slopes on the "average" prediction
            and on the "variation" around it. Both are 1 when predictions are the right size.
        """
        return calibration.calibration(
            self._validation(X, y, treatment, propensity_score, sample_weight, cluster), alpha
        )

    @from_a_sample
    @for_each_arm
    def calibration_curve(
        self,
        X: Any = None,
        y: Any = None,
        *,
        treatment: Any = None,
        propensity_score: Any = None,
        sample_weight: Any = None,
        cluster: Any = None,
        n_groups: int = 5,
        alpha: float = 0.05,
        clip: float = CLIP,
    ) -> pd.DataFrame:
        """Doubly robust average effects in groups of rising predicted effect.

        Rows are held out as in `calibration`. Returns `estimate`, `std_error`, `lower`, `upper`,
        the mean `predicted` effect and `n_rows` for each group.
        """
        validation = self._validation(X, y, treatment, propensity_score, sample_weight, cluster)
        return calibration.calibration_curve(validation, n_groups, alpha, clip)

    @from_a_sample
    @for_each_arm
    def targeting_curve(
        self,
        X: Any = None,
        y: Any = None,
        *,
        treatment: Any = None,
        propensity_score: Any = None,
        sample_weight: Any = None,
        cluster: Any = None,
        shares: Any = None,
        alpha: float = 0.05,
        clip: float = CLIP,
    ) -> pd.DataFrame:
        """How far the effect among the rows ranked highest exceeds the average effect (TOC).

        Rows are held out as in `calibration`. `shares` of rows treated default to 5%, 10%, ...,
        100%. Returns `estimate`, `std_error`, `lower` and `upper` for each, and the simultaneous
        `band_lower` and `band_upper`.
        """
        validation = self._validation(X, y, treatment, propensity_score, sample_weight, cluster)
        return targeting.targeting_curve(validation, shares, alpha, clip)

    @from_a_sample
    @for_each_arm
    def targeting_area(
        self,
        X: Any = None,
        y: Any = None,
        *,
        treatment: Any = None,
        propensity_score: Any = None,
        sample_weight: Any = None,
        cluster: Any = None,
        alpha: float = 0.05,
        clip: float = CLIP,
    ) -> pd.DataFrame:
        """The area under the targeting curve: the rank-weighted average treatment effect (RATE).

        Rows are held out as in `calibration`. "autoc" weights all shares equally, and "qini" each
        by its size. Returns `estimate`, `std_error`, `lower`, `upper`, and the one-sided `p_value`
        against a ranking that is no better than chance.
        """
        validation = self._validation(X, y, treatment, propensity_score, sample_weight, cluster)
        return targeting.targeting_area(validation, alpha, clip)

    def _validation(self, *held_out: Any) -> Validation:
        if all(given is None for given in held_out):
            return split_validation(self._state(), self._refit)
        return held_out_validation(self._state(), *held_out)

    def _refit(self, sample: "Sample") -> "FittedState":
        """The state of a copy of this model, fitted to some of its rows."""
        copy = clone(self).set_params(family=self._state().link.family, distributed=False)
        # Regions keep their size, unless hyperparameters were given for each of them.
        if isinstance(copy.n_regions, Integral) and copy.hyperparameters is None:
            share = len(sample.y) / len(self._state().sample.y)
            copy.set_params(n_regions=max(1, round(int(copy.n_regions) * share)))
        # The full fit has already warned about these rows.
        with silenced(PPKWarning):
            return copy._fit_sample(sample).state_
