"""The estimator as a step of DoWhy's pipeline. It needs the extra `dowhy`."""

import copy
import inspect
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtridf

from ppk_torch.data.wording import listing, no_such_column
from ppk_torch.errors import InputError
from ppk_torch.estimator import PropensityPatchworkKriging

try:
    from dowhy.causal_estimator import CausalEstimate, CausalEstimator
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'PatchworkEstimator needs DoWhy. In a clone, add it with pip install ".[dowhy]".',
        name=error.name,
    ) from error

__all__ = ["PatchworkEstimator"]

_TARGETS = {"ate": "all", "att": "treated", "atc": "control"}
# CausalModel passes these to every estimator that it builds.
_PASSED_ALONG = ("fit_params", "ppk_torch_estimator")


def _of_this_estimate(name: str) -> Any:
    """An attribute that the estimator shares with its latest estimate's copy of it."""
    return property(
        lambda self: self._bootstraps.get(name),
        lambda self, value: self._bootstraps.update({name: value}),
    )


class PatchworkEstimator(CausalEstimator):
    """DoWhy's `method_name="backdoor.ppk_torch.integrations.dowhy.PatchworkEstimator"`.

    It adjusts for the backdoor set and the effect modifiers. If there are modifiers, the effect
    depends on those alone. In `method_params`, "init_params" holds options of
    :class:`PropensityPatchworkKriging`, and "fit_params" may name the columns that are the
    `sample_weight` and the `cluster`. After an estimate, `model` is the fitted estimator.
    """

    # DoWhy bootstraps on the estimator, and is later asked for the result through the estimate.
    _bootstrap_estimates = _of_this_estimate("estimates")
    _bootstrap_null_estimates = _of_this_estimate("null estimates")

    def __init__(
        self, identified_estimand: Any, init_params: dict[str, Any] | None = None, **settings: Any
    ) -> None:
        known = (*inspect.signature(CausalEstimator.__init__).parameters, *_PASSED_ALONG)
        if unknown := [name for name in settings if name not in known]:
            raise InputError(
                f"method_params has {listing(unknown)}, which DoWhy does not know. The model's "
                "options go under 'init_params', and the columns of weights and clusters under "
                "'fit_params'."
            )
        self._bootstraps: dict[str, Any] = {}
        super().__init__(identified_estimand, **settings)
        self.model: PropensityPatchworkKriging | None = None
        self._options = dict(init_params or {})
        self._sampling: dict[str, str] = {}
        self._distinct_rows: bool | None = None

    def get_new_estimator_object(self, *args: Any, **kwargs: Any) -> Self:
        """A refuter's copy, without the fit and the data that it is about to replace."""
        bare = copy.copy(self)
        bare.model, bare._bootstraps = None, {}
        for name in ("_given", "_rows", "_average"):
            bare.__dict__.pop(name, None)
        return CausalEstimator.get_new_estimator_object(bare, *args, **kwargs)

    def fit(
        self,
        data: pd.DataFrame,
        effect_modifier_names: list[str] | None = None,
        sample_weight: str | None = None,
        cluster: str | None = None,
    ) -> Self:
        """Take the rows. They are fitted on the first estimate, which tells the control's label."""
        estimand = self._target_estimand
        if not str(estimand.identifier_method).startswith(("backdoor", "general_adjustment")):
            raise InputError(
                f"The estimand is identified by {estimand.identifier_method!r}, but this model "
                "adjusts for confounders. Start method_name with 'backdoor.'."
            )
        if len(estimand.treatment_variable) != 1 or len(estimand.outcome_variable) != 1:
            raise InputError(
                "The model takes one treatment and one outcome. Join several treatments into one "
                "column of arms, and estimate each outcome on its own."
            )
        for role, name in (("sample_weight", sample_weight), ("cluster", cluster)):
            if name is not None and (not np.isscalar(name) or name not in data):
                found = no_such_column(name, data.columns) + " " if isinstance(name, str) else ""
                raise InputError(f"{found}In fit_params, {role} is the name of a column.")
            self._sampling |= {} if name is None else {role: name}
        self.reset_encoders()
        self._set_effect_modifiers(data, effect_modifier_names or [])
        adjusted = [*estimand.get_adjustment_set(), *self._effect_modifier_names]
        self._covariates = list(dict.fromkeys(adjusted))
        if not self._covariates:
            raise InputError(
                "The graph gives no confounder and no effect modifier, so the model has no "
                "covariate. Name some in effect_modifiers=, or compare the arms' means."
            )
        if self._distinct_rows is None:
            self._distinct_rows = data.index.is_unique
        self._given, self._rows, self._weights, self.model = data, data, np.ones(len(data)), None
        if self._distinct_rows and not data.index.is_unique:
            # A bootstrap repeats rows. Copies would predict each other, so they become weights.
            self._rows = data[~data.index.duplicated()]
            self._weights = data.index.value_counts().loc[self._rows.index].to_numpy()
        if name := self._sampling.get("sample_weight"):
            self._weights = self._weights * self._rows[name].to_numpy()
        self.symbolic_estimator = (
            f"{estimand.outcome_variable[0]} ~ {estimand.treatment_variable[0]} | "
            f"{' + '.join(map(str, self._covariates))}, by Propensity Patchwork Kriging"
        )
        return self

    def estimate_effect(
        self,
        data: pd.DataFrame,
        treatment_value: Any = 1,
        control_value: Any = 0,
        target_units: Any = "ate",
        **_: Any,
    ) -> CausalEstimate:
        """`target_units` is "ate", "att", "atc", a function that picks rows, or a table of rows."""
        self.update_input(treatment_value, control_value, target_units)
        X, chosen, target = self._population(data, target_units)
        view = self._fitted(control_value).contrast(control_value, treatment_value)
        weights = None if chosen is None else chosen * (self._weights if X is None else 1)
        self._average = partial(view.average_effect, X, target, weights=weights)
        self._bootstraps = {}
        self._by_level: dict[float, pd.Series] = {}
        rows = (self._rows if X is None else X).reset_index(drop=True)
        counts = self._weights if X is None else np.ones(len(rows))
        effects = view.effect(rows.filter(self._covariates))
        if target != "all" and X is None:
            arm = treatment_value if target == "treated" else control_value
            chosen = (rows[self._target_estimand.treatment_variable[0]] == arm).to_numpy()
        inside = np.ones(len(rows), dtype=bool) if chosen is None else chosen
        conditional = None
        if self.need_conditional_estimates:
            # DoWhy cuts numbers at their quantiles, which would leave a yes/no column in one group.
            most = self.num_quantiles_to_discretize_cont_cols
            few = [name for name in self._effect_modifier_names if rows[name].nunique() <= most]
            conditional = self._estimate_conditional_effects(
                rows[inside & (counts > 0)].astype(dict.fromkeys(few, "category")),
                lambda group: np.average(effects[group.index], weights=counts[group.index]),
            )
        estimate = CausalEstimate(
            data=data,
            treatment_name=self._target_estimand.treatment_variable,
            outcome_name=self._target_estimand.outcome_variable,
            estimate=float(self._row()["estimate"]),
            target_estimand=self._target_estimand,
            realized_estimand_expr=self.symbolic_estimator,
            control_value=control_value,
            treatment_value=treatment_value,
            conditional_estimates=conditional,
            cate_estimates=effects[inside],
        )
        # A copy, so that a later estimate from the same fit leaves this one's intervals alone.
        estimate.add_estimator(copy.copy(self))
        return estimate

    def _fitted(self, control: Any) -> PropensityPatchworkKriging:
        if self.model is None:
            estimand, rows = self._target_estimand, self._rows
            treatment = rows[estimand.treatment_variable[0]]
            if treatment.name == "placebo" and treatment.nunique() < 2:
                raise InputError(
                    "DoWhy's placebo for a column of floats is the same in every row, so it has "
                    "no effect to estimate. Pass placebo_type='permute'."
                )
            usual = {"control": control, "effect_modifiers": self._effect_modifier_names or None}
            self.model = PropensityPatchworkKriging(**usual | self._options).fit(
                rows[self._covariates],
                rows[estimand.outcome_variable[0]],
                treatment=treatment,
                sample_weight=self._weights,
                cluster=rows[self._sampling["cluster"]] if "cluster" in self._sampling else None,
            )
        return self.model

    def _population(
        self, data: pd.DataFrame, units: Any
    ) -> tuple[pd.DataFrame | None, np.ndarray | None, str]:
        """New rows or None for the fitted ones, which of them count if not all, and the target."""
        if isinstance(units, pd.DataFrame):
            return units, None, "all"
        X = None if data is self._given or data.equals(self._given) else data
        if callable(units):
            rows = self._rows if X is None else X
            chosen = np.asarray(units(rows))
            if chosen.dtype != bool or chosen.shape != (len(rows),) or not chosen.any():
                raise InputError(
                    "As a function, target_units must give True or False for each row, and True "
                    "for some, as lambda rows: rows['age'] > 50 does."
                )
            return X, chosen, "all"
        if not isinstance(units, str) or units not in _TARGETS:
            raise InputError(
                f"target_units is {units!r}, but it must be 'ate', 'att', 'atc', a function that "
                "picks rows, or a DataFrame of rows."
            )
        return X, None, _TARGETS[units]

    def _row(self, level: float = 0.95) -> pd.Series:
        if level not in self._by_level:
            self._by_level[level] = self._average(alpha=1 - level).iloc[0]
        return self._by_level[level]

    def _estimate_confidence_intervals(
        self, confidence_level: float, method: Any = None
    ) -> tuple[float, float]:
        row = self._row(confidence_level)
        return float(row["lower"]), float(row["upper"])

    def _estimate_std_error(self, method: Any = None) -> float:
        return float(self._row()["std_error"])

    def _test_significance(self, estimate_value: float, method: Any = None) -> dict[str, float]:
        """The p-value by the interval's own Student's distribution, which few clusters need."""
        estimate, error, upper = self._row()[["estimate", "std_error", "upper"]]
        freedom = stdtridf(0.975, max((upper - estimate) / error, 1.959965))
        return {"p_value": float(2 * stdtr(freedom, -abs(estimate_value) / error))}
