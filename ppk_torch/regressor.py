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
from ppk_torch.fitted.regression import RegressionFit, regression_model
from ppk_torch.fitting.options import RegressionOptions
from ppk_torch.fitting.regression.steps import fit_regression
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.runtime.device import resolve_device
from ppk_torch.runtime.progress import Verbosity
from ppk_torch.storage.files import Saved, write_model
from ppk_torch.study.preparation import prepare_regression

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel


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
    kernel_ : the tuned kernel, in standardised units
    noise_variance_ : in the outcome's units
    partition_ : a table of the cuts
    regions_ : each training row's region, from 0
    n_iter_ : how often the tuning took the likelihood's gradient
    model_ : the fitted :class:`PatchworkGP`
    """

    kernel: "str | Kernel | None" = None
    _: KW_ONLY
    n_regions: int | str = "auto"
    n_boundary_points: int | str = "auto"
    n_inducing_points: int | str = "auto"
    optimizer: str | None = "lbfgs"
    max_iter: int | str = "auto"
    noise: float = 0.1
    categorical: Any = None
    device: str | torch.device | None = None
    dtype: Any = None
    memory_budget: float | str | None = None
    verbose: Verbosity = "auto"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Fit on covariates and outcomes."""
        options = RegressionOptions.read(self.get_params(deep=False))
        check_matrix(X, least_rows=2)
        sample = prepare_regression(X, check_target(y), categorical=self.categorical)
        self.fit_ = fit_regression(sample, options)
        return self

    def _fitted(self) -> RegressionFit:
        check_is_fitted(self, "fit_")
        return self.fit_

    def _design(self, X: Any) -> Design:
        encoder = self._fitted().sample.encoder
        check_matrix(X, fitted=(type(self).__name__, len(encoder.covariates)))
        return encoder.transform(X)

    def predict(
        self, X: Any, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The expected outcomes, and with ``return_std`` their deviations, noise included."""
        design = self._design(X)
        if not return_std:
            return self.fit_.means(design.x)
        return self.fit_.forecasts(design.x, design.unseen)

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
        return self.model_.covar_module.base_kernel.base_kernel

    @property
    def noise_variance_(self) -> float:
        return self._fitted().noise_variance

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
