"""The scikit-learn estimator. It wires the steps together and holds no arithmetic."""

import copy
import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, cast

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ppk_torch.data.encoder import Design
from ppk_torch.data.frames import blank_frame
from ppk_torch.diagnostics import r_loss
from ppk_torch.diagnostics.calibration import calibration, calibration_curve
from ppk_torch.diagnostics.confounding import confounding_bounds
from ppk_torch.diagnostics.drift import drift
from ppk_torch.diagnostics.heterogeneity import heterogeneity_of_all
from ppk_torch.diagnostics.overlap import balance, balance_by_region, overlap
from ppk_torch.diagnostics.targeting import targeting_area, targeting_curve
from ppk_torch.diagnostics.validation import HeldOut, for_each, validate_each
from ppk_torch.errors import DriftWarning, InputError
from ppk_torch.fitted import parts
from ppk_torch.fitted.contrast import (
    Contrasts,
    contrasts_of,
    only,
    propensity_scores,
    read_contrast,
    read_elapsed,
)
from ppk_torch.fitted.effects import effect_distribution
from ppk_torch.fitted.fit import Fit, require_one_process, require_rows
from ppk_torch.fitted.new_rows import read_rows
from ppk_torch.fitted.outcomes import outcome_interval, outcomes, require_outcomes
from ppk_torch.fitted.regression import RegressionFit
from ppk_torch.fitted.subsample import subsample, subsampled_arguments
from ppk_torch.fitting.agreement import require_same_options
from ppk_torch.fitting.export import exported
from ppk_torch.fitting.hyperparameters import for_every_region
from ppk_torch.fitting.options import Options, Recipe, check_choice, warn_of_idle_options
from ppk_torch.fitting.procedure import fit_sample
from ppk_torch.fitting.update import require_updatable, updated
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.inference import averages, by_outcome, by_row, curves
from ppk_torch.inference.curves import covariate_importance
from ppk_torch.inference.estimates import critical_value
from ppk_torch.inference.event_study import event_study
from ppk_torch.inference.first_stage import first_stage
from ppk_torch.inference.marginal import MarginalSummary
from ppk_torch.inference.projection import best_linear_projection
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import warn_if_extrapolated
from ppk_torch.inference.survival import survival_curves
from ppk_torch.inference.threats import warn_of_threats
from ppk_torch.policy.best_arm import best_arm, table_of_arms
from ppk_torch.policy.costs import cost_of
from ppk_torch.policy.other_rules import value_of_rule
from ppk_torch.policy.tree import Limits, PolicyTree, policy_tree
from ppk_torch.policy.value import benefit_probability, policy_value
from ppk_torch.regressor import PatchworkKriging
from ppk_torch.runtime.device import resolve_device
from ppk_torch.runtime.group import Group
from ppk_torch.runtime.guards import on_any_device
from ppk_torch.runtime.progress import Verbosity
from ppk_torch.runtime.reuse import reusing
from ppk_torch.runtime.shards import Shards
from ppk_torch.runtime.warning import silenced
from ppk_torch.storage.files import Saved, read_model, write_model
from ppk_torch.storage.samples import require_named_kinds
from ppk_torch.study.batches import read_batch
from ppk_torch.study.censoring import horizon_of
from ppk_torch.study.kind_columns import KindColumns
from ppk_torch.study.outcomes import columns_for, find_outcome, own_parameters, split_outcomes
from ppk_torch.study.preparation import prepare
from ppk_torch.text.summary import summarise
from ppk_torch.treatments.influence import CLIP

if TYPE_CHECKING:
    from gpytorch.distributions import MultivariateNormal
    from gpytorch.kernels import Kernel

_READING = (
    *("categorical", "treated", "control", "treatment_kind", "family", "effect_modifiers"),
    *("randomized", "horizon"),
)
# The methods' arguments that may hold a value for each row.
_BY_ROW = (*HeldOut._fields, "cost", "covariate", "rule")
# The methods that an export cannot answer, whatever they are given.
_OF_TRAINING_ROWS = (
    *("summary", "doubly_robust_scores", "overlap", "balance", "heterogeneity_test"),
    *("confounding_bounds", "policy_tree", "arm_means"),
    *("first_stage", "event_study", "survival_curve"),
)
# The methods that a fit without covariates cannot answer.
_OF_COVARIATES = (
    *("balance", "heterogeneity_test", "covariate_importance", "drift", "policy_tree", "score"),
    *("calibration", "calibration_curve", "targeting_curve", "targeting_area", "policy_value"),
)
# The methods that a treatment may list among its refusals, whatever their arguments.
_OF_SOME_KINDS = (
    *("first_stage", "event_study", "overlap", "balance", "doubly_robust_scores", "policy_value"),
    *("calibration", "calibration_curve", "targeting_curve", "targeting_area"),
)
_FOLDS = (
    " cross_val_predict passes none to predict. In its place, call cross_validate(model, X, y, "
    "params={'treatment': t}, return_estimator=True, return_indices=True), and then each "
    "estimator's effect or predict on its own test rows."
)
Method = TypeVar("Method", bound=Callable[..., Any])


def _on_every_rank(method: Method) -> Method:
    """Make an error in one process of a sharded fit, or a call that others skip, stop them all."""

    @functools.wraps(method)
    def wrapped(model: Any, *args: Any, **kwargs: Any) -> Any:
        fit = first_fit(model)
        if method.__name__ in _OF_SOME_KINDS:
            fit.sample.treatment.require(method.__name__)
        if method.__name__ in _OF_TRAINING_ROWS:
            require_rows(fit, method.__name__)
        if method.__name__ in _OF_COVARIATES:
            fit.sample.require_covariates(method.__name__)
        with fit.resources.shards.together(method.__name__):
            return method(model, *args, **kwargs)

    return cast(Method, wrapped)


def _for_each_outcome(join: Callable[..., Any] | None) -> Callable[[Method], Method]:
    """Put a question to each of several outcomes, with its own column of ``y``, and ``join`` the
    answers. With None, the answer is about the treatment alone, and the first outcome gives it.
    """

    def decorate(method: Method) -> Method:
        @functools.wraps(method)
        def wrapped(self: Any, *args: Any, **kwargs: Any) -> Any:
            if len(names := self.outcomes_) == 1 or join is None:
                return method(each_outcome(self)[0], *args, **kwargs)
            given = inspect.signature(method).bind(self, *args, **kwargs).arguments
            if any(given.get(name) is not None for name in ("effects", "cost")):
                raise _several_outcomes(names)
            changes = [{"self": view} for view in each_outcome(self)]
            if given.get("y") is not None:
                columns = zip(changes, columns_for(given["y"], names), strict=True)
                changes = [own | {"y": y} for own, y in columns]
            asked = (given | own for own in changes)
            answers = (method(own.pop("self"), **own) for own in asked)
            return join(dict(zip(names, answers, strict=True)))

        return cast(Method, wrapped)

    return decorate


