"""Kernels by name or from the user, and what guides the tuning of a short-range one."""

import copy
import math
from collections.abc import Iterator, Sequence

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.trend_kernel import log_scale
from ppk_torch.optimisers.lbfgs import Knob

_SHAPE_SPREAD, _SHAPE_TAIL, _LEVEL_SPREAD = 0.7, 2.0, 3.0
KERNELS = {"rbf": None, "matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "matern": 2.5}


def named_kernel(name: str, ard_num_dims: int | None = None) -> Kernel:
    """A kernel of amplitude 1 whose raw parameter is the log length scale."""
    settings = {"ard_num_dims": ard_num_dims, "lengthscale_constraint": log_scale()}
    return MaternKernel(KERNELS[name], **settings) if KERNELS[name] else RBFKernel(**settings)


def own_kernel(kernel: Kernel, covariates: Tensor) -> Kernel:
    """A copy of the user's kernel, shown to work on a few rows of the ``covariates``."""
    kernel = copy.deepcopy(kernel).to(covariates)
    try:
        with torch.no_grad():
            kernel(covariates[:2]).to_dense()
    except (RuntimeError, IndexError) as error:
        raise InputError(
            f"The {type(kernel).__name__} cannot take the {covariates.shape[1]} columns of the "
            f"encoded covariates ({error}). Fit its ard_num_dims and active_dims to them."
        ) from error
    return kernel


def scaled_kernel(name: str, like: Tensor) -> ScaleKernel:
    """A kernel with an amplitude, and a length scale for each column of ``like``."""
    kernel = ScaleKernel(named_kernel(name, like.shape[-1]), outputscale_constraint=log_scale())
    return kernel.to(like)


def start_at(kernel: ScaleKernel, lengthscale: Tensor | float, variance: float) -> None:
    raw = kernel.base_kernel.raw_lengthscale.data
    raw.copy_(torch.as_tensor(lengthscale, dtype=raw.dtype, device=raw.device).log())
    kernel.raw_outputscale.data.fill_(math.log(variance))


def knobs(parts: Sequence[ScaleKernel], n_rows: int) -> Iterator[Knob]:
    step = min(0.5, 12 / math.sqrt(n_rows))
    for part in parts:
        yield Knob(part.base_kernel.raw_lengthscale, step, 8)
        yield Knob(part.raw_outputscale, step, 12)


def noise_knob(likelihood: PatchworkLikelihood, n_rows: int) -> Knob:
    """Turns the noise of all the regions together."""
    raw = likelihood.noise_covar.raw_noise
    together = torch.zeros(len(raw), dtype=torch.long, device=raw.device)
    return Knob(raw, min(1, 6 / math.sqrt(n_rows)), 14, together)


def penalty(parts: Sequence[Kernel]) -> Tensor | float:
    """−log of a weak prior, under which an idle column can drop out."""
    total: Tensor | float = 0.0
    for part in parts:
        lengths = part.base_kernel.raw_lengthscale
        total = total + student((lengths - lengths.mean()) / _SHAPE_SPREAD, _SHAPE_TAIL)
        level = lengths.mean().square() + part.raw_outputscale.square() / 4
        total = total + level / (2 * _LEVEL_SPREAD**2)
    return total


def student(values: Tensor, freedom: float) -> Tensor:
    return (freedom + 1) / 2 * (values.square() / freedom).log1p().sum()
