"""A propensity score with a short-range part, which is a stitched Gaussian process on a tree."""

from dataclasses import dataclass

import numpy as np
import torch

from ppk_torch.gp.model import PatchworkGP
from ppk_torch.regions.assignment import untied
from ppk_torch.regions.tree import Tree
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import ALONE
from ppk_torch.solver.posterior import Posterior
from ppk_torch.solver.rows import Rows
from ppk_torch.treatments.protocol import Score


@dataclass(frozen=True, eq=False)
class LocalScore:
    """logit e(x) = smooth(x) + g(x[columns]), where g is the ``model``'s posterior mean.

    Like every model of the treatment it stays on the CPU in float64, whole in each process.
    """

    smooth: Score
    columns: tuple[int, ...]
    tree: Tree  # on the columns
    model: PatchworkGP

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not len(x):
            return np.empty(0)
        covariates = self.model.train_targets.new_tensor(x[:, self.columns])
        region = torch.as_tensor(self.tree.of(untied(x)[:, self.columns]), device="cpu")
        rows = Rows(covariates, region, (covariates.new_ones(len(x)),))
        return self.smooth(x) + _posterior(self).means([rows])[:, 0].numpy()

    def held_out(self) -> np.ndarray:
        """g at each of the model's rows, as it would be predicted without that row.

        With the row's target z, noise σ² and posterior moments m and v, it is
        z − (z − m) σ² / (σ² − v).
        """
        inputs, targets = self.model.train_inputs[0], self.model.train_targets
        noise = self.model.likelihood.noise_at(inputs).detach()
        described = self.model.covar_module.describe(stitched=False, frozen=True, shards=ALONE)
        mean, variance = _posterior(self).moments(described.outcomes(inputs))
        return (targets - (targets - mean) * noise / (noise - variance)).numpy()


@remembered
@torch.no_grad()
def _posterior(score: LocalScore) -> Posterior:
    model, inputs = score.model, score.model.train_inputs[0]
    described = model.covar_module.describe(frozen=True, shards=ALONE)
    data = described.observations(inputs, model.train_targets, model.likelihood.noise_at(inputs))
    return Posterior(described.prior, data, Resources())
