"""The scikit-learn estimator. It wires the steps together and holds no arithmetic."""

import os
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted

from ppk_torch.analysis import AnalysisMixin, warn_about_overlap
from ppk_torch.analysis.rows_mixin import RowsMixin, require_treatment
from ppk_torch.data import Arms, Sample, prepare
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.presets.agreement import require_same_options
from ppk_torch.presets.fit import fit_state
from ppk_torch.presets.hyperparameters import for_every_region
from ppk_torch.presets.options import Options, check_choice
from ppk_torch.presets.recipe import Recipe
from ppk_torch.presets.state import FittedState
from ppk_torch.regressor import PatchworkKriging, Portable
from ppk_torch.runtime.group import Group
from ppk_torch.runtime.progress import Verbosity

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel

_READING = ("categorical", "treated", "control", "treatment_kind", "effect_modifiers")


class PropensityPatchworkKriging(RowsMixin, AnalysisMixin, Portable):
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
    lower_is_better : bool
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
        lower_is_better: bool = False,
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
        distributed: bool | str = False,
        random_state: Any = 0,
        verbose: Verbosity = "auto",
    ) -> None:
        self.preset = preset
        self.family = family
        self.treatment_kind = treatment_kind
        self.control = control
        self.effect_modifiers = effect_modifiers
        self.lower_is_better = lower_is_better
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
        with (Group.join() if self.distributed in (True, "shards") else Group()).together("fit"):
            options = self._options()
            require_treatment(treatment, "fit(X, y, treatment=t)")
            require_same_options(options, reading | {k: v is None for k, v in beside.items()})
            sample = prepare(X, y, treatment, **beside, **reading, shards=options.resources.shards)
            return self._fit_sample(sample, options)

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
        return for_every_region(self._state().hyperparameters, self.state_.n_regions)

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


def load(
    path: str | os.PathLike[str],
    device: str | torch.device | None = None,
    *,
    distributed: bool | str = False,
) -> Any:
    """Read a model that ``save`` wrote, onto the CPU or ``device``. No code in the file is run.

    Returns a :class:`PropensityPatchworkKriging` or a :class:`PatchworkKriging`, as was saved.
    With ``distributed="shards"`` every rank makes the call, and a model that was saved in parts is
    divided among them. Otherwise each process gets the whole.
    """
    from ppk_torch.storage import load_state

    check_choice("distributed", distributed, (False, "shards"))
    with (group := Group.join() if distributed else Group()).together("load"):
        state, parameters = load_state(path, device, group)
    model: Any
    if isinstance(state, FittedState):
        model = PropensityPatchworkKriging(
            **{**parameters, "device": device, "distributed": state.is_sharded and "shards"}
        )
    else:
        model = PatchworkKriging(**{**parameters, "device": device})
    model.state_ = state
    return model
