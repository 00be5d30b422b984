"""The scikit-learn regressor. It wires the steps together and holds no arithmetic."""

import os
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ppk_torch.data.conventions import check_matrix, check_target
from ppk_torch.data.encoder import Design
from ppk_torch.errors import InputError
from ppk_torch.fitted.parts import flatten_batch
from ppk_torch.fitted.regression import RegressionFit, noise_variance, regression_model
from ppk_torch.fitting.options import RegressionOptions, read_seed, warn_of_idle_options
from ppk_torch.fitting.regression.steps import fit_regression
from ppk_torch.gp.data_units import DataUnitsKernel
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.regions.cuts import check_count
from ppk_torch.runtime.device import resolve_device
from ppk_torch.runtime.guards import on_any_device
from ppk_torch.runtime.progress import Verbosity
from ppk_torch.storage.files import Saved, write_model
from ppk_torch.study.preparation import prepare_regression

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel


@on_any_device("model_inputs")
@dataclass(eq=False, repr=False)
class PatchworkKriging(RegressorMixin, BaseEstimator):
    """Gaussian process regression on more rows than an exact one can take (Park and Apley, 2018).

    Cuts the rows into a tree of regions, fits a Gaussian process in each, and stitches neighbours
    together. All regions share one kernel, and a trend that carries its long range. ``X`` is a
    DataFrame, matched by column name, or an array, matched by position.

    Parameters
    ----------
    kernel : str, gpytorch kernel or None
        "rbf", "matern12", "matern32", "matern52", or a kernel on the encoded, standardised
        covariates, for the standardised outcome. By default a Matérn-1/2 plus a Matérn-5/2.
    kernel_units : "standardized" or "data"
        With "data", a GPyTorch kernel is on the covariates and the outcome in their own units.
    family : "gaussian", "binary" or "nonnegative"
        The kind of outcome. The process is then on the mean, its log odds, or its logarithm.
    n_regions : int or "auto"
        Automatically, one for every 200 distinct rows. One region is an exact GP.
    n_boundary_points : int or "auto"
        For each side of a region. None of them leaves the regions unstitched.
    n_inducing_points : int or "auto"
        The size of the shared trend.
    optimizer : "lbfgs" or None
        None keeps the kernel and the noise as given.
    max_iter : int or "auto"
        The most L-BFGS steps.
    noise : float
        The noise's variance at the start, as a share of the outcome's.
    noise_by_region : bool or "auto"
        Whether each region has its own noise. "auto" decides by how well rows are then predicted.
    categorical : list of columns or None
        Numeric columns to read as categories.
    device, dtype
        "cpu" or "cuda", and "float64" or "float32". By default the first of each.
    memory_budget : bytes, text such as "2GB", or None
        For the regions' matrices; 1.5 GB by default.
    verbose : bool or "auto"
        Progress bars. "auto" shows them in a terminal, on long work.

    Attributes
    ----------
    kernel_ : the tuned kernel, in the units in which it was given, by default standardised ones
    noise_variance_ : its mean over the training rows, in the outcome's units
    partition_ : a table of the cuts
    regions_ : each training row's region, from 0
    n_iter_ : how often the tuning took the likelihood's gradient
    model_ : a copy of the fitted :class:`PatchworkGP`
    """

    kernel: "str | Kernel | None" = None
    _: KW_ONLY
    kernel_units: str = "standardized"
    family: str = "gaussian"
    n_regions: int | str = "auto"
    n_boundary_points: int | str = "auto"
    n_inducing_points: int | str = "auto"
    optimizer: str | None = "lbfgs"
    max_iter: int | str = "auto"
    noise: float = 0.1
    noise_by_region: bool | str = "auto"
    categorical: Any = None
    device: str | torch.device | None = None
    dtype: Any = None
    memory_budget: float | str | None = None
    verbose: Verbosity = "auto"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit on covariates and outcomes. Only the ratios of ``sample_weight`` matter."""
        options = RegressionOptions.read(parameters := self.get_params(deep=False))
        warn_of_idle_options(parameters)
        check_matrix(X, least_rows=2)
        rows = prepare_regression(X, check_target(y), sample_weight, categorical=self.categorical)
        self.fit_ = fit_regression(*rows, options)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², the share of the outcomes' variance that the predictions explain."""
        return super().score(X, y, sample_weight)

    def _fitted(self) -> RegressionFit:
        check_is_fitted(self, "fit_")
        return self.fit_

    def _design(self, X: Any) -> Design:
        encoder = self._fitted().sample.encoder
        check_matrix(X, fitted=(type(self).__name__, len(encoder.covariates)))
        return encoder.transform(X)

    def predict(
        self, X: Any, return_std: bool = False, return_cov: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The expected outcomes, and the deviations or the covariance of new ones, with noise."""
        if return_std and return_cov:
            raise InputError("Both return_std and return_cov are True. Ask for one of them.")
        design = self._design(X)
        if return_cov:
            return self.fit_.joint_forecasts(design.x, design.unseen)
        if return_std:
            return self.fit_.forecasts(design.x, design.unseen)
        return self.fit_.means(design.x)

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0, *, noise: bool = True
    ) -> np.ndarray:
        """(n, n_samples) joint draws of new outcomes, or without ``noise`` of their means."""
        design, n_draws = self._design(X), check_count("n_samples", n_samples, 1) or 1
        return self.fit_.draws(design.x, design.unseen, n_draws, read_seed(random_state), noise)

    def model_inputs(self, X: Any) -> torch.Tensor:
        """``X`` as ``model_`` takes it. A tensor keeps its batch dimensions and its gradient."""
        table, source = flatten_batch(X)
        return self._fitted().inputs(self._design(table).x, source)

    def region(self, X: Any) -> np.ndarray:
        """Each row's region, (n,)."""
        return self._fitted().region(self._design(X).x)

    def to(self, device: str | torch.device) -> Self:
        """Move the fitted model, and any later fit, to ``device``."""
        resolved = resolve_device(device)
        if hasattr(self, "fit_"):
            self.fit_ = self.fit_.to(resolved)
        return self.set_params(device=device)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which holds the training rows too."""
        write_model(Saved(self._fitted(), self.get_params(deep=False)), path)

    @property
    def model_(self) -> PatchworkGP:
        return regression_model(self._fitted())

    @property
    def kernel_(self) -> "Kernel":
        kernel = self.model_.covar_module.base_kernel.base_kernel
        return kernel.base_kernel if isinstance(kernel, DataUnitsKernel) else kernel

    @property
    def noise_variance_(self) -> float:
        return noise_variance(self._fitted())

    @property
    def partition_(self) -> pd.DataFrame:
        return self._fitted().partition

    @property
    def regions_(self) -> np.ndarray:
        return self._fitted().region(self.fit_.sample.x)

    @property
    def n_iter_(self) -> int:
        return self._fitted().n_steps

    @property
    def n_features_in_(self) -> int:
        return len(self._fitted().sample.encoder.covariates)

    @property
    def feature_names_in_(self) -> np.ndarray:
        return self._fitted().sample.encoder.given_names()
