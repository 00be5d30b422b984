"""Base kernels evaluated on batches of regions: fast for RBF and Matérn, by GPyTorch otherwise."""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from ppk_torch.gp.replicas import replicate

Value = TypeVar("Value")
# GPyTorch flips process-wide switches while it evaluates a kernel.
_GPYTORCH = threading.RLock()
# Below this exponent a value is nothing beside the diagonal, and subnormal arithmetic is slow.
_LOWEST_EXPONENT = -40.0


class Points:
    """Covariates (..., m, p), with what is computed from them alone kept for the next step."""

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self._remembered: dict[object, Any] = {}

    def remember(self, key: object, compute: Callable[[Tensor], Value]) -> Value:
        if key not in self._remembered:
            self._remembered[key] = compute(self.x)
        return self._remembered[key]

    def leading(self, width: int) -> "Points":
        """The first ``width`` covariates."""
        if width == self.x.shape[-1]:
            return self
        return self.remember(width, lambda x: Points(x[..., :width].contiguous()))

    def forget(self) -> None:
        self._remembered.clear()


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """(..., n, p), (..., m, p) → (..., n, m) in one product. Rounding can leave it below 0."""
    centre = right.detach()[..., :1, :]
    left, right = left - centre, right - centre
    left_norm, right_norm = (x.square().sum(-1, keepdim=True) for x in (left, right))
    left = torch.cat([-2 * left, left_norm, torch.ones_like(left_norm)], -1)
    return left @ torch.cat([right, torch.ones_like(right_norm), right_norm], -1).mT


class _WeightedDistances(torch.autograd.Function):
    """s = Σ γ_d (x_d − z_d)² for constant x and z, whose squares are given. With G = ∂s:

    ∂γ = (G 1)ᵀ x² + (Gᵀ 1)ᵀ z² − 2 Σ x ∘ (G z)
    """

    @staticmethod
    def forward(ctx: Any, gamma: Tensor, x: Tensor, x2: Tensor, z: Tensor, z2: Tensor) -> Tensor:
        ctx.save_for_backward(x, x2, z, z2)
        ctx.shape = gamma.shape
        return (x @ (z * (-2 * gamma)).mT).add_(x2 @ gamma.mT).add_(gamma @ z2.mT)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, x2, z, z2 = ctx.saved_tensors
        squares = gradient.sum(-1).unsqueeze(-2) @ x2 + gradient.sum(-2, keepdim=True) @ z2
        products = (gradient @ z).mul_(x).sum(-2, keepdim=True)
        return (squares - 2 * products).sum_to_size(ctx.shape), None, None, None, None


class _Profile(torch.autograd.Function):
    """A correlation as a function of s = ``squared`` × γ, with its derivative from the same pass.

    RBF: e^(−s/2). With r = √(2νs), Matérn-3/2 is (1 + r) e^(−r) and 5/2 is (1 + r + r²/3) e^(−r).
    γ is 1, or one number for each matrix, which spares a scaled copy of the distances.
    """

    @staticmethod
    def forward(ctx: Any, squared: Tensor, gamma: Tensor, smoothness: float) -> Tensor:
        if smoothness == torch.inf:
            value = slope = (squared * (-0.5 * gamma)).clamp_(_LOWEST_EXPONENT, 0).exp_()
            ctx.constant = -0.5
        else:
            distance = (squared * (2 * smoothness * gamma)).clamp_(0, _LOWEST_EXPONENT**2).sqrt_()
            decay = distance.neg().exp_()
            first_order = torch.addcmul(decay, decay, distance)
            if smoothness == 1.5:
                value, slope, ctx.constant = first_order, decay, -1.5
            else:
                value = torch.addcmul(first_order, distance.square_(), decay, value=1 / 3)
                slope, ctx.constant = first_order, -5 / 6
        ctx.save_for_backward(slope, gamma, squared if gamma.requires_grad else None)
        ctx.shape = squared.shape
        return value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        slope, gamma, squared = ctx.saved_tensors
        product, d_squared, d_gamma = gradient * slope, None, None
        if ctx.needs_input_grad[1]:
            weighted = product * squared if ctx.needs_input_grad[0] else product.mul_(squared)
            d_gamma = weighted.sum_to_size(gamma.shape) * ctx.constant
        if ctx.needs_input_grad[0]:
            d_squared = product.mul_(ctx.constant * gamma).sum_to_size(ctx.shape)
        return d_squared, d_gamma, None