_stacked = _for_each_outcome(by_outcome.stacked)
_side_by_side = _for_each_outcome(by_outcome.side_by_side)
_of_treatment = _for_each_outcome(None)


def _on_subsample(method: Method) -> Method:
    """Make a sharded fit answer from a subsample, where a method needs its rows in one place."""

    @_on_every_rank
    @functools.wraps(method)
    def wrapped(self: Any, *args: Any, **kwargs: Any) -> Any:
        if self.fit_.sample.shards.alone:
            return method(self, *args, **kwargs)
        view = with_contrasts(self, tuple(map(subsample, self.contrasts_)))
        arguments = inspect.signature(method).bind(view, *args, **kwargs).arguments
        return method(**subsampled_arguments(self.fit_, arguments, _BY_ROW))

    return cast(Method, wrapped)


@on_any_device("effect_distribution", "model_inputs")
@dataclass(eq=False, repr=False, kw_only=True)
class PropensityPatchworkKriging(BaseEstimator):
    """For whom does a treatment work, and how sure can one be?

    Cuts the rows into regions by propensity score, fits a Gaussian process in each, and stitches
    the effect together at the boundaries. ``X`` is a DataFrame, matched by column name, or an
    array, matched by position. Where a question allows ``X=None``, that means the training rows.

    With several outcomes, tables of estimates gain a first level of the index, "outcome", arrays
    gain a second axis, and `outcome` gives the view of one.

    Parameters
    ----------
    preset : "default" or "paper"
        The default adds a trend that all regions share, among other things. "paper" is the model
        of Ogawa and Sugasawa as published.
    family : "auto", "gaussian", "binary" or "nonnegative", or a dict of them by outcome
        The kind of outcome: any number, yes/no, or counts and amounts. Effects
        are in the outcome's own units whichever it is.
    treatment_kind : "auto", "arms" or "dose"
        "auto" takes labels, and up to 10 numbers, as arms, and more numbers as a dose.
    control : label, dose or None
        What the other arms or doses are compared with, where that is not plain.
    effect_modifiers : list of columns or None
        The covariates on which the effect may depend. All of them are adjusted for.
    lower_is_better : bool, or a list of outcomes' names or of flags
        Whether a fall in the outcome is the benefit, for targeting, policies and the best arm.
        Effects keep their sign.
    partition : "auto", "propensity", "tree" or list of columns
        What the regions are cut on. "auto" takes a tree where the outcome varies over a map of a
        few covariates, and otherwise the propensity score. A list may hold "propensity" and
        "prognosis". With a number for ``n_regions``, "auto" means "propensity".
    n_regions, n_boundary_points : int or "auto"
        K and B. One region is a global GP, and no boundary points leaves the regions unstitched.
    n_inducing_points : int or "auto"
        The size of the default preset's trend. Automatically, as large as the data can use.
    effect_kernel, baseline_kernel : str, gpytorch kernel or None
        "rbf", "matern12", "matern32", "matern52", or a kernel on the encoded covariates.
    kernel_units : "standardized" or "data"
        With "data", a GPyTorch kernel is on the covariates and the outcome in their own units.
    optimizer : "lbfgs", "grid" or None
        None keeps the hyperparameters as given.
    grid : "lengthscale" or "gamma"
        Whether the paper's grid holds ℓ in exp(−d²/2ℓ²) or γ in exp(−γd²).
    max_iter : int or "auto"
        The most L-BFGS steps.
    hyperparameters : DataFrame, dict or None
        Starting or fixed values: any columns of ``hyperparameters_``, with K rows or one.
    propensity : scikit-learn classifier or None
        Takes the built-in propensity model's place.
    standardize_outcome : bool or None
        For the paper's preset, which otherwise takes the outcome as given.
    categorical : list of columns or None
        Numeric columns to read as categories.
    treated : label or None
        The treatment's value that counts as treated, where that is not plain.
    device, dtype
        "cpu" or "cuda", and "float64" or "float32". By default the first of each.
    memory_budget : bytes, text such as "2GB", or None
        For the regions' matrices; 1.5 GB by default.
    distributed : bool or "shards"
        Share the work among the processes of ``torch.distributed``. With True, all of them call
        ``fit`` with the same data. With "shards", each passes its own rows, to every method.
    random_state : int or None
        Seeds a ``propensity`` classifier and its folds. All else is deterministic.
    verbose : bool or "auto"
        Progress bars. "auto" shows them in a terminal, on long work.
    randomized : bool
        Whether the treatment was assigned at random: with the same chances for all rows, or with
        those of ``propensity_score``. The arms' shares and balance are then checked.
    horizon : number or None
        With ``event=``, the time up to which lifetimes count. By default, a round time to which a
        tenth of each arm is followed.

    Attributes
    ----------
    horizon_ : the horizon that was used, or None without events
    outcomes_ : the outcomes' names
    family_ : the family that was fitted, or a dict of them by outcome
    arms_ : the treatment's labels, the control first, or None for a dose
    regions_ : each training row's region, from 0; in a chain, rising with the score
    partition_ : a table of the K − 1 cuts
    cuts_ : their propensity scores, and NaN for a cut on anything else
    pseudo_inputs_ : K − 1 tables of boundary points, in the units of ``X``
    hyperparameters_ : a DataFrame with a row for each region
    model_ : the fitted :class:`PatchworkGP`; in a mixture, its heaviest component
    posterior_ : a :class:`PatchworkGP` that answers with the full mixture, as the estimator does
    policy_ : the rule that was saved with the model, or None
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(
        ("treatment", "propensity_score", "sample_weight", "cluster", *KindColumns._fields), True
    )
    __metadata_request__predict: ClassVar = {"treatment": True}
    __metadata_request__partial_fit: ClassVar = __metadata_request__fit
    __metadata_request__score: ClassVar = {
        **{k: v for k, v in __metadata_request__fit.items() if k not in ("unit", "period")},
        **dict.fromkeys(("effects", "alpha"), False),
    }
    # The shape of one outcome, which EconML's policy interpreter reads.
    _d_y: ClassVar = ()
    _recipe = Recipe()

    preset: str = "default"
    family: Any = "auto"
    treatment_kind: str = "auto"
    control: Any = None
    effect_modifiers: Any = None
    lower_is_better: Any = False
    partition: Any = "auto"
    n_regions: int | str = "auto"
    n_boundary_points: int | str = "auto"
    n_inducing_points: int | str = "auto"
    effect_kernel: "str | Kernel | None" = None
    baseline_kernel: "str | Kernel | None" = None
    kernel_units: str = "standardized"
    optimizer: str | None = "lbfgs"
    grid: str = "lengthscale"
    max_iter: int | str = "auto"
    hyperparameters: Any = None
    propensity: Any = None
    standardize_outcome: bool | None = None
    categorical: Any = None
    treated: Any = None
    device: str | torch.device | None = None
    dtype: Any = None
    memory_budget: float | str | None = None
    distributed: bool | str = False
    random_state: Any = 0
    verbose: Verbosity = "auto"
    randomized: bool = False
    horizon: float | None = None

    @classmethod
    def from_paper(
        cls, n_regions: int | str = "auto", n_boundary_points: int | str = "auto", **options: Any
    ) -> Self:
        """The paper's model, tuned on the paper's grid."""
        options = {"preset": "paper", "optimizer": "grid", **options}
        return cls(n_regions=n_regions, n_boundary_points=n_boundary_points, **options)

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any = None,
        propensity_score: Any = None,
        sample_weight: Any = None,
        cluster: Any = None,
        instrument: Any = None,
        event: Any = None,
        unit: Any = None,
        period: Any = None,
    ) -> Self:
        """Fit on covariates, outcomes and treatments.

        Give ``propensity_score`` if it is known, ``sample_weight`` if rows stand for unequal
        numbers of units, and each row's ``cluster`` if rows were sampled or assigned together.
        A row whose outcome is NaN stays in the population. ``y`` may have a column for each of
        several outcomes, and ``X`` may be None.

        With an ``instrument``, yes/no or numeric, effects are among those whom it moves. With an
        ``event``, ``y`` is a time, which is cut short where that is 0. With a ``unit`` and a
        ``period``, the rows are a panel, and effects are on the treated.
        """
        beside = {
            "propensity_score": propensity_score,
            "sample_weight": sample_weight,
            "cluster": cluster,
            "instrument": instrument,
            "event": event,
            "unit": unit,
            "period": period,
        }
        group = Group.join() if self.distributed in (True, "shards") else Group()
        with group.together("fit"):
            parameters = {**self.get_params(deep=False), "recipe": self._recipe}
            columns = split_outcomes(y, self.family, Shards.among(group))
            KindColumns(instrument, event, unit, period).check_outcomes(len(columns))
            each = own_parameters(parameters, list(columns))
            options = list(map(Options.read, each))
            warn_of_idle_options(parameters)
            _require_treatment(treatment, "fit(X, y, treatment=t)")
            absent = {name: own is None for name, own in {"X": X, **beside}.items()}
            with reusing(len(columns) > 1):
                samples = []
                for column, own, chosen in zip(columns.values(), each, options, strict=True):
                    reading = {name: own[name] for name in _READING}
                    require_same_options(chosen, reading | absent)
                    reading["derived_columns"] = chosen.takes_derived_columns
                    reading["shards"] = chosen.resources.shards
                    samples.append(prepare(X, column, treatment, **beside, **reading))
                fits = list(map(fit_sample, samples, options, each))
            self._outcomes = tuple(map(contrasts_of, fits))
            self.__dict__.pop("feature_names_in_", None)
            self.__dict__.pop("_policy", None)
            for contrasts in self._outcomes:
                warn_of_threats(contrasts)
        return self

    def partial_fit(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any = None,
        propensity_score: Any = None,
        sample_weight: Any = None,
        cluster: Any = None,
        instrument: Any = None,
        event: Any = None,
        unit: Any = None,
        period: Any = None,
    ) -> Self:
        """Take in a further batch, under the structure that :meth:`fit` learned. At first, fit.

        The arguments are those of `fit`. Known scores may differ from batch to batch, and a
        batch's clusters count as new ones. After an error, the model is as it was.
        Instruments, events and panels are refused.
        """
        given = {
            "treatment": treatment,
            "propensity_score": propensity_score,
            "sample_weight": sample_weight,
            "cluster": cluster,
        }
        kinds = KindColumns(instrument, event, unit, period)
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, **given, **kinds._asdict())
        fits = [contrasts[0].fit for contrasts in self._outcomes]
        require_updatable(fits[0], kinds.given)
        _require_treatment(treatment, "partial_fit(X, y, treatment=t)")
        table = blank_frame(y) if X is None and not fits[0].sample.has_covariates else X
        found = {}
        for fit, own in zip(fits, columns_for(y, self.outcomes_), strict=True):
            batch = read_batch(fit.sample, read_rows(fit, table)[0], X, own, **given)
            found[fit] = updated(fit, batch)
        self._outcomes = with_fits(self, found.__getitem__)._outcomes
        return self

    def outcome(self, name: Any) -> Self:
        """This fit as that of one outcome, for every method, plot and report. It is shared."""
        names = self.outcomes_
        return each_outcome(self)[names.index(find_outcome(name, names, "model.outcome"))]

    @_side_by_side
    @_on_every_rank
    def effect(self, X: Any, *, T0: Any = None, T1: Any = None) -> np.ndarray:
        """The expected effect of treatment for each row, (n,).

        With ``T0`` and ``T1``, as in EconML, the effect of going from the one to the other. Without
        them, several arms give a column for each against the control.
        """
        return by_row.row_effects(self.contrasts_, X, T0, T1)

    def const_marginal_effect(self, X: Any) -> np.ndarray:
        """:meth:`effect` as EconML's tools expect it: a column for each arm, or a dose's slope."""
        return by_row.per_unit(self.contrasts_, self.effect(X))

    def const_marginal_effect_interval(
        self, X: Any, *, alpha: float = 0.05
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends for :meth:`const_marginal_effect`."""
        ends = [by_row.per_unit(self.contrasts_, end) for end in self.effect_interval(X, alpha)]
        return np.minimum(*ends), np.maximum(*ends)

    def const_marginal_ate_inference(self, X: Any) -> MarginalSummary:
        """The mean of :meth:`const_marginal_effect` and its interval, for EconML's interpreters."""
        per_unit = by_row.per_unit(self.contrasts_, np.ones(1))[0]
        quietly = silenced(DriftWarning)  # an interpreter asks about each of its leaves
        average = quietly(functools.partial(self.average_effect, X))
        return MarginalSummary(quietly(self.const_marginal_effect)(X), average, per_unit)

    @_side_by_side
    @_on_every_rank
    def effect_interval(
        self, X: Any, alpha: float = 0.05, *, T0: Any = None, T1: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of each :meth:`effect`'s 1 − ``alpha`` credible interval."""
        quantile = critical_value(alpha)
        if X is None:
            views = each_contrast(self._between(T0, T1))
            tables = [view.effect_table(None, alpha) for view in views]
        else:
            tables = by_row.row_intervals(self.contrasts_, X, T0, T1, quantile)
        lower = by_row.side_by_side([own["lower"] for own in tables])
        return lower, by_row.side_by_side([own["upper"] for own in tables])

    @_side_by_side
    @_on_every_rank
    def effect_table(
        self, X: Any = None, alpha: float = 0.05, *, T0: Any = None, T1: Any = None
    ) -> pd.DataFrame:
        """``effect``, ``std_error``, ``lower``, ``upper``, ``propensity`` and ``region`` by row.

        Several arms get the first four each, as in ``effect[label]``, then the :meth:`best_arm`.
        Without ``X``, of the training rows. After a distributed fit the processes share that
        work, so all of them must make the call.
        """
        contrasts = self._between(T0, T1).contrasts_
        with (self.fit_.resources.group if X is None else Group()).together("effect_table"):
            quantile, rows = critical_value(alpha), Subjects.read(contrasts[0], X, allow_empty=True)
            return (by_row.effect_table if len(contrasts) == 1 else table_of_arms)(rows, quantile)

    def effect_distribution(self, X: Any) -> "MultivariateNormal":
        """The joint posterior of the effects, over a linear operator.

        A tensor ``X`` may have batch dimensions, and the result is differentiable in it.
        """
        contrast, sample = only(self.contrasts_), self.fit_.sample
        table, source = parts.flatten_batch(X)
        design = sample.encoder.transform(table, sample.modifiers)
        return effect_distribution(contrast, design.x, design.unseen, source)

    def model_inputs(self, X: Any, treatment: ArrayLike | None = None) -> torch.Tensor:
        """``X`` as ``model_`` and ``posterior_`` take it. Outcomes need a ``treatment`` too.

        A tensor ``X`` keeps its batch dimensions and its gradient.
        """
        require_one_process(self.fit_, "model_inputs")
        sample, (table, source) = self.fit_.sample, parts.flatten_batch(X)
        x = sample.encoder.transform(table).x
        t = None if treatment is None else sample.treatment.encode(treatment, len(x))
        return parts.model_inputs(self.fit_, x, t, source)

    @_side_by_side
    @_on_every_rank
    def predict(self, X: Any, *, treatment: ArrayLike | None = None) -> np.ndarray:
        """The expected outcome under ``treatment``: one value for all rows, or one for each."""
        call = "predict(X, treatment=t), or effect(X) for effects"
        design, t = self._rows_under(X, treatment, call, _FOLDS)
        return outcomes(self.fit_, design.x, t)

    @_side_by_side
    @_on_every_rank
    def predict_interval(
        self, X: Any, *, treatment: ArrayLike | None = None, alpha: float = 0.05
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the 1 − ``alpha`` interval for the expected outcome, not for one outcome."""
        quantile = critical_value(alpha)
        design, t = self._rows_under(X, treatment, "predict_interval(X, treatment=t)")
        return outcome_interval(self.fit_, design.x, t, design.unseen, quantile)

    @_of_treatment
    def propensity_score(self, X: Any) -> np.ndarray:
        """The modelled probability of treatment, (n,), or of each of several ``arms_``.

        For a dose, that of one nearer to the treated dose than to the control.
        """
        self.fit_.sample.treatment.require("overlap", what="propensity_score")
        return propensity_scores(self.contrasts_, self.fit_.sample.encoder.transform(X).x)

    def region(self, X: Any) -> np.ndarray:
        """Each row's region, (n,)."""
        return self.fit_.region(self.fit_.sample.encoder.transform(X).x)

    @_on_every_rank
    def contrast(self, T0: Any = None, T1: Any = None, *, elapsed: int | None = None) -> Self:
        """This fit as a comparison of two arms or doses, for every method, plot and report.

        `T0` counts as the control and `T1` as the treatment. The fit is shared, not repeated.
        In a panel, `elapsed` takes their place: the effect so many periods after the first.
        """
        if elapsed is not None:
            return with_contrasts(self, *((read_elapsed(own, elapsed),) for own in self._outcomes))
        found = [read_contrast(contrasts, T0, T1) for contrasts in self._outcomes]
        warn_if_extrapolated(found[0].fit, found[0].sample.x, found[0].pair)
        return with_contrasts(self, *((contrast,) for contrast in found))

    @_on_every_rank
    def summary(self) -> str:
        """The average effects, the evidence of variation, and any warnings, as short text."""
        return summarise(*self._outcomes)

    @_on_every_rank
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
            "auto" is "aipw" on the training rows and "posterior" on a new X. A group within one
            cluster, or one that the posterior cannot tell from the others, is partly pooled.
        alpha : float
            Intervals have level 1 − alpha.
        clip : float
            "aipw" keeps propensity scores within [clip, 1 − clip] where it divides by them.
        scale : {"difference", "ratio", "survival"}
            "ratio" is the mean outcome with treatment over that without, such as a risk ratio.
            With events, "survival" is the gain in the chance of having none by the horizon.
        T0, T1 : optional
            The arms or doses to compare, as in `contrast`.

        Returns
        -------
        DataFrame
            A row for each group: `estimate`, `std_error`, `lower`, `upper`, `n_rows`, `n_clipped`,
            the number of its rows whose score was clipped, and the `p_value` against no effect.
            With several outcomes, or several arms and no `T1`, those rows for each. A table of
            several rows has `p_adjusted`, which allows for them all. A risk ratio has its
            `e_value`, and the `e_value_limit` of its interval.
        """
        outcomes = self._between(T0, T1)._outcomes
        asked = Request(target, weights, method, alpha, clip)
        rows = [Subjects.read(contrast, X) for contrasts in outcomes for contrast in contrasts]
        tables = iter(averages.adjusted_averages(rows, asked, by, scale))
        by_arm = (by_row.stacked({own.treated: next(tables) for own in each}) for each in outcomes)
        table = by_outcome.stacked(dict(zip(self.outcomes_, by_arm, strict=True)))
        return table.droplevel(-1) if by is None and len(rows) > 1 else table

    @_of_treatment
    @_on_every_rank
    def first_stage(self, by: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """How far one unit of the instrument moves the treatment, overall or in groups.

        Where both are yes or no, that is the share of compliers. Returns `estimate`, `std_error`,
        `lower`, `upper`, `p_value`, `n_rows` and the `f_statistic`. Below 10, that is weak.
        """
        return first_stage(Subjects.read(self.contrasts_[0]), by, alpha)

    @_stacked
    @_on_every_rank
    def event_study(
        self, by: Any = None, *, by_cohort: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """A panel's effect on the treated by the periods `elapsed`, from 0 at the start.

        Rows below 0 show how the units' trends departed before their start, against period −1.
        `trends_p_value`, the same in every row, tests that they did not. Returns also `estimate`,
        `std_error`, `lower`, `upper`, the simultaneous `band_lower` and `band_upper`, and `n_rows`.

        With `by`, as in `average_effect`, or `by_cohort`, the period in which units started, there
        are rows from 0 for each group.
        """
        return event_study(Subjects.read(self.contrasts_[0]), by, by_cohort, alpha)

    @_on_every_rank
    def survival_curve(
        self, X: Any = None, times: Any = None, *, by: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The chance of outliving each of the `times`, if every row had each arm.

        Without X the curves are doubly robust, and about the training rows' population. With X
        they are the model's, and about exactly those rows, which may be one. `by` makes groups, as
        in `average_effect`. By default, the times run from 0 to the horizon.

        Returns `estimate`, `std_error`, `lower` and `upper` by arm and time, and `band_lower` and
        `band_upper`, which hold an entire curve with probability 1 − alpha.
        """
        return survival_curves(self.contrasts_, X, times, by, alpha)

    @_stacked
    @_on_every_rank
    def arm_means(self, *, alpha: float = 0.05, clip: float = CLIP) -> pd.DataFrame:
        """The mean outcome if every row had each arm, the control first, or each of two doses.

        Returns `estimate`, `std_error`, `lower` and `upper`. The means are doubly robust, and
        their differences are the average effects.
        """
        return averages.arm_means(self.contrasts_, Request(alpha=alpha, clip=clip))

    @_stacked
    @_on_every_rank
    def dose_response(
        self, doses: Any = None, X: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean outcome if every row had each dose: `estimate`, `std_error`, `lower`, `upper`.

        By default at 25 doses across the middle 90%. Without X it is about the population that the
        training rows came from, and with X about exactly those rows.
        """
        return curves.dose_response(Subjects.read(self.contrasts_[0], X), doses).table(alpha)

    @_stacked
    @_on_every_rank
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
        scale: str = "difference",
    ) -> pd.DataFrame:
        """Each group's average effect minus that of `reference`, by default the first group.

        With `scale="ratio"`, it is the group's ratio of mean outcomes over the reference's.
        The other arguments are those of `average_effect`. Returns `estimate`, `std_error`,
        `lower`, `upper`, `p_value` and `reference`, not adjusted for multiple comparisons.
        """
        asked = Request(target, weights, method, alpha, clip)
        return self._for_rows(X, averages.compare_groups, asked, by, reference, scale)

    @_stacked
    @_on_every_rank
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
        asked = Request(target, weights, method, alpha, clip)
        return self._for_rows(X, best_linear_projection, asked, covariates)

    @_stacked
    @_on_subsample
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
        `band_upper`, which hold the entire curve with probability 1 − alpha.
        """
        asked = Request(method=method, alpha=alpha, clip=clip)
        curve = curves.partial_dependence if hold_others else curves.effect_curve
        return self._for_rows(X, curve, asked, covariate, n_points)

    @_stacked
    @_on_subsample
    def covariate_importance(self, X: Any = None) -> pd.DataFrame:
        """How much the estimated effect depends on each covariate, largest first.

        `spread` is the standard deviation of the effect that is due to the covariate, and `share`
        its part of the summed variances. Shares sum to one even when the variation is only
        noise, so read `heterogeneity_test` first.
        """
        return self._for_rows(X, covariate_importance)

    @_side_by_side
    @_on_every_rank
    def doubly_robust_scores(self, *, clip: float = CLIP) -> np.ndarray | pd.Series | pd.DataFrame:
        """Each training row's AIPW score, of shape (n,). Their mean is the average effect.

        With an instrument, it is that over all the rows, each taken for a complier of its kind.

        If the training rows had an index of their own, the result is a Series under it. Several
        arms give a column for each.
        """
        return by_row.doubly_robust_scores(self.contrasts_, clip)

    @_of_treatment
    @_on_every_rank
    def overlap(self) -> pd.DataFrame:
        """The propensity scores of each arm.

        Returns `n_rows`; `effective_rows`, what they are worth after inverse propensity weighting;
        `min_score`, `median_score` and `max_score`; and `share_extreme`, outside [0.05, 0.95].
        """
        return self._for_each_arm(overlap)

    @_of_treatment
    @_on_subsample
    def balance(self, *, by_region: bool = False, target: str = "all") -> pd.DataFrame:
        """Treated minus control means of each encoded covariate, in pooled standard deviations.

        Returns the difference `unadjusted`, `weighted` by inverse propensity, and averaged
        `within_regions`. Below 0.1 in size is usually called balanced. `by_region=True` returns
        a row for each region and a column for each covariate, with NaN where an arm is absent.

        Then come, in the covariates' own units, `control_mean`, `control_sd`, `treated_mean`,
        `treated_sd`, `weighted_control_mean` and `weighted_treated_mean`. The weights are those
        of `target`, as in `average_effect`.
        """
        weighted = functools.partial(balance, target=target)
        return self._for_each_arm(balance_by_region if by_region else weighted)

    @_stacked
    @_on_subsample
    def heterogeneity_test(self) -> pd.DataFrame:
        """Test the hypothesis that the effect is the same at all values of the covariates.

        Returns a `p_value` for "any" variation, which is the one to report. It combines the rest:
        a "trend" in the covariates, a "step" in one of them, and a bend or "interaction".
        With several arms, the hypothesis is that this holds for each.
        """
        return heterogeneity_of_all(self.contrasts_)

    @_stacked
    @_on_subsample
    def drift(self, X: Any) -> pd.DataFrame:
        """How a new table differs from the training rows, with a row for each covariate.

        `flagged` is whether it differs by more than chance allows, and by enough to matter.
        `effect_shift` is how far the average effect is from what it would be, were that column
        distributed as in the training rows. `where` names the values that differ most clearly, with
        their `training_share` and `new_share`, and that difference's `p_value`.
        """
        with silenced(DriftWarning):
            return drift(self.contrasts_, Subjects.read(self.contrasts_[0], X))

    @_stacked
    @_on_subsample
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
        effects: Any = None,
        instrument: Any = None,
        event: Any = None,
    ) -> pd.DataFrame:
        """Regress observed on predicted effects, on rows that the prediction did not use.

        Parameters
        ----------
        X, y, treatment : optional
            Held-out rows to judge this model on. Without them, a copy of the model is fitted to a
            random half of the training rows and judged on the other half, each at most 20,000
            rows. That fit is made once, and shared by all the methods that need it.
        propensity_score, sample_weight, cluster, instrument, event : optional
            As in `fit`, of the held-out rows. Without scores, the model's are checked against
            those rows, and where they do not fit the chances are estimated there.
        alpha : float
            Intervals have level 1 − alpha.
        effects : array, optional
            Another model's effects at the held-out rows, in the shape of `effect(X)`. The table
            is then of those, and gains `ours` and the paired `difference`, theirs less ours,
            with `difference_std_error`, `difference_lower` and `difference_upper`.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `lower` and `upper` of the slopes on the "average" prediction
            and on the "variation" around it. Both are 1 when predictions are the right size.
        """
        held_out = HeldOut(
            X, y, treatment, propensity_score, sample_weight, cluster, effects, instrument, event
        )
        return self._judge(held_out, calibration, alpha)

    @_stacked
    @_on_subsample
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
        effects: Any = None,
        instrument: Any = None,
        event: Any = None,
    ) -> pd.DataFrame:
        """Doubly robust average effects in groups of rising predicted effect.

        Rows are held out as in `calibration`. Returns `estimate`, `std_error`, `lower`, `upper`,
        the mean `predicted` effect and `n_rows` for each group.
        """
        held_out = HeldOut(
            X, y, treatment, propensity_score, sample_weight, cluster, effects, instrument, event
        )
        return self._judge(held_out, calibration_curve, n_groups, alpha, clip)

    @_stacked
    @_on_subsample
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
        effects: Any = None,
        cost: Any = None,
        instrument: Any = None,
        event: Any = None,
    ) -> pd.DataFrame:
        """How far the effect among the rows ranked highest exceeds the average effect (TOC).

        Rows are held out as in `calibration`. `shares` of rows treated default to 5%, 10%, ...,
        100%. Returns `estimate`, `std_error`, `lower` and `upper` for each, and the simultaneous
        `band_lower` and `band_upper`.

        With a `cost`, as in `policy_tree`, effects are net of it. The table then gains `profit`,
        the gain per row of the whole table from treating that share, with `profit_std_error`,
        `profit_lower` and `profit_upper`.
        """
        held_out = HeldOut(
            X, y, treatment, propensity_score, sample_weight, cluster, effects, instrument, event
        )
        tables = {}
        for own in validate_each(self.contrasts_, held_out):
            costs = (
                None if cost is None else cost_of(Subjects.read(own.contrast, X), cost)[own.rows]
            )
            tables[own.contrast.treated] = targeting_curve(own, shares, alpha, clip, costs)
        return by_row.stacked(tables)

    @_stacked
    @_on_subsample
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
        effects: Any = None,
        instrument: Any = None,
        event: Any = None,
    ) -> pd.DataFrame:
        """The area under the targeting curve: the rank-weighted average treatment effect (RATE).

        Rows are held out as in `calibration`. "autoc" weights all shares equally, and "qini" each
        by its size. Returns `estimate`, `std_error`, `lower`, `upper`, and the one-sided `p_value`
        against a ranking that is no better than chance.
        """
        held_out = HeldOut(
            X, y, treatment, propensity_score, sample_weight, cluster, effects, instrument, event
        )
        return self._judge(held_out, targeting_area, alpha, clip)

    @_on_subsample
    def score(
        self,
        X: Any,
        y: Any,
        treatment: Any = None,
        sample_weight: Any = None,
        *,
        propensity_score: Any = None,
        cluster: Any = None,
        effects: Any = None,
        alpha: float = 0.05,
        instrument: Any = None,
        event: Any = None,
    ) -> Any:
        """Minus the R-loss of the estimated effects on these rows, so that higher is better.

        The loss is the mean of (y − m(x) − (t − e(x)) × effect(x))². m and e are fixed learners
        fitted to the training rows, and are the same whatever the model's options, so scores
        can be compared across a search. Most of the loss is noise: compare differences.

        Rows that were assigned in another way get an m and an e of their own, and a known
        `propensity_score` is taken for e. Returns a number, or with another model's `effects` a
        table of one row, as in `calibration`.
        """
        held_out = HeldOut(
            X, y, treatment, propensity_score, sample_weight, cluster, effects, instrument, event
        )
        return r_loss.score(self.contrasts_, held_out, alpha)

    @_stacked
    @_on_every_rank
    def confounding_bounds(
        self,
        outcome_share: float = 0.03,
        treatment_share: float = 0.03,
        benchmark: Any = None,
        target: str = "all",
        *,
        alpha: float = 0.05,
        clip: float = CLIP,
        times: float = 1,
    ) -> pd.DataFrame:
        """How far an unmeasured cause of both treatment and outcome could move the average effect.

        Parameters
        ----------
        outcome_share, treatment_share : float
            Its strength: the share that it explains of the outcome's residual variance, and of
            the mean square of the inverse propensity weights. DoubleML's `cf_y` and `cf_d`.
        benchmark : covariate, list of covariates or None
            In place of those shares, a row for a hidden cause as strong as each of these,
            together with any covariates that nearly repeat it.
        target, alpha, clip
            As in `average_effect`.
        times : float
            The hidden cause's shares are this multiple of the benchmark's.

        Returns
        -------
        DataFrame
            The `estimate`; `bound_lower` and `bound_upper`, the farthest that such a cause could
            move it; `lower` and `upper`, which add the sampling error; `robustness_value`, the
            size of both shares at which a bound reaches zero; and the two shares.
        """
        asked, shares = Request(target, alpha=alpha, clip=clip), (outcome_share, treatment_share)
        table = self._for_rows(None, confounding_bounds, asked, shares, benchmark, times)
        return table.droplevel(1) if benchmark is None and len(self.contrasts_) > 1 else table

    @_side_by_side
    @_on_every_rank
    def best_arm(self, X: Any = None) -> pd.DataFrame:
        """For each row, the `best_arm`, whose expected outcome is best. It may be the control.

        The best is the highest, or with `lower_is_better` the lowest.
        `probability` is the posterior probability that it is the best, and `probability[label]`
        that of each arm.
        """
        return best_arm(Subjects.read(self.contrasts_[0], X))

    @_on_every_rank
    def benefit_probability(self, X: Any = None, *, cost: Any = 0.0) -> np.ndarray:
        """The posterior probability, of shape (n,), that each row's effect exceeds `cost`.

        `cost` is in the outcome's units, as in `policy_tree`. The effect is the average
        for rows with these covariates, so this is not the chance that one individual gains.
        With `lower_is_better`, it is the fall in the outcome that must exceed the cost.
        """
        return self._for_rows(X, benefit_probability, cost)

    @_on_subsample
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
        rule: Any = None,
        effects: Any = None,
        instrument: Any = None,
        event: Any = None,
    ) -> pd.DataFrame:
        """The gain per row, net of cost, from treating where `benefit_probability` is high.

        The rule treats a row when that probability exceeds `min_probability`. It is judged on
        held-out rows as in `calibration`. With X but no outcomes, the value is the posterior's.

        Returns `estimate`, `std_error`, `lower`, `upper` and `share_treated` for "rule vs nobody",
        "everybody vs nobody" and "rule vs everybody".

        `rule` is each held-out row's arm under another rule, or a `PolicyTree`. Another model's
        `effects` make the rule that treats where they exceed the cost. The table is then of that
        rule, beside ours as in `calibration`. With several arms, `rule` gives one table for all.
        """
        held_out = HeldOut(
            X, y, treatment, propensity_score, sample_weight, cluster, effects, instrument, event
        )
        if rule is not None:
            asked = Request(alpha=alpha, clip=clip)
            return value_of_rule(self.contrasts_, held_out, rule, cost, min_probability, asked)
        own = dict(zip(self.contrasts_, for_each(self.contrasts_, held_out), strict=True))
        settings = cost, min_probability, alpha, clip
        return self._for_rows(X, lambda rows: policy_value(rows, own[rows.contrast], *settings))

    @_on_subsample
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
        min_leaf: float | None = None,
        instrument: Any = None,
        event: Any = None,
    ) -> PolicyTree:
        """A rule of a few conditions for who gets which arm, and what it is worth.

        Parameters
        ----------
        max_depth : int
            The most conditions that decide one row's arm, from 1 to 5.
        cost : number, column's name, one number for each row, or a dict or table of those by arm
            Of treating one row, in the outcome's units. An arm that is not named is free.
        budget : float or None
            The largest share of the training rows that may get any arm but the control.
        X, y, treatment, propensity_score, sample_weight, cluster, instrument, event : optional
            Held-out rows to judge the rule on. It is always chosen on all the training rows.
            Without them, each half of those judges the rule that the other half would choose.
        min_leaf : number or None
            The fewest rows that a rule may be for, or below 1 their share. By default 1%, or 10
            rows if that is more, but at most half of a budget.

        Returns
        -------
        PolicyTree
            It prints its rules. `predict(X)` gives each row's arm, `leaves` is a table of the
            rules, and `value` one of the gain per row, net of cost, as in `policy_value`.
        """
        held_out = HeldOut(
            X, y, treatment, propensity_score, sample_weight, cluster, None, instrument, event
        )
        asked = Request(alpha=alpha, clip=clip)
        return policy_tree(
            self.contrasts_, Limits(max_depth, budget, min_leaf), cost, held_out, asked
        )

    def to(self, device: str | torch.device) -> Self:
        """Move the fitted model, and any later fit, to ``device``."""
        resolved = resolve_device(device)
        if self.__sklearn_is_fitted__():
            own = first_fit(self).resources.group.own_device(resolved)
            self._outcomes = with_fits(self, lambda fit: fit.to(own))._outcomes
        return self.set_params(device=device)

    def save(self, path: str | os.PathLike[str], *, policy: PolicyTree | None = None) -> None:
        """Write the model to one file, which holds the training rows too.

        A ``policy`` from `policy_tree` goes with it, and comes back as ``policy_``. The rows of a
        sharded model go in a folder beside it, and every rank must make the call.
        """
        write_model(self._saved(policy), path)

    @_on_every_rank
    def export(self, path: str | os.PathLike[str], *, policy: PolicyTree | None = None) -> None:
        """Write a small file without the training rows, which `load` opens. ``policy`` is `save`'s.

        It answers about new tables, and refuses by name what needs the training rows. A model
        whose effects rest on a rough part cannot be exported. The file is no promise of privacy:
        it reveals each column's name, labels, range and quantiles, means of small groups of rows,
        and the fitted functions.
        """
        saved = self._saved(policy)
        first, *others = map(exported, self._outcomes)
        saved = saved._replace(fit=first, others=tuple(others))
        if not first_fit(self).resources.shards.rank:
            write_model(saved, path)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        tags.input_tags.categorical = tags.target_tags.required = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_outcomes")

    @property
    def contrasts_(self) -> Contrasts:
        """What the answers are about. It is for the package's own use, as is ``fit_``."""
        if len(names := self.outcomes_) > 1:
            raise _several_outcomes(names)
        return self._outcomes[0]

    @property
    def outcomes_(self) -> list[str]:
        return [contrasts[0].sample.outcome_name for contrasts in contrasts_by_outcome(self)]

    @property
    def fit_(self) -> Fit:
        return self.contrasts_[0].fit

    @property
    def policy_(self) -> PolicyTree | None:
        check_is_fitted(self)
        return self.__dict__.get("_policy")

    @property
    def family_(self) -> Any:
        names = [contrasts[0].fit.link.family.name for contrasts in contrasts_by_outcome(self)]
        return names[0] if len(names) == 1 else dict(zip(self.outcomes_, names, strict=True))

    @property
    def horizon_(self) -> float | None:
        return horizon_of(first_fit(self).sample)

    @property
    def arms_(self) -> list[Any] | None:
        return list(first_fit(self).sample.treatment.labels) or None

    @property
    def regions_(self) -> np.ndarray:
        require_rows(self.fit_, "regions_")
        return parts.training_regions(self.fit_).copy()

    @property
    def partition_(self) -> pd.DataFrame:
        return self.fit_.partition

    @property
    def cuts_(self) -> np.ndarray:
        return self.fit_.cuts

    @property
    def pseudo_inputs_(self) -> list[pd.DataFrame]:
        return parts.pseudo_inputs(self.fit_)

    @property
    def hyperparameters_(self) -> pd.DataFrame:
        require_rows(self.fit_, "hyperparameters_")
        return for_every_region(self.fit_.hyperparameters, self.fit_.n_regions)

    @property
    def model_(self) -> PatchworkGP:
        return parts.heaviest_model(self.fit_)

    @property
    def posterior_(self) -> PatchworkGP:
        return parts.mixed_model(self.fit_)

    @property
    def feature_names_in_(self) -> np.ndarray:
        # SHAP switches the check of names off by writing None here, on a copy.
        if "feature_names_in_" in self.__dict__:
            return self.__dict__["feature_names_in_"]
        return first_fit(self).sample.encoder.given_names()

    @feature_names_in_.setter
    def feature_names_in_(self, names: np.ndarray) -> None:
        self.__dict__["feature_names_in_"] = names

    @property
    def n_features_in_(self) -> int:
        return len(first_fit(self).sample.encoder.covariates)

    def _saved(self, policy: PolicyTree | None) -> Saved:
        first, *others = (contrasts[0] for contrasts in contrasts_by_outcome(self))
        for contrast in (first, *others):
            require_named_kinds(contrast.fit.parameters)
        if others and policy is not None:
            raise _several_outcomes(self.outcomes_)
        pair = first.pair if first.named else None
        policy = self.policy_ if policy is None else policy
        fits = tuple(contrast.fit for contrast in others)
        return Saved(first.fit, self.get_params(deep=False), pair, policy, fits)

    def _between(self, T0: Any, T1: Any) -> Self:
        return self if T0 is None and T1 is None else self.contrast(T0, T1)

    def _rows_under(
        self, X: Any, treatment: Any, call: str, more: str = ""
    ) -> tuple[Design, np.ndarray]:
        require_outcomes(self.fit_, call.partition("(")[0])
        design = read_rows(self.fit_, X)[0]
        _require_treatment(treatment, call, more)
        t = self.fit_.sample.treatment.encode(treatment, len(design.x))
        warn_if_extrapolated(self.fit_, design.x, [t])
        return design, t

    def _for_each_arm(self, answer: Callable[..., Any]) -> Any:
        return by_row.stacked({contrast.treated: answer(contrast) for contrast in self.contrasts_})

    def _for_rows(self, X: Any, answer: Callable[..., Any], *arguments: Any) -> Any:
        return self._for_each_arm(lambda contrast: answer(Subjects.read(contrast, X), *arguments))

    def _judge(self, held_out: HeldOut, check: Callable[..., Any], *arguments: Any) -> Any:
        judged = validate_each(self.contrasts_, held_out)
        return by_row.stacked({own.contrast.treated: check(own, *arguments) for own in judged})


