"""Everything that a fit found, frozen, and the questions that can be put to it.

Questions take a design matrix, and answers are numpy float64 in the outcome's own units.
"""

import copy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from torch import Tensor

from ppk_torch.data import Sample
from ppk_torch.gp.description import Description
from ppk_torch.gp.distribution import ExactNormal, distribution_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.presets.differentiable import tracked_inputs
from ppk_torch.presets.inputs import InputMap
from ppk_torch.runtime.group import Group
from ppk_torch.runtime.resources import Resources
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.posterior import Posterior
from ppk_torch.solver.rows import Rows

_SPREAD_ROWS = 200


@torch.no_grad()
def condition(model: PatchworkGP, resources: Resources, mix: Any) -> Posterior:
    inputs, described = model.train_inputs[0], model.covar_module.describe(frozen=True)
    data = described.observations(inputs, model.train_targets, model.likelihood.noise_at(inputs))
    return Posterior(described.prior, data, resources, mix)


@dataclass(frozen=True, eq=False)
class FittedState:
    """``model`` works on (y − outcome_centre) / outcome_unit. ``mixture`` rescales its trend."""

    sample: Sample
    preset: str
    scores: np.ndarray  # (N,), the training rows' propensities for weighting
    input_map: InputMap
    model: PatchworkGP
    mixture: Mixture
    outcome_centre: float
    outcome_unit: float
    hyperparameters: pd.DataFrame
    notes: tuple[str, ...] = ()
    resources: Resources = field(default_factory=Resources)

    @cached_property
    def posterior(self) -> Posterior:
        """Made from the fields on first use, so that a copy or a file need not hold it."""
        alone = replace(self.resources, group=Group())
        return condition(self.model, alone, lambda gram: self.mixture)

    @cached_property
    def _described(self) -> Description:
        return self.model.covar_module.describe(frozen=True)

    def holding(self, posterior: Posterior) -> "FittedState":
        """This state, spared the work of conditioning again."""
        self.__dict__["posterior"] = posterior
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def to(self, device: torch.device) -> "FittedState":
        mixture = Mixture(self.mixture.weights.to(device), self.mixture.scales.to(device))
        return replace(self, model=copy.deepcopy(self.model).to(device), mixture=mixture)

    @cached_property
    def heaviest_model(self) -> PatchworkGP:
        """A copy of the model with the trend of the mixture's heaviest component."""
        model = copy.deepcopy(self.model)
        if self.preset == "default":
            kernel = model.covar_module.base_kernel
            buffers = [
                part.feature_scale for part in (kernel.effect_kernel, kernel.baseline_kernel)
            ]
            scales = self.mixture.scales[self.mixture.weights.argmax()]
            for buffer, piece in zip(buffers, scales.split(list(map(len, buffers))), strict=True):
                buffer.mul_(piece)
        return model

    @cached_property
    def mixed_model(self) -> PatchworkGP:
        """A copy of the model that answers with the whole mixture."""
        model = copy.deepcopy(self.model)
        model._mixture = self.mixture
        return model

    @property
    def n_regions(self) -> int:
        return len(self.input_map.regions.cuts) + 1

    @property
    def n_boundary_points(self) -> int:
        return self.model.covar_module.pseudo_inputs.shape[1]

    @property
    def cuts(self) -> np.ndarray:
        return expit(self.input_map.regions.cuts)

    @cached_property
    def regions(self) -> np.ndarray:
        return self.region(self.sample.x)

    @cached_property
    def pseudo_inputs(self) -> list[pd.DataFrame]:
        width, n_points = self.sample.x.shape[1], self.n_boundary_points
        warped = _to_numpy(self.model.covar_module.pseudo_inputs[..., :width]).reshape(-1, width)
        table = self.sample.encoder.decode(self.input_map.warp.invert(warped))
        starts = n_points * np.arange(self.n_regions - 1)
        return [table.iloc[start : start + n_points].reset_index(drop=True) for start in starts]

    def propensity_score(self, x: np.ndarray) -> np.ndarray:
        return expit(self.input_map.regions.score(self.input_map.warp(x)))

    def region(self, x: np.ndarray) -> np.ndarray:
        return self.input_map.regions.of(self.input_map.warp(x))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return self.model.train_targets.new_tensor(np.ascontiguousarray(values))

    def inputs(self, x: np.ndarray, t: np.ndarray | None, source: Tensor | None = None) -> Tensor:
        """The model's input tensor, with a gradient to the table ``source`` that gave ``x``."""
        inputs = self._tensor(self.input_map(x, t))
        if source is None or not source.requires_grad:
            return inputs
        return tracked_inputs(inputs, source, x, self.sample.encoder, self.input_map)

    def _effect_rows(self, x: np.ndarray) -> Rows:
        return self._described.effects(self.inputs(x, None))

    def _in_units(self, mean: Tensor, variance: Tensor) -> tuple[np.ndarray, np.ndarray]:
        return _to_numpy(mean) * self.outcome_unit, _to_numpy(variance) * self.outcome_unit**2

    def _posterior(self, stitched: bool) -> Posterior:
        return self.posterior if stitched else self.posterior.unstitched()

    def effects(
        self, x: np.ndarray, unseen: np.ndarray | None = None, stitched: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances. Rows with an ``unseen`` level get a larger variance."""
        moments = self._posterior(stitched).moments(self._effect_rows(x))
        mean, variance = self._in_units(*moments)
        return mean, variance + self._unseen_variance(unseen)

    def _unseen_variance(self, unseen: np.ndarray | None) -> np.ndarray | float:
        """A new level could move the effect as far as anything in the training rows does."""
        if unseen is None or not unseen.any():
            return 0.0
        rows = np.argsort(self.scores, kind="stable")[:: max(1, len(self.scores) // _SPREAD_ROWS)]
        mean, variance = self.effects(self.sample.x[rows])
        return unseen * (mean.var() + variance.mean())

    def effect_means(self, x: np.ndarray) -> np.ndarray:
        means = self.posterior.means([self._effect_rows(x)])[:, 0]
        return _to_numpy(means) * self.outcome_unit

    def effect_distribution(
        self, x: np.ndarray, unseen: np.ndarray, source: Tensor | None = None
    ) -> ExactNormal:
        """``source`` is the table as a tensor, (..., n, columns), if it came as one."""
        shape = torch.Size([len(x)]) if source is None else source.shape[:-1]
        inputs = self.inputs(x, None, source)
        rows = self._described.effects(inputs)
        found = distribution_of(self.posterior, rows, inputs.unflatten(0, shape))
        covariance = found.lazy_covariance_matrix.mul(self.outcome_unit**2)
        if unseen.any():
            extra = self._tensor(np.array(self._unseen_variance(unseen)))
            covariance = covariance.add_diagonal(extra.view(shape))
        return ExactNormal(found.mean * self.outcome_unit, covariance)

    @cached_property
    def training_effects(self) -> tuple[np.ndarray, np.ndarray]:
        return self.effects(self.sample.x)

    def share_training_effects(self) -> None:
        """Fill ``training_effects`` with each process doing its own regions. All must call it."""
        if "training_effects" not in self.__dict__:
            moments = self.posterior.moments(self._effect_rows(self.sample.x), shared=True)
            self.__dict__["training_effects"] = self._in_units(*moments)

    def outcomes(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        means = self.posterior.means([self._described.outcomes(self.inputs(x, t))])[:, 0]
        return _to_numpy(means) * self.outcome_unit + self.outcome_centre

    def weighted_effects(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The joint posterior of the sums of effects with ``weights`` (n, q)."""
        sums = self.posterior.weighted_sums(self._effect_rows(x), self._tensor(weights))
        return self._in_units(*sums)

    @cached_property
    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each training row's control outcome and effect, predicted without that row.

        Taking out an observation y of m with noise σ² moves the mean of any g by
        −Cov(g, m) (y − E m) / (σ² − Var m), in posterior moments.
        """
        sample = self.sample
        inputs = self._tensor(self.input_map(sample.x, sample.t, self.scores))
        queries = self._described.outcomes(inputs), self._described.effects(inputs)
        means, covariances = map(_to_numpy, self.posterior.joint_moments(queries))
        (outcome, effect), (variance, covariance) = means.T, covariances[:, 0].T
        noise = _to_numpy(self.model.likelihood.noise_at(inputs))
        residual = (sample.y - self.outcome_centre) / self.outcome_unit - outcome
        # One Gaussian has Var m < σ². The spread between a mixture's components can exceed it.
        room = (
            noise - variance
            if len(self.mixture.weights) == 1
            else np.maximum(noise - variance, noise / 20)
        )
        pull = residual / np.maximum(room, noise * 1e-9)
        outcome, effect = outcome - variance * pull, effect - covariance * pull
        control = (outcome - sample.t * effect) * self.outcome_unit + self.outcome_centre
        return control, effect * self.outcome_unit

    def jumps(self, n_points: int = 20, stitched: bool = True) -> np.ndarray:
        """(K − 1, n_points): the effect below each boundary minus that above, at fresh points."""
        if self.n_regions == 1:
            return np.empty((0, n_points))
        warped, continuous = self.input_map.warp(self.sample.x), self.sample.encoder.continuous
        points = self.input_map.regions.boundary_points(
            warped, continuous, n_points, spread=True, skip=self.n_boundary_points
        )
        covariates = self.input_map.lift(points).reshape(points[..., 0].size, -1)
        below = np.repeat(np.arange(self.n_regions - 1), n_points)
        sides = np.vstack([np.column_stack([covariates, below + side]) for side in (0, 1)])
        rows = self._described.effects(self._tensor(sides))
        means = _to_numpy(self._posterior(stitched).means([rows]))
        lower, upper = means.reshape(2, -1, n_points) * self.outcome_unit
        return lower - upper


def _to_numpy(values: Tensor) -> np.ndarray:
    return values.detach().to("cpu", torch.float64).numpy()
