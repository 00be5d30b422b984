"""Everything that a fit found, frozen, and the questions that can be put to it.

Questions take a design matrix, and answers are numpy float64 in the outcome's own units.
"""

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.linalg import block_diag
from scipy.special import expit
from torch import Tensor

from ppk_torch.data import Sample
from ppk_torch.families import Link
from ppk_torch.gp.distribution import ExactNormal
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.presets.differentiable import tracked_inputs
from ppk_torch.presets.inputs import InputMap
from ppk_torch.presets.partitions import SCORES, cuts_of
from ppk_torch.presets.predictor import Predictor
from ppk_torch.regions.tree import cuts_between
from ppk_torch.runtime.group import Group
from ppk_torch.runtime.resources import Resources
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.posterior import Posterior

_SPREAD_ROWS = 200


@torch.no_grad()
def condition(model: PatchworkGP, resources: Resources, mix: Any) -> Posterior:
    inputs, described = model.train_inputs[0], model.covar_module.describe(frozen=True)
    data = described.observations(inputs, model.train_targets, model.likelihood.noise_at(inputs))
    return Posterior(described.prior, data, resources, mix)


@dataclass(frozen=True, eq=False)
class FittedState:
    """``model`` works on the ``link``'s standardised scale. ``mixture`` rescales its trend."""

    sample: Sample
    preset: str
    scores: np.ndarray  # (N,), the training rows' propensities for weighting
    input_map: InputMap
    model: PatchworkGP
    mixture: Mixture
    link: Link
    family_reason: str
    guess: np.ndarray | None  # (N, 2), the f and latent value about which the link was linear
    hyperparameters: pd.DataFrame
    notes: tuple[str, ...] = ()
    resources: Resources = field(default_factory=Resources)

    @cached_property
    def posterior(self) -> Posterior:
        """Made from the fields on first use, so that a copy or a file need not hold it."""
        alone = replace(self.resources, group=Group())
        return condition(self.model, alone, lambda gram: self.mixture)

    @cached_property
    def _predictor(self) -> Predictor:
        described = self.model.covar_module.describe(frozen=True)
        return Predictor(self.model, described, self.posterior, self.link)

    def holding(self, posterior: Posterior) -> "FittedState":
        """This state, spared the work of conditioning again."""
        self.__dict__["posterior"] = posterior
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def to(self, device: torch.device) -> "FittedState":
        model = copy.deepcopy(self.model).to(device)
        return replace(self, model=model, mixture=self.mixture.to(device))

    @cached_property
    def heaviest_model(self) -> PatchworkGP:
        """A copy of the model with the trend of the mixture's heaviest component."""
        model = copy.deepcopy(self.model)
        if self.preset == "default":
            kernel = model.covar_module.base_kernel
            buffers = [
                part.feature_scale for part in (kernel.effect_kernel, kernel.baseline_kernel)
            ]
            sizes = list(map(len, buffers))
            scales = self.mixture.scales[self.mixture.weights.argmax(), : sum(sizes)]
            for buffer, piece in zip(buffers, scales.split(sizes), strict=True):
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
        branches = self.input_map.regions.branches
        return branches.n_points if branches else self.model.covar_module.pseudo_inputs.shape[1]

    @property
    def partition(self) -> pd.DataFrame:
        return cuts_of(self.input_map, self.sample.encoder)

    @property
    def has_map(self) -> bool:
        return hasattr(self.model.covar_module.base_kernel, "effect_map")

    @property
    def tree_columns(self) -> list[str] | None:
        """What a tree was to be cut on, as the ``partition`` option names it. None for a chain."""
        if (branches := self.input_map.regions.branches) is None:
            return None
        names = (*self.sample.encoder.sources, *SCORES)
        return list(dict.fromkeys(names[j] for j in branches.axes.columns))

    @property
    def cuts(self) -> np.ndarray:
        return expit(self.input_map.regions.cuts)

    @cached_property
    def regions(self) -> np.ndarray:
        return self.region(self.sample.x)

    @cached_property
    def pseudo_inputs(self) -> list[pd.DataFrame]:
        kernel, width = self.model.covar_module, self.sample.x.shape[1]
        warped = to_numpy(kernel.pseudo_inputs[..., :width]).reshape(-1, width)
        table = self.sample.encoder.decode(self.input_map.warp.invert(warped))
        cuts = np.arange(self.n_regions - 1)
        if kernel.sides is None:
            owners = cuts.repeat(self.n_boundary_points)
        else:
            owners = cuts_between(kernel.sides.cpu().numpy(), self.n_regions)
        starts = owners.searchsorted(np.arange(self.n_regions)).tolist()
        return [table.iloc[a:b].reset_index(drop=True) for a, b in itertools.pairwise(starts)]

    def propensity_score(self, x: np.ndarray) -> np.ndarray:
        return expit(self.input_map.regions.score(self.input_map.warp(x)))

    def region(self, x: np.ndarray) -> np.ndarray:
        return self.input_map.regions.of(self.input_map.warp(x))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return self.model.train_targets.new_tensor(np.ascontiguousarray(values))

    def _inputs(
        self, x: np.ndarray, t: np.ndarray | None = None, source: Tensor | None = None
    ) -> Tensor:
        """Without ``t``, of untreated rows. Gradients reach the table ``source`` of ``x``."""
        inputs = self._tensor(self.input_map(x, np.zeros(len(x)) if t is None else t))
        if source is None or not source.requires_grad:
            return inputs
        return tracked_inputs(inputs, source, x, self.sample.encoder, self.input_map)

    def model_inputs(self, x: np.ndarray, t: np.ndarray | None, source: Tensor | None) -> Tensor:
        inputs = self._inputs(x, t, source)
        if t is None:
            return inputs[:, :-1]
        if self.link.plain:
            return inputs
        stretch = self._predictor.stretch(inputs)
        return torch.column_stack([inputs, torch.ones_like(stretch), stretch])

    def _asking(self, stitched: bool) -> Predictor:
        return self._predictor if stitched else self._predictor.unstitched()

    def effects(
        self, x: np.ndarray, unseen: np.ndarray | None = None, stitched: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances. Rows with an ``unseen`` level get a larger variance."""
        mean, variance = map(to_numpy, self._asking(stitched).effects(self._inputs(x)))
        return mean, variance + self._unseen_variance(unseen, self._predictor.effects)

    def _unseen_variance(
        self, unseen: np.ndarray | None, moments: Callable[[Tensor], tuple[Tensor, Tensor]]
    ) -> np.ndarray | float:
        """A new level could move a quantity as far as anything in the training rows does."""
        if unseen is None or not unseen.any():
            return 0.0
        rows = np.argsort(self.scores, kind="stable")[:: max(1, len(self.scores) // _SPREAD_ROWS)]
        mean, variance = map(to_numpy, moments(self._inputs(self.sample.x[rows])))
        return unseen * (mean.var() + variance.mean())

    def effect_means(self, x: np.ndarray) -> np.ndarray:
        return to_numpy(self._predictor.effect_means(self._inputs(x)))

    def effect_distribution(
        self, x: np.ndarray, unseen: np.ndarray, source: Tensor | None = None
    ) -> ExactNormal:
        """``source`` is the table as a tensor, (..., n, columns), if it came as one."""
        shape = torch.Size([len(x)]) if source is None else source.shape[:-1]
        found = self._predictor.effect_distribution(
            self._inputs(x, None, source).unflatten(0, shape)
        )
        if not unseen.any():
            return found
        extra = self._tensor(np.array(self._unseen_variance(unseen, self._predictor.effects)))
        return ExactNormal(found.mean, found.lazy_covariance_matrix.add_diagonal(extra.view(shape)))

    @cached_property
    def training_effects(self) -> tuple[np.ndarray, np.ndarray]:
        return self.effects(self.sample.x)

    def share_training_effects(self) -> None:
        """Fill ``training_effects`` with each process doing its own regions. All must call it."""
        if "training_effects" not in self.__dict__:
            moments = self._predictor.effects(self._inputs(self.sample.x), shared=True)
            self.__dict__["training_effects"] = tuple(map(to_numpy, moments))

    def outcomes(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return to_numpy(self._predictor.outcomes(self._inputs(x, t)))

    def outcome_interval(
        self, x: np.ndarray, t: np.ndarray, unseen: np.ndarray, quantile: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Taken on the link's scale, so that both ends are outcomes that can occur."""
        mean, variance = map(to_numpy, self._predictor.latents(self._inputs(x, t)))
        reach = quantile * np.sqrt(
            variance + self._unseen_variance(unseen, self._predictor.latents)
        )
        lower, upper = self.link.mean(
            torch.from_numpy(np.stack([mean - reach, mean + reach]))
        ).numpy()
        return lower, upper

    def weighted_effects(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The joint posterior of the sums of effects with ``weights`` (n, q)."""
        mean, covariance = self._predictor.weighted_sums(
            self._inputs(x), self._tensor(weights), True
        )
        return to_numpy(mean), to_numpy(covariance)

    def weighted_outcomes(
        self, x: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Likewise of 2q sums of outcomes: those without treatment, then those with it."""
        inputs = torch.cat([self._inputs(x, np.full(len(x), arm)) for arm in (0.0, 1.0)])
        both = self._tensor(block_diag(weights, weights))
        mean, covariance = self._predictor.weighted_sums(inputs, both, False)
        return to_numpy(mean), to_numpy(covariance)

    @cached_property
    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each training row's control outcome and effect, predicted without that row."""
        sample = self.sample
        inputs = self._tensor(self.input_map(sample.x, sample.t, self.scores))
        guess = np.zeros((len(inputs), 2)) if self.guess is None else self.guess
        given = (
            inputs.new_tensor(part, dtype=torch.float64) for part in (sample.y, sample.t, guess)
        )
        control, effect = self._predictor.leave_one_out(inputs, *given)
        return to_numpy(control), to_numpy(effect)

    def jumps(self, n_points: int = 20, stitched: bool = True) -> np.ndarray:
        """The effect below each boundary minus that above, at fresh points.

        (K − 1, n_points) in a chain, and (P, 1) in a tree.
        """
        if self.n_regions == 1:
            return np.empty((0, n_points))
        regions, continuous = self.input_map.regions, self.sample.encoder.continuous
        warped = self.input_map.warp(self.sample.x)
        if regions.branches is None:
            points = regions.boundary_points(
                warped, continuous, n_points, spread=True, skip=self.n_boundary_points
            ).reshape(-1, warped.shape[1])
            sides = np.repeat(np.arange(self.n_regions - 1), n_points)[:, None] + np.arange(2)
        else:
            (points, sides), n_points = regions.seams(warped, continuous, fresh=True), 1
        logit = regions.score(points)
        inputs = np.tile(self.input_map.of_warped(points, logit, 0 * logit, None), (2, 1))
        inputs[:, -2] = sides.T.ravel()
        means = to_numpy(self._asking(stitched).effect_means(self._tensor(inputs)))
        lower, upper = means.reshape(2, -1, n_points)
        return lower - upper


def to_numpy(values: Tensor) -> np.ndarray:
    return values.detach().to("cpu", torch.float64).numpy()
