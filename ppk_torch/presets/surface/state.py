"""A fitted regression, frozen. Questions take a design matrix."""

import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from ppk_torch.data.sample import RegressionSample
from ppk_torch.data.warp import Warp
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.presets.fitted import condition, to_numpy
from ppk_torch.presets.partitions import column_cuts, cut_table
from ppk_torch.regions.assignment import untied
from ppk_torch.regions.seams import place_seams
from ppk_torch.regions.tree import Tree
from ppk_torch.runtime.resources import Resources
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.posterior import Posterior
from ppk_torch.solver.rows import Rows


@dataclass(frozen=True, eq=False)
class Surface:
    """``model`` works on the warped covariates, and on (y − ``centre``) / ``unit``."""

    sample: RegressionSample
    warp: Warp
    tree: Tree
    model: PatchworkGP
    centre: float
    unit: float
    n_steps: int  # of the tuning
    resources: Resources

    @cached_property
    def posterior(self) -> Posterior:
        """Made from the fields on first use, so that a copy or a file need not hold it."""
        return condition(self.model, self.resources, Mixture.single)

    def conditioned(self) -> "Surface":
        _ = self.posterior
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def to(self, device: torch.device) -> "Surface":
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
        """As each row's own region has them, or the given ``region``."""
        means = self.posterior.means([self._rows(x, region)])[:, 0]
        return self.centre + self.unit * to_numpy(means)

    def moments(self, x: np.ndarray, unseen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances, without the noise. An ``unseen`` level could do anything."""
        mean, variance = map(to_numpy, self.posterior.moments(self._rows(x)))
        unknown = unseen * max(0.0, self.unit**2 - self.noise_variance)
        return self.centre + self.unit * mean, self.unit**2 * variance + unknown

    def forecasts(self, x: np.ndarray, unseen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and standard deviations of new outcomes."""
        mean, variance = self.moments(x, unseen)
        return mean, np.sqrt(variance + self.noise_variance)

    def jumps(self) -> np.ndarray:
        """The prediction on one side of a boundary minus that on the other, at fresh points."""
        x, continuous = self.warp(self.sample.x), self.sample.encoder.continuous
        points, sides = place_seams(self.tree, x, untied, continuous, None, fresh=True)
        lower, upper = (self.means(self.warp.invert(points), side) for side in sides.T.copy())
        return lower - upper
