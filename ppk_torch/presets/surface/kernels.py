"""The kernel of a surface whose smoothness is not known, and how its tuning is guided."""

import math
from collections.abc import Iterator, Sequence

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from ppk_torch.gp.trend_kernel import log_scale
from ppk_torch.optimisers.lbfgs import Knob
from ppk_torch.presets.default.hyperpriors import student
from ppk_torch.presets.options import named_kernel

_SHAPE_SPREAD, _SHAPE_TAIL, _LEVEL_SPREAD = 0.7, 2.0, 3.0


def scaled_kernel(name: str, like: Tensor) -> ScaleKernel:
    """With a length scale for each column of ``like``."""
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


def penalty(parts: Sequence[Kernel]) -> Tensor | float:
    """−log of a weak prior, under which an idle column can drop out."""
    total: Tensor | float = 0.0
    for part in parts:
        lengths = part.base_kernel.raw_lengthscale
        total = total + student((lengths - lengths.mean()) / _SHAPE_SPREAD, _SHAPE_TAIL)
        total = total + (lengths.mean().square() + part.raw_outputscale.square() / 4) / (
            2 * _LEVEL_SPREAD**2
        )
    return total
