"""GPyTorch kernels as the solver's correlations: fast for RBF and Matérn, else by `forward`."""

import functools
import threading
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from gpytorch import settings
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.replicas import replicate
from ppk_torch.gp.sheared_kernel import ShearedKernel
from ppk_torch.solver.correlations import Correlation, Points, Stationary, Summed, Transformed

# GPyTorch flips process-wide switches while it evaluates a kernel.
_GPYTORCH = threading.RLock()
_READY = (AdditiveKernel, MaternKernel, RBFKernel, ScaleKernel, ShearedKernel)


@dataclass(frozen=True)
class General:
    """Any GPyTorch kernel. With ``arms``, Σ sign × k((x, w), (x′, w)) over its (w, sign) pairs."""

    kernel: Kernel
    arms: tuple[tuple[float, float], ...] = ()

    def select(self, regions: Tensor) -> "General":
        return replace(self, kernel=replicate(self.kernel, regions=regions))

    def matrix(self, left: Points, right: Points) -> Tensor:
        return self._between(left.x, right.x)

    def diagonal(self, points: Points) -> Tensor:
        # One row to a batch: GPyTorch misreads a diagonal that happens to be square.
        alone = points.x.movedim(-2, 0).unsqueeze(-2)
        return self._between(alone, alone)[..., 0, 0].movedim(0, -1)

    def _between(self, left: Tensor, right: Tensor) -> Tensor:
        if not self.arms:
            return dense(self.kernel, left, right)
        parts = (s * dense(self.kernel, _with(left, w), _with(right, w)) for w, s in self.arms)
        return functools.reduce(torch.add, parts)


@dataclass(frozen=True)
class TwoTasks(General):
    """A kernel on (x, t) for t of 0 and 1. A point is x, then a and b in a f(x, 0) + b f(x, 1)."""

    def _between(self, left: Tensor, right: Tensor) -> Tensor:
        both = (torch.cat([_with(x[..., :-2], t) for t in (0, 1)], -2) for x in (left, right))
        one, other = (x[..., -2:].mT.flatten(-2) for x in (left, right))
        matrix = dense(self.kernel, *both) * one[..., :, None] * other[..., None, :]
        return matrix.unflatten(-1, (2, -1)).sum(-2).unflatten(-2, (2, -1)).sum(-3)


def _with(x: Tensor, w: float) -> Tensor:
    return torch.nn.functional.pad(x, (0, 1), value=w)


def dense(kernel: Kernel, left: Tensor, right: Tensor) -> Tensor:
    # Added lazily to a linear kernel, a matrix is factorised for nothing, and may be singular.
    if type(kernel) is AdditiveKernel and kernel.active_dims is None:
        return functools.reduce(torch.add, (dense(part, left, right) for part in kernel.kernels))
    before = list(kernel.buffers())
    # Outside of trace mode, GPyTorch's own RBF and Matérn kernels have wrong second derivatives.
    with _GPYTORCH, settings.trace_mode(torch.is_grad_enabled()):
        matrix = to_dense(kernel(left, right))
    if list(map(id, before)) != list(map(id, kernel.buffers())):
        raise InputError(
            f"The {type(kernel).__name__} changes itself to suit the rows of each call, so the "
            "regions would not have one kernel. Give it fixed settings, such as grid_bounds."
        )
    return matrix


@torch.no_grad()
def set_up(kernel: Kernel, rows: Tensor) -> None:
    """Give a kernel the first call in which it may set itself up, before it has any replicas."""
    kernels = [part for part in kernel.modules() if isinstance(part, Kernel)]
    if all(type(part) in _READY or hasattr(part, "list_components") for part in kernels):
        return
    modes = {module: module.training for module in kernel.modules()}
    # What cannot take such rows is refused by name when it is used.
    with _GPYTORCH, suppress(RuntimeError, IndexError, ValueError):
        to_dense(kernel.eval()(rows))
    for module, training in modes.items():
        module.training = training


def evaluator(kernel: Kernel, like: Tensor) -> tuple[Correlation, Tensor]:
    """``kernel`` at its present hyperparameters, as a correlation and its amplitude."""
    one = like.new_ones(())
    if type(kernel) is AdditiveKernel and kernel.active_dims is None:
        return Summed(tuple(evaluator(part, like) for part in kernel.kernels)), one
    if type(kernel) is ShearedKernel:
        inner, amplitude = evaluator(kernel.base_kernel, like)
        return Transformed(inner, kernel.matrix), amplitude
    base, amplitude = kernel, one
    if type(kernel) is ScaleKernel:
        base, amplitude = kernel.base_kernel, kernel.outputscale
    smoothness = getattr(base, "nu", torch.inf)
    plain = kernel.active_dims is None and base.active_dims is None
    if type(base) in (RBFKernel, MaternKernel) and plain:
        return Stationary(smoothness, base.lengthscale), amplitude
    return General(kernel), one
