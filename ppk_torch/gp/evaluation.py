"""GPyTorch kernels as the solver's correlations: fast for RBF and Matérn, else by `forward`."""

import functools
import threading
from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from ppk_torch.gp.replicas import replicate
from ppk_torch.gp.sheared_kernel import ShearedKernel
from ppk_torch.solver.correlations import Correlation, Points, Stationary, Summed, Transformed

# GPyTorch flips process-wide switches while it evaluates a kernel.
_GPYTORCH = threading.RLock()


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


def _with(x: Tensor, w: float) -> Tensor:
    return torch.nn.functional.pad(x, (0, 1), value=w)


def dense(kernel: Kernel, left: Tensor, right: Tensor) -> Tensor:
    # Added lazily to a linear kernel, a matrix is factorised for nothing, and may be singular.
    if type(kernel) is AdditiveKernel and kernel.active_dims is None:
        return functools.reduce(torch.add, (dense(part, left, right) for part in kernel.kernels))
    with _GPYTORCH:
        return to_dense(kernel(left, right))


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