Model = TypeVar("Model", bound=PropensityPatchworkKriging)


def with_contrasts(model: Model, *by_outcome: Contrasts) -> Model:
    """A copy of the model whose answers are about these contrasts of each outcome."""
    other = copy.copy(model)
    other._outcomes = by_outcome
    return other


def with_fits(model: Model, change: Callable[[Fit], Fit]) -> Model:
    """A copy of the model with each outcome's fit changed, and the same comparisons."""
    outcomes = []
    for contrasts in contrasts_by_outcome(model):
        fit = change(contrasts[0].fit)
        outcomes.append(tuple(replace(own, fit=fit) for own in contrasts))
    return with_contrasts(model, *outcomes)


def contrasts_by_outcome(model: PropensityPatchworkKriging) -> tuple[Contrasts, ...]:
    if not model.__sklearn_is_fitted__():
        check_is_fitted(model)
    return model._outcomes


def first_fit(model: PropensityPatchworkKriging) -> Fit:
    """The first outcome's fit, for what all have in common: rows, treatment and resources."""
    return contrasts_by_outcome(model)[0][0].fit


def each_outcome(model: Model) -> list[Model]:
    """The model itself, or for each of several outcomes a copy with its family and direction."""
    if len(outcomes := contrasts_by_outcome(model)) == 1:
        return [model]
    views = [with_contrasts(model, contrasts) for contrasts in outcomes]
    for view in views:
        view.family = view.fit_.parameters["family"]
        view.lower_is_better = view.fit_.lower_is_better
    return views


