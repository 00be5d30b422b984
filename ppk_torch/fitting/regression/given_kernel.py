"""Regions for a kernel whose hyperparameters another library tunes, on plain tensors.

The steps are the regressor's: tune on small patches that share a trend, then cut a tree in the
tuned metric and stitch it. The kernel alone says what the prior is, and one region is exactly that.
"""

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import Mean
from torch import Tensor

from ppk_torch.fitting.inducing import inducing_points
from ppk_torch.fitting.patches import PATCH_ROWS, patches, reaches
from ppk_torch.fitting.regression.steps import MOST_INDUCING, MOST_PATCHES, TUNING_INDUCING
from ppk_torch.fitting.shrinkage import stitching_shortfall
from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.gp.trend_kernel import TrendKernel, log_scale
from ppk_torch.regions.assignment import untied
from ppk_torch.regions.partition import Partition
from ppk_torch.runtime.autograd import to_numpy
from ppk_torch.runtime.guards import guarded
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import ALONE


def tuning_rows(x: Tensor) -> Tensor:
    """The numbers of the rows on which to tune: all of a small table, and patches of a large."""
    if len(x) <= MOST_PATCHES * PATCH_ROWS:
        return torch.arange(len(x), device=x.device)
    rows = to_numpy(x)
    keys = untied((rows - rows.mean(0)) / _spread(rows))
    chosen, _ = patches(keys, np.ones(x.shape[1]), MOST_PATCHES, ALONE)
    return torch.as_tensor(chosen.own, device=x.device)


@guarded()
def tuning_kernel(kernel: Kernel, x: Tensor, n_regions: int) -> PatchworkKernel:
    """The ``kernel`` itself, on unstitched patches of ``x`` unless there is to be one region."""
    metric = 1 / _spread(to_numpy(x))
    n_patches = max(1, round(len(x) / PATCH_ROWS)) if n_regions > 1 else 1
    partition = _tree(x, n_patches, 0, metric)
    return _on(partition, kernel, x, metric, TUNING_INDUCING)


@torch.no_grad()
@guarded()
def stitched_model(
    kernel: Kernel,
    mean: Mean,
    data: tuple[Tensor, Tensor, Tensor],
    sizes: tuple[int, int | str],
    resources: Resources,
) -> PatchworkGP:
    """The model of ``data``, which are x, y and the noise, with ``sizes`` K and B."""
    x, y, noise = data
    metric = 1 / reaches(kernel, x, x.new_tensor(_spread(to_numpy(x))))
    partition = _tree(x, *sizes, metric)
    # A joint draw at every row holds all their features, in the half of the budget that is free.
    affordable = resources.memory_budget // (2 * len(x) * x.itemsize)
    n_inducing = min(MOST_INDUCING, max(TUNING_INDUCING, affordable))
    stitched = _on(partition, kernel, x, metric, n_inducing)
    inputs = partition.inputs(x)
    if partition.n_regions > 1:
        usual = PatchworkLikelihood(partition, noise_constraint=log_scale())
        usual.noise = noise.mean()
        shortfall = stitching_shortfall(PatchworkGP(inputs, y, usual, stitched), ALONE)
        stitched.base_kernel.raw_remainder_scale += shortfall
    likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(noise))
    likelihood.noise = noise  # the constructor would round a small one up
    model = PatchworkGP(inputs, y, likelihood, stitched, mean)
    model.resources = resources
    return model.eval().requires_grad_(False)


def _spread(rows: np.ndarray) -> np.ndarray:
    return np.where(rows.std(0) > 0, rows.std(0), 1)


def _tree(x: Tensor, n_regions: int, n_points: int | str, metric: np.ndarray) -> Partition:
    if n_regions == 1:  # which may have a single row
        return Partition(x.new_empty(0), x.new_empty(0, 0, x.shape[1]), _first_region)
    return Partition.tree(x, n_regions, n_points, metric=metric.tolist())


def _first_region(x: Tensor) -> Tensor:
    return x.new_zeros(x.shape[:-1])


def _on(
    partition: Partition, kernel: Kernel, x: Tensor, metric: np.ndarray, n_inducing: int
) -> PatchworkKernel:
    if partition.n_regions > 1:
        points = inducing_points(x, n_inducing, x.new_tensor(1 / metric))
        kernel = TrendKernel(kernel, points)
        kernel.feature_scale[-1] = 0  # the constant, which the given kernel does not have
        kernel.raw_remainder_scale.requires_grad_(False)
    return PatchworkKernel(kernel, partition, shared=True)
