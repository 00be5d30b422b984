"""The scikit-learn estimator. It wires the steps together and holds no arithmetic."""

import os
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ppk_torch.analysis import AnalysisMixin, warn_about_overlap
from ppk_torch.analysis.contrasts import read_ends
from ppk_torch.analysis.effect_table import effect_table, interval_columns
from ppk_torch.analysis.estimates import critical_value
from ppk_torch.analysis.overlap import warn_about_doses
from ppk_torch.data import Arms, Design, Sample, prepare
from ppk_torch.errors import InputError
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.presets.fit import fit_state
from ppk_torch.presets.options import Options
from ppk_torch.presets.recipe import Recipe
from ppk_torch.presets.state import Ends, FittedState
from ppk_torch.regressor import PatchworkKriging
from ppk_torch.runtime.device import resolve_device
from ppk_torch.runtime.group import Group
from ppk_torch.runtime.progress import Verbosity

if TYPE_CHECKING:
    from gpytorch.distributions import MultivariateNormal
    from gpytorch.kernels import Kernel

_READING = ("categorical", "treated", "control", "treatment_kind", "effect_modifiers")


class PropensityPatchworkKriging(AnalysisMixin, BaseEstimator):
    """For whom does a treatment work, and how sure can one be?

    Cuts the rows into regions by propensity score, fits a Gaussian process in each, and stitches
    the effect together at the boundaries. ``X`` is a DataFrame, matched by column name, or an
    array, matched by position.

    Parameters
    ----------
    preset : "default" or "paper"
        The default adds a trend that all regions share, among other things. "paper" is the model
        of Ogawa and Sugasawa as published.
    family : "auto", "gaussian", "binary" or "nonnegative"
        The kind of outcome: any number, yes/no, or counts and amounts with many zeros. Effects
        are in the outcome's own units whichever it is.
    treatment_kind : "auto", "arms" or "dose"
        "auto" takes labels, and up to 10 numbers, as arms, and more numbers as a dose.
    control : label, dose or None
        What the other arms or doses are compared with, where that is not plain.
    effect_modifiers : list of columns or None
        The covariates on which the effect may depend. All of them are adjusted for.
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
    distributed : bool
        Share the regions among the processes of ``torch.distributed``. All of them call ``fit``
        with the same data.
    random_state : int or None
        Seeds a ``propensity`` classifier and its folds. All else is deterministic.
    verbose : bool or "auto"
        Progress bars. "auto" shows them in a terminal, on long work.

    Attributes
    ----------
    family_ : the family that was fitted
    arms_ : the treatment's labels, the control first, or None for a dose
    regions_ : each training row's region, from 0; in a chain, rising with the score
    partition_ : a table of the K − 1 cuts
    cuts_ : their propensity scores, and NaN for a cut on anything else
    pseudo_inputs_ : K − 1 tables of boundary points, in the units of ``X``
    hyperparameters_ : a DataFrame with a row for each region
    model_ : the fitted :class:`PatchworkGP`; in a mixture, its heaviest component
    posterior_ : a :class:`PatchworkGP` that answers with the whole mixture, as the estimator does
    """

    __metadata_request__fit: ClassVar = {"treatment": True, "sample_weight": True, "cluster": True}
    __metadata_request__predict: ClassVar = {"treatment": True}
    __metadata_request__score: ClassVar = {"treatment": True, "sample_weight": True}
    # The shape of one outcome, which EconML's policy interpreter reads.
    _d_y: ClassVar = ()
    _recipe = Recipe()

    def __init__(
        self,
        *,
        preset: str = "default",
        family: str = "auto",
        treatment_kind: str = "auto",
        control: Any = None,
        effect_modifiers: Any = None,
        partition: Any = "auto",
        n_regions: int | str = "auto",
        n_boundary_points: int | str = "auto",
        n_inducing_points: int | str = "auto",
        effect_kernel: "str | Kernel | None" = None,
        baseline_kernel: "str | Kernel | None" = None,
        optimizer: str | None = "lbfgs",
        grid: str = "lengthscale",
        max_iter: int | str = "auto",
        hyperparameters: Any = None,
        propensity: Any = None,
        standardize_outcome: bool | None = None,
        categorical: Any = None,
        treated: Any = None,
        device: str | torch.device | None = None,
        dtype: Any = None,
        memory_budget: float | str | None = None,
        distributed: bool = False,
        random_state: Any = 0,
        verbose: Verbosity = "auto",
    ) -> None:
        self.preset = preset
        self.family = family
        self.treatment_kind = treatment_kind
        self.control = control
        self.effect_modifiers = effect_modifiers
        self.partition = partition
        self.n_regions = n_regions
        self.n_boundary_points = n_boundary_points
        self.n_inducing_points = n_inducing_points
        self.effect_kernel = effect_kernel
        self.baseline_kernel = baseline_kernel
        self.optimizer = optimizer
        self.grid = grid
        self.max_iter = max_iter
        self.hyperparameters = hyperparameters
        self.propensity = propensity
        self.standardize_outcome = standardize_outcome
        self.categorical = categorical
        self.treated = treated
        self.device = device
        self.dtype = dtype
        self.memory_budget = memory_budget
        self.distributed = distributed
        self.random_state = random_state
        self.verbose = verbose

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
    ) -> Self:
        """Fit on covariates, outcomes and treatments.

        Give ``propensity_score`` if it is known, ``sample_weight`` if rows stand for unequal
        numbers of units, and each row's ``cluster`` if rows were sampled or assigned together.
        """
        beside = {
            "propensity_score": propensity_score,
            "sample_weight": sample_weight,
            "cluster": cluster,
        }
        reading = {name: getattr(self, name) for name in _READING}
        with (Group.join() if self.distributed in (True,) else Group()).together("fit"):
            options = self._options()
            _require_treatment(treatment, "fit(X, y, treatment=t)")
            return self._fit_sample(prepare(X, y, treatment, **beside, **reading), options)

    def _fit_sample(self, sample: Sample, options: Options | None = None) -> Self:
        self.state_ = fit_state(sample, options or self._options())
        self.__dict__.pop("feature_names_in_", None)
        warn_about_overlap(self.state_)
        return self

    def _options(self) -> Options:
        return Options.read(self.get_params(deep=False), self._recipe)

    def _state(self) -> FittedState:
        check_is_fitted(self, "state_")
        return self.state_

    def _design_matrix(self, X: Any) -> np.ndarray:
        return self._state().sample.encoder.transform(X).x

    def _question(self, X: Any, T0: Any, T1: Any) -> tuple[Design, list[Ends]]:
        """The rows, and the contrast that is asked for or else each of several arms'."""
        state, sample = self._state(), self.state_.sample
        design = sample.encoder.transform(X, sample.modifiers)
        if state.has_several_effects and T0 is None and T1 is None:
            return design, [view.ends for view in state.against_control]
        ends = read_ends(state, T0, T1, len(design.x))
        asked = [end for end, given in zip(ends, (T0, T1), strict=True) if given is not None]
        if design.whole:
            warn_about_doses(state, design.x, asked)
        else:
            warn_about_doses(state, sample.x, np.quantile(np.hstack(ends), [0, 1]))
        return design, [ends]

    def effect(self, X: Any, *, T0: Any = None, T1: Any = None) -> np.ndarray:
        """The expected effect of treatment for each row, (n,).

        With ``T0`` and ``T1``, as in EconML, the effect of going from the one to the other. Without
        them, several arms give a column for each against the control.
        """
        design, contrasts = self._question(X, T0, T1)
        return _columns([self.state_.effect_means(design.x, ends) for ends in contrasts])

    def const_marginal_effect(self, X: Any) -> np.ndarray:
        """:meth:`effect` as EconML's tools expect it, with a column for each arm."""
        return np.column_stack([self.effect(X)])

    def effect_interval(
        self, X: Any, alpha: float = 0.05, *, T0: Any = None, T1: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of each :meth:`effect`'s 1 − ``alpha`` credible interval."""
        state, quantile = self._state(), critical_value(alpha)
        if X is None:
            tables = [view.effect_table(None, alpha) for view in self._contrasts(T0, T1)]
        else:
            design, contrasts = self._question(X, T0, T1)
            moments = (state.effects(design.x, design.unseen, ends=ends) for ends in contrasts)
            tables = [pd.DataFrame(interval_columns(state, *each, quantile)) for each in moments]
        lower, upper = (
            _columns([own[end].to_numpy(copy=True) for own in tables]) for end in ("lower", "upper")
        )
        return lower, upper

    def _contrasts(self, T0: Any, T1: Any) -> list[Self]:
        if T0 is not None or T1 is not None:
            return [self.contrast(T0, T1)]
        return list(self._by_arm().values()) if self._state().has_several_effects else [self]

    def effect_table(
        self, X: Any = None, alpha: float = 0.05, *, T0: Any = None, T1: Any = None
    ) -> pd.DataFrame:
        """``effect``, ``std_error``, ``lower``, ``upper``, ``propensity`` and ``region`` by row.

        Several arms get the first four each, as in ``effect[label]``, then the :meth:`best_arm`.
        Without ``X``, of the training rows. After a distributed fit the processes share that
        work, so all of them must make the call.
        """
        model = self if T0 is None and T1 is None else self.contrast(T0, T1)
        group = model._state().resources.group if X is None else Group()
        with group.together("effect_table"):
            return effect_table(model.state_, X, alpha)

    def effect_distribution(self, X: Any) -> "MultivariateNormal":
        """The joint posterior of the effects, over a linear operator.

        A tensor ``X`` may have batch dimensions, and the result is differentiable in it.
        """
        read_ends(self._state(), None, None, 1)
        design, source = self._design_and_source(X, self.state_.sample.modifiers)
        return self.state_.effect_distribution(design.x, design.unseen, source)

    def model_inputs(self, X: Any, treatment: ArrayLike | None = None) -> torch.Tensor:
        """``X`` as ``model_`` and ``posterior_`` take it. Outcomes need a ``treatment`` too.

        A tensor ``X`` keeps its batch dimensions and its gradient.
        """
        design, source = self._design_and_source(X)
        arms = self.state_.sample.arms
        t = None if treatment is None else arms.encode(treatment, len(design.x))
        inputs = self.state_.model_inputs(design.x, t, source)
        return inputs if source is None else inputs.unflatten(0, source.shape[:-1])

    def _design_and_source(
        self, X: Any, enough: tuple[str, ...] | None = None
    ) -> tuple[Design, torch.Tensor | None]:
        source = X if isinstance(X, torch.Tensor) and X.ndim > 1 else None
        table = X if source is None else source.flatten(0, -2)
        return self._state().sample.encoder.transform(table, enough), source

    def predict(self, X: Any, *, treatment: ArrayLike | None = None) -> np.ndarray:
        """The expected outcome under ``treatment``: one value for all rows, or one for each."""
        x = self._design_matrix(X)
        _require_treatment(treatment, "predict(X, treatment=t), or effect(X) for effects")
        t = self.state_.sample.arms.encode(treatment, len(x))
        warn_about_doses(self.state_, x, [t])
        return self.state_.outcomes(x, t)

    def predict_interval(
        self, X: Any, *, treatment: ArrayLike | None = None, alpha: float = 0.05
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the 1 − ``alpha`` interval for the expected outcome, not for one outcome."""
        sample, quantile = self._state().sample, critical_value(alpha)
        design = sample.encoder.transform(X)
        _require_treatment(treatment, "predict_interval(X, treatment=t)")
        t = sample.arms.encode(treatment, len(design.x))
        warn_about_doses(self.state_, design.x, [t])
        return self.state_.outcome_interval(design.x, t, design.unseen, quantile)

    def propensity_score(self, X: Any) -> np.ndarray:
        """The modelled probability of treatment, (n,), or of each of several ``arms_``.

        For a dose, that of one nearer to the treated dose than to the control.
        """
        state, x = self._state(), self._design_matrix(X)
        return state.modelled_scores(x) if state.has_several_effects else state.propensity_score(x)

    def region(self, X: Any) -> np.ndarray:
        """Each row's region, (n,)."""
        return self._state().region(self._design_matrix(X))

    def to(self, device: str | torch.device) -> Self:
        """Move the fitted model, and any later fit, to ``device``."""
        resolved = resolve_device(device)
        if hasattr(self, "state_"):
            self.state_ = self.state_.to(resolved)
        return self.set_params(device=device)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which holds the training rows too."""
        from ppk_torch.storage import save_state

        save_state(self._state(), self.get_params(deep=False), path)

    @property
    def family_(self) -> str:
        return self._state().link.family

    @property
    def arms_(self) -> list[Any] | None:
        arms = self._state().sample.arms
        return list(arms.labels) if isinstance(arms, Arms) else None

    @property
    def regions_(self) -> np.ndarray:
        return self._state().regions.copy()

    @property
    def partition_(self) -> pd.DataFrame:
        return self._state().partition

    @property
    def cuts_(self) -> np.ndarray:
        return self._state().cuts

    @property
    def pseudo_inputs_(self) -> list[pd.DataFrame]:
        return self._state().pseudo_inputs

    @property
    def hyperparameters_(self) -> pd.DataFrame:
        return self._state().hyperparameters.copy()

    @property
    def model_(self) -> PatchworkGP:
        return self._state().heaviest_model

    @property
    def posterior_(self) -> PatchworkGP:
        return self._state().mixed_model

    @property
    def feature_names_in_(self) -> np.ndarray:
        # SHAP switches the check of names off by writing None here, on a copy.
        if "feature_names_in_" in self.__dict__:
            return self.__dict__["feature_names_in_"]
        return self._state().sample.encoder.given_names()

    @feature_names_in_.setter
    def feature_names_in_(self, names: np.ndarray) -> None:
        self.__dict__["feature_names_in_"] = names

    @property
    def n_features_in_(self) -> int:
        return len(self._state().sample.encoder.covariates)


def load(path: str | os.PathLike[str], device: str | torch.device | None = None) -> Any:
    """Read a model that ``save`` wrote, onto the CPU or ``device``. No code in the file is run.

    Returns a :class:`PropensityPatchworkKriging` or a :class:`PatchworkKriging`, as was saved.
    """
    from ppk_torch.storage import load_state

    state, parameters = load_state(path, device)
    model: Any
    if isinstance(state, FittedState):
        model = PropensityPatchworkKriging(**{**parameters, "device": device, "distributed": False})
    else:
        model = PatchworkKriging(**{**parameters, "device": device})
    model.state_ = state
    return model


def _columns(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.column_stack(parts)


def _require_treatment(treatment: Any, call: str) -> None:
    if treatment is None:
        raise InputError(
            f"No treatment was given. Call {call}. Inside a Pipeline or a search, turn on "
            "sklearn.set_config(enable_metadata_routing=True) so that it is passed along."
        )