def each_contrast(model: Model) -> list[Model]:
    """A copy of the model for each of its contrasts: of several arms, each against the control."""
    return [with_contrasts(model, (contrast,)) for contrast in model.contrasts_]


def load(
    path: str | os.PathLike[str],
    device: str | torch.device | None = None,
    *,
    distributed: bool | str = False,
) -> Any:
    """Read a model that ``save`` or ``export`` wrote, onto the CPU or ``device``. It runs no code.

    Returns a :class:`PropensityPatchworkKriging` or a :class:`PatchworkKriging`, as was saved.
    With ``distributed="shards"`` every rank makes the call, and a model that was saved in parts is
    divided among them. Otherwise each process gets all of it.
    """
    check_choice("distributed", distributed, (False, "shards"))
    with (group := Group.join() if distributed else Group()).together("load"):
        saved = read_model(path, device, group)
    fit, parameters = saved.fit, {**saved.parameters, "device": device}
    if isinstance(fit, RegressionFit):
        regressor = PatchworkKriging(**parameters)
        regressor.fit_ = fit
        return regressor
    model = PropensityPatchworkKriging(**{**parameters, "distributed": fit.is_sharded and "shards"})
    # An older file lacks the newer options, which a refit takes at their defaults.
    fits = fit, *saved.others
    each = own_parameters(model.get_params(deep=False), [own.sample.outcome_name for own in fits])
    fits = tuple(replace(own, parameters=given) for own, given in zip(fits, each, strict=True))
    model.__dict__["_policy"] = saved.policy
    return with_contrasts(model, *(contrasts_of(own, saved.pair) for own in fits))


def _several_outcomes(names: list[str]) -> InputError:
    return InputError(
        f"This is about one outcome, and the model has {len(names)}. Name the one that is meant, "
        f"as in model.outcome({names[0]!r})."
    )


def _require_treatment(treatment: Any, call: str, more: str = "") -> None:
    if treatment is None:
        raise InputError(
            f"No treatment was given. Call {call}. Inside a Pipeline or a search, turn on "
            f"sklearn.set_config(enable_metadata_routing=True) so that it is passed along.{more}"
        )
