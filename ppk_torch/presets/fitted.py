"""Everything that a fit found, frozen, and what it says of its own regions."""

import copy
import itertools
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from torch import Tensor

from ppk_torch.data import Sample
from ppk_torch.errors import InputError
from ppk_torch.families import Link
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.presets.held_out import Origins
from ppk_torch.presets.inputs import InputMap
from ppk_torch.presets.partitions import SCORES, cuts_of
from ppk_torch.regions.tree import cuts_between
from ppk_torch.runtime.resources import Resources
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.posterior import Posterior
from ppk_torch.solver.sharded import ShardedPosterior


@torch.no_grad()
def condition(model: PatchworkGP, resources: Resources, mix: Any) -> Posterior:
    inputs, described = (
        model.train_inputs[0],
        model.covar_module.describe(frozen=True, shards=resources.shards),
    )
    data = described.observations(inputs, model.train_targets, model.likelihood.noise_at(inputs))
    if resources.shards.alone:
        return Posterior(described.prior, data, resources, mix)
    return ShardedPosterior(described.prior, data, resources, mix, len(model.covar_module.cuts) + 1)


@dataclass(frozen=True, eq=False)
class Fitted:
    """``model`` works on the ``link``'s standardised scale. ``mixture`` rescales its trend.

    In a sharded fit the arrays are of this process's own rows, and ``model`` has the rows and the
    boundary points of its share of the regions.
    """

    sample: Sample
    preset: str
    scores: np.ndarray  # the training rows' propensities for weighting, (N,) or (N, arms)
    input_map: InputMap
    model: PatchworkGP
    mixture: Mixture
    link: Link
    family_reason: str
    guess: np.ndarray | None  # (N, 2), the f and latent value about which the link was linear
    hyperparameters: pd.DataFrame  # without the regions that repeat the one before
    notes: tuple[str, ...] = ()
    resources: Resources = field(default_factory=Resources)
    origins: Origins | None = None
    lower_is_better: bool = False

    @property
    def sign(self) -> float:
        """An effect times this is a benefit."""
        return -1.0 if self.lower_is_better else 1.0

    @cached_property
    def posterior(self) -> Posterior:
        """Made from the fields on first use, so that a copy or a file need not hold it."""
        return condition(self.model, self._resources_later, lambda gram: self.mixture)

    @property
    def _resources_later(self) -> Resources:
        """A process that has every row needs the others no more."""
        return self.resources if self.is_sharded else self.resources.alone()

    @property
    def is_sharded(self) -> bool:
        return not self.resources.shards.alone

    def require_whole(self, what: str) -> None:
        if self.is_sharded:
            raise InputError(
                f"{what} needs the whole model in one process, and this one is sharded. Save it, "
                "and open it with ppk_torch.load(path) where there is room."
            )

    def holding(self, posterior: Posterior) -> Self:
        """This state, spared the work of conditioning again."""
        self.__dict__["posterior"] = posterior
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A copy may be opened where the other processes are not."""
        found = {item.name: getattr(self, item.name) for item in fields(self)}
        return found | {"resources": self._resources_later}

    def to(self, device: torch.device) -> Self:
        model = copy.deepcopy(self.model).to(device)
        return replace(self, model=model, mixture=self.mixture.to(device))

    @cached_property
    def heaviest_model(self) -> PatchworkGP:
        """A copy of the model with the trend of the mixture's heaviest component."""
        self.require_whole("model_")
        model = copy.deepcopy(self.model)
        if self.preset == "default":
            kernel = model.covar_module.base_kernel
            trends = (kernel.effect_kernel, kernel.baseline_kernel, *kernel.further)
            buffers = [trend.feature_scale for trend in trends]
            sizes = list(map(len, buffers))
            scales = self.mixture.scales[self.mixture.weights.argmax(), : sum(sizes)]
            for buffer, piece in zip(buffers, scales.split(sizes), strict=True):
                buffer.mul_(piece)
        return model

    @cached_property
    def mixed_model(self) -> PatchworkGP:
        """A copy of the model that answers with the whole mixture."""
        self.require_whole("posterior_")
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
        return getattr(self.model.covar_module.base_kernel, "effect_map", None) is not None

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
        self.require_whole("pseudo_inputs_")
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

    def region(self, x: np.ndarray) -> np.ndarray:
        return self.input_map.regions.of(self.input_map.warp(x))


def to_numpy(values: Tensor) -> np.ndarray:
    return values.detach().to("cpu", torch.float64).numpy()
