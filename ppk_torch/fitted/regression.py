"""A fitted regression, as one value. Questions take a design matrix."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ppk_torch.data.warp import Warp
from ppk_torch.families.link import Link
from ppk_torch.fitted.cuts import column_cuts, cut_table
from ppk_torch.fitted.differentiable import tracked_covariates
from ppk_torch.fitted.fit import Moments
from ppk_torch.fitted.queries import condition
from ppk_torch.gp.columns import with_columns
from ppk_torch.gp.distribution import ExactNormal, distribution_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.placement import Placement
from ppk_torch.regions.assignment import untied
from ppk_torch.regions.scores import RegionNumber
from ppk_torch.regions.tree import Tree
from ppk_torch.runtime.autograd import to_numpy
from ppk_torch.runtime.device import seeded
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.resources import Resources
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.posterior import Posterior
from ppk_torch.solver.rows import Rows
from ppk_torch.study.sample import RegressionSample


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """A regression, whose ``model`` takes warped covariates to the ``link``'s latent value."""

    sample: RegressionSample
    warp: Warp
    tree: Tree
    model: PatchworkGP
    link: Link
    n_steps: int  # of the tuning
    resources: Resources

    def to(self, device: torch.device) -> "RegressionFit":
        return replace(self, model=copy.deepcopy(self.model).to(device))

    @property
    def partition(self) -> pd.DataFrame:
        encoder, tree = self.sample.encoder, self.tree
        values = column_cuts(tree.cuts, tree.axes, encoder, self.warp)
        return cut_table([encoder.names[j] for j in tree.axes], values)

    def region(self, x: np.ndarray) -> np.ndarray:
        return self.tree.of(untied(self.warp(x)))

    def inputs(self, x: np.ndarray, source: Tensor | None = None) -> Tensor:
        """The model's inputs, in the shape and with the gradient of the table ``source``."""
        inputs = with_columns(self.warp(x), x.shape[1], score=self.region(x))
        found = self.model.train_targets.new_tensor(inputs)
        if source is None:
            return found
        moving = tracked_covariates(source, x, self.sample.encoder, self.warp, found.device)
        moving = with_columns(moving, x.shape[1], score=moving.new_zeros(len(x)))
        return (found + (moving - moving.detach()).to(found)).unflatten(0, source.shape[:-1])

    def _rows(self, x: np.ndarray, region: np.ndarray | None = None) -> Rows:
        covariates = self.model.train_targets.new_tensor(np.ascontiguousarray(self.warp(x)))
        region = self.region(x) if region is None else region
        load = covariates.new_ones(len(x))
        return Rows(covariates, torch.as_tensor(region, device=covariates.device), (load,))

    def _latent(self, x: np.ndarray) -> ExactNormal:
        rows = self._rows(x)
        return distribution_of(regression_posterior(self), rows, rows.covariates)

    def means(self, x: np.ndarray, region: np.ndarray | None = None) -> np.ndarray:
        """The expected outcomes, as each row's own region has them, or the given ``region``."""
        latent = regression_posterior(self).means([self._rows(x, region)])[:, 0]
        return to_numpy(self.link.mean(latent.double()))

    def noise(self, x: np.ndarray, means: Tensor) -> np.ndarray:
        """The variances of outcomes at ``x`` about these ``means`` (..., n)."""
        if not self.link.family.is_linear:
            return to_numpy(self.link.variance(means))
        return np.broadcast_to(self.regional_noise(x), means.shape)

    def regional_noise(self, x: np.ndarray) -> np.ndarray:
        """The variances of Gaussian outcomes at ``x``."""
        return (to_numpy(self.model.likelihood.noise) * self.link.unit**2)[self.region(x)]

    def _spread(self, x: np.ndarray, latent: ExactNormal) -> tuple[np.ndarray, ...]:
        """The expected outcomes, their deviations, and the noise, from a deviation to each side."""
        centre, deviation = latent.mean.double(), latent.stddev.double()
        sides = self.link.mean(torch.stack([centre - deviation, centre + deviation]))
        spread = (sides[1] - sides[0]) / 2
        return to_numpy(self.link.mean(centre)), to_numpy(spread), self.noise(x, sides).mean(0)

    def _unknown(self, unseen: np.ndarray) -> np.ndarray:
        """The variance that a level adds if no training row had it: it could do anything."""
        if not unseen.any():
            return np.zeros(len(unseen))
        return unseen * max(0.0, self.sample.y.var() - noise_variance(self))

    def moments(self, x: np.ndarray, unseen: np.ndarray) -> Moments:
        """The means and noise-free variances of outcomes."""
        mean, spread, _ = self._spread(x, self._latent(x))
        return mean, spread**2 + self._unknown(unseen)

    def forecasts(self, x: np.ndarray, unseen: np.ndarray) -> Moments:
        """The means and standard deviations of new outcomes."""
        mean, spread, noise = self._spread(x, self._latent(x))
        return mean, np.sqrt(spread**2 + self._unknown(unseen) + noise)

    def joint_forecasts(self, x: np.ndarray, unseen: np.ndarray) -> Moments:
        """The means and the covariance of new outcomes."""
        latent = self._latent(x)
        mean, spread, noise = self._spread(x, latent)
        slopes = spread / to_numpy(latent.stddev).clip(1e-300)
        covariance = slopes[:, None] * to_numpy(latent.covariance_matrix) * slopes
        return mean, covariance + np.diag(self._unknown(unseen) + noise)

    def draws(
        self, x: np.ndarray, unseen: np.ndarray, n_draws: int, seed: int, noisy: bool
    ) -> np.ndarray:
        """(n, n_draws) joint draws of the expected outcomes, or if ``noisy`` of new outcomes."""
        latent, generator = self._latent(x), np.random.default_rng(seed)
        with seeded(seed, latent.mean.device):
            drawn = latent.sample(torch.Size([n_draws])).double().cpu()
        unknown = np.sqrt(self._unknown(unseen)) / (self.link.unit * self.link.central_slope)
        means = self.link.mean(drawn + drawn.new_tensor(generator.normal(0, unknown, drawn.shape)))
        if not noisy:
            return to_numpy(means).T
        return self.link.family.draw(to_numpy(means), self.noise(x, means), generator).T


@remembered
def noise_variance(fit: RegressionFit) -> float:
    """The mean over the training rows."""
    x = fit.sample.x
    if fit.link.family.is_linear:
        return float(fit.regional_noise(x).mean())
    return float(fit.noise(x, torch.from_numpy(fit.means(x))).mean())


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
