"""GPyTorch kernels as the solver's correlations: fast for RBF and Matérn, else by `forward`."""

import functools
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import (
    AdditiveKernel,
    IndexKernel,
    Kernel,
    MaternKernel,
    ProductKernel,
    RBFKernel,
    ScaleKernel,
)
from linear_operator import to_dense
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.data_units import DataUnitsKernel
from ppk_torch.gp.replicas import replicate
from ppk_torch.gp.sheared_kernel import ShearedKernel
from ppk_torch.runtime.autograd import to_list
from ppk_torch.solver.combinations import Joined, Picked, Transformed, diagonal_of
from ppk_torch.solver.correlations import Correlation, Points, Stationary
from ppk_torch.solver.tasks import Tabled

# GPyTorch flips process-wide switches while it evaluates a kernel.
_GPYTORCH = threading.RLock()
_JOINS: dict[type, Any] = {AdditiveKernel: torch.add, ProductKernel: torch.mul}
_READY = (
    *_JOINS,
    IndexKernel,
    MaternKernel,
    RBFKernel,
    ScaleKernel,
    ShearedKernel,
    DataUnitsKernel,
)


@dataclass(frozen=True)
class General(Correlation):
    """Any GPyTorch kernel. With ``arms``, Σ sign × k((x, w), (x′, w)) over its (w, sign) pairs."""

    kernel: Kernel
    arms: tuple[tuple[float, float], ...] = ()

    def select(self, regions: Tensor) -> "General":
        return replace(self, kernel=replicate(self.kernel, regions=regions))

    def matrix(self, left: Points, right: Points) -> Tensor:
        if not self.arms:
            return dense(self.kernel, left.x, right.x)
        parts = (s * dense(self.kernel, _with(left.x, w), _with(right.x, w)) for w, s in self.arms)
        return functools.reduce(torch.add, parts)

    def diagonal(self, points: Points) -> Tensor:
        return diagonal_of(self, points)  # GPyTorch misreads a diagonal that happens to be square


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
    base = kernel.base_kernel if type(kernel) is ScaleKernel else kernel
    amplitude = like.new_ones(()) if base is kernel else kernel.outputscale
    found: Correlation
    if type(base) in (RBFKernel, MaternKernel):
        found = Stationary(getattr(base, "nu", torch.inf), base.lengthscale)
    elif type(base) is IndexKernel:
        found = Tabled(base._eval_covar_matrix())
    elif type(kernel) in _JOINS:
        found = Joined(
            tuple(evaluator(part, like) for part in kernel.kernels), _JOINS[type(kernel)]
        )
    elif type(kernel) is ShearedKernel:
        inner, amplitude = evaluator(kernel.base_kernel, like)
        found = Transformed(inner, functools.partial(torch.matmul, other=kernel.matrix))
    elif type(kernel) is DataUnitsKernel:
        inner, amplitude = evaluator(kernel.base_kernel, like)
        found, amplitude = Transformed(inner, kernel.own_units), amplitude / kernel.unit.square()
    else:
        return General(kernel), like.new_ones(())
    if kernel.active_dims is not None:
        found = Picked(found, tuple(to_list(kernel.active_dims)))
    return found, amplitude
