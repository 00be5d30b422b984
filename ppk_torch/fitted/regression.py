"""A fitted regression, as one value. Questions take a design matrix."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from ppk_torch.data.warp import Warp
from ppk_torch.fitted.cuts import column_cuts, cut_table
from ppk_torch.fitted.fit import Moments
from ppk_torch.fitted.queries import condition, to_numpy
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.placement import Placement
from ppk_torch.regions.assignment import untied
from ppk_torch.regions.scores import RegionNumber
from ppk_torch.regions.tree import Tree
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.resources import Resources
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.posterior import Posterior
from ppk_torch.solver.rows import Rows
from ppk_torch.study.sample import RegressionSample


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """A regression, whose ``model`` takes warped covariates to (y − ``centre``) / ``unit``."""

    sample: RegressionSample
    warp: Warp
    tree: Tree
    model: PatchworkGP
    centre: float
    unit: float
    n_steps: int  # of the tuning
    resources: Resources

    def to(self, device: torch.device) -> "RegressionFit":
        return replace(self, model=copy.deepcopy(self.model).to(device))

    @property
    def noise_variance(self) -> float:
        return float(self.model.likelihood.noise.detach()[0]) * self.unit**2

    @property
    def partition(self) -> pd.DataFrame:
        encoder, tree = self.sample.encoder, self.tree
        values = column_cuts(tree.cuts, tree.axes, encoder, self.warp)
        return cut_table([encoder.names[j] for j in tree.axes], values)

    def region(self, x: np.ndarray) -> np.ndarray:
        return self.tree.of(untied(self.warp(x)))

    def _rows(self, x: np.ndarray, region: np.ndarray | None = None) -> Rows:
        covariates = self.model.train_targets.new_tensor(np.ascontiguousarray(self.warp(x)))
        region = self.region(x) if region is None else region
        load = covariates.new_ones(len(x))
        return Rows(covariates, torch.as_tensor(region, device=covariates.device), (load,))

    def means(self, x: np.ndarray, region: np.ndarray | None = None) -> np.ndarray:
        """The expected outcomes, as each row's own region has them, or the given ``region``."""
        means = regression_posterior(self).means([self._rows(x, region)])[:, 0]
        return self.centre + self.unit * to_numpy(means)

    def moments(self, x: np.ndarray, unseen: np.ndarray) -> Moments:
        """The means and noise-free variances of outcomes. An ``unseen`` level could do anything."""
        mean, variance = map(to_numpy, regression_posterior(self).moments(self._rows(x)))
        unknown = unseen * max(0.0, self.unit**2 - self.noise_variance)
        return self.centre + self.unit * mean, self.unit**2 * variance + unknown

    def forecasts(self, x: np.ndarray, unseen: np.ndarray) -> Moments:
        """The means and standard deviations of new outcomes."""
        mean, variance = self.moments(x, unseen)
        return mean, np.sqrt(variance + self.noise_variance)


@remembered
def regression_model(fit: RegressionFit) -> PatchworkGP:
    """A copy of the model for a user, whose changes to it leave the fit as it is."""
    model, width = copy.deepcopy(fit.model), fit.sample.x.shape[1]
    score = RegionNumber(fit.tree.axes, fit.tree.cuts, np.zeros(width), np.ones(width))
    model.covar_module.placement = Placement(score)
    return model


@remembered
def regression_posterior(fit: RegressionFit) -> Posterior:
    return condition(fit.model, fit.resources, Mixture.single)