@dataclass(frozen=True)
class Stationary:
    """amplitude × a correlation. Hyperparameters have a leading dimension if they are regional."""

    smoothness: float
    lengthscale: Tensor  # (1, d) or (K, 1, d)
    amplitude: Tensor  # () or (K,)

    def select(self, regions: Tensor) -> "Stationary":
        return replace(
            self,
            lengthscale=self.lengthscale[regions]
            if self.lengthscale.ndim > 2
            else self.lengthscale,
            amplitude=self.amplitude[regions] if self.amplitude.ndim else self.amplitude,
        )

    def matrix(self, left: Points, right: Points) -> Tensor:
        if left is right and self.lengthscale.shape[-1] == 1:
            squared = left.remember("distances", lambda x: squared_distances(x, x))
            return _Profile.apply(squared, self.lengthscale.pow(-2), self.smoothness)
        if self._tuning(left, right):
            gamma = self.lengthscale.pow(-2).expand(*self.lengthscale.shape[:-1], left.x.shape[-1])
            sides = [
                (points.x, points.remember("squares", torch.square)) for points in (left, right)
            ]
            squared = _WeightedDistances.apply(gamma, *sides[0], *sides[1])
        else:
            scaled = left.x / self.lengthscale
            other = scaled if left is right else right.x / self.lengthscale
            squared = squared_distances(scaled, other)
        return _Profile.apply(squared, squared.new_ones(()), self.smoothness)

    def _tuning(self, left: Points, right: Points) -> bool:
        """Whether only the length scales need a gradient, in a precision that needs no centring."""
        constant = not (left.x.requires_grad or right.x.requires_grad)
        return self.lengthscale.requires_grad and constant and left.x.dtype == torch.float64

    def diagonal(self, points: Points) -> Tensor:
        return points.x.new_ones(points.x.shape[:-1])


@dataclass(frozen=True)
class General:
    """Any GPyTorch kernel."""

    kernel: Kernel
    amplitude: Tensor  # always 1: the kernel holds its own

    def select(self, regions: Tensor) -> "General":
        return replace(self, kernel=replicate(self.kernel, regions=regions))

    def matrix(self, left: Points, right: Points) -> Tensor:
        return _dense(self.kernel, left.x, right.x)

    def diagonal(self, points: Points) -> Tensor:
        # One row to a batch: GPyTorch misreads a diagonal that happens to be square.
        alone = points.x.movedim(-2, 0).unsqueeze(-2)
        return _dense(self.kernel, alone, alone)[..., 0, 0].movedim(0, -1)


def _dense(kernel: Kernel, left: Tensor, right: Tensor) -> Tensor:
    # Added lazily to a linear kernel, a matrix is factorised for nothing, and may be singular.
    if type(kernel) is AdditiveKernel and kernel.active_dims is None:
        return functools.reduce(torch.add, (_dense(part, left, right) for part in kernel.kernels))
    with _GPYTORCH:
        return to_dense(kernel(left, right))


def evaluator(kernel: Kernel, like: Tensor) -> Stationary | General:
    """``kernel`` at its present hyperparameters, as ``amplitude`` × ``matrix``."""
    one = like.new_ones(())
    base, amplitude = kernel, one
    if type(kernel) is ScaleKernel:
        base, amplitude = kernel.base_kernel, kernel.outputscale
    smoothness = getattr(base, "nu", torch.inf)
    plain = kernel.active_dims is None and base.active_dims is None
    if type(base) in (RBFKernel, MaternKernel) and smoothness > 1 and plain:
        return Stationary(smoothness, base.lengthscale, amplitude)
    return General(kernel, one)
