"""Correlations between batches of points, with closed-form gradients for RBF and Matérn."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")
# Below this exponent a value is nothing beside the diagonal, and subnormal arithmetic is slow.
_LOWEST_EXPONENT = -40.0
_COINCIDENT = 1e-6


class Points:
    """Covariates (..., m, p), with what is computed from them alone kept for the next step."""

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self._remembered: dict[object, Any] = {}

    def remember(self, key: object, compute: Callable[[Tensor], Value]) -> Value:
        if key not in self._remembered:
            self._remembered[key] = compute(self.x)
        return self._remembered[key]

    def pick(self, columns: tuple[int, ...]) -> "Points":
        if columns == tuple(range(self.x.shape[-1])):
            return self
        return self.remember(columns, lambda x: Points(x[..., list(columns)]))

    def forget(self) -> None:
        self._remembered.clear()


class Correlation(Protocol):
    """A covariance function, whose hyperparameters may differ between regions."""

    def select(self, regions: Tensor) -> "Correlation":
        """The function of k regions, for points (k, m, p)."""

    def matrix(self, left: Points, right: Points) -> Tensor: ...

    def diagonal(self, points: Points) -> Tensor: ...


class Same:
    """1 between equal points, and 0 between all others."""

    def select(self, regions: Tensor) -> "Same":
        return self

    def matrix(self, left: Points, right: Points) -> Tensor:
        return (left.x[..., :, None, :] == right.x[..., None, :, :]).all(-1).to(left.x.dtype)

    def diagonal(self, points: Points) -> Tensor:
        return points.x.new_ones(points.x.shape[:-1])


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

    RBF: e^(−s/2). With r = √(2νs), Matérn-1/2, 3/2 and 5/2 are e^(−r) times 1, 1 + r and
    1 + r + r²/3.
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
            if smoothness == 0.5:
                # The slope is infinite at 0, where no length scale moves the distance.
                value, slope, ctx.constant = decay, decay, -0.5
                if any(ctx.needs_input_grad):
                    slope = (decay / distance).masked_fill_(distance < _COINCIDENT, 0)
            elif smoothness == 1.5:
                value, slope, ctx.constant = torch.addcmul(decay, decay, distance), decay, -1.5
            else:
                slope, ctx.constant = torch.addcmul(decay, decay, distance), -5 / 6
                value = torch.addcmul(slope, distance.square_(), decay, value=1 / 3)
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
    """The RBF correlation, of infinite smoothness, or a Matérn one."""

    smoothness: float
    lengthscale: Tensor  # (1, d) or (K, 1, d)

    def select(self, regions: Tensor) -> "Stationary":
        regional = self.lengthscale.ndim > 2
        return replace(self, lengthscale=self.lengthscale[regions]) if regional else self

    def matrix(self, left: Points, right: Points) -> Tensor:
        if self.smoothness < 1 and left.x.dtype != torch.float64:
            # Its kink at 0 magnifies the rounding of a squared distance to that error's root.
            precise = replace(self, lengthscale=self.lengthscale.double())
            return precise.matrix(Points(left.x.double()), Points(right.x.double())).to(left.x)
        if left is right and self.lengthscale.shape[-1] == 1:
            squared = left.remember("distances", lambda x: squared_distances(x, x))
            return _Profile.apply(squared, self.lengthscale.pow(-2), self.smoothness)
        if self._tuning(left, right):
            gamma = self.lengthscale.pow(-2).expand(*self.lengthscale.shape[:-1], left.x.shape[-1])
            # Expanding the square loses precision far from the origin, so move that among them.
            batched = right.x.ndim > 2
            centre, *own = left.remember(("centred", batched), lambda x: _centred(x, batched))
            other = own if left is right else [(z := right.x - centre), z.square()]
            squared = _WeightedDistances.apply(gamma, *own, *other)
        else:
            scaled = left.x / self.lengthscale
            against = scaled if left is right else right.x / self.lengthscale
            squared = squared_distances(scaled, against)
        return _Profile.apply(squared, squared.new_ones(()), self.smoothness)

    def _tuning(self, left: Points, right: Points) -> bool:
        """Whether only the length scales need a gradient."""
        constant = not (left.x.requires_grad or right.x.requires_grad)
        return self.lengthscale.requires_grad and constant

    def diagonal(self, points: Points) -> Tensor:
        return points.x.new_ones(points.x.shape[:-1])


@dataclass(frozen=True)
class Summed:
    """Σ variance × correlation. Each variance is () or (K,)."""

    parts: tuple[tuple[Correlation, Tensor], ...]

    def select(self, regions: Tensor) -> "Summed":
        parts = ((c.select(regions), v[regions] if v.ndim else v) for c, v in self.parts)
        return Summed(tuple(parts))

    def matrix(self, left: Points, right: Points) -> Tensor:
        terms = (part.matrix(left, right) * size[..., None, None] for part, size in self.parts)
        return functools.reduce(torch.add, terms)

    def diagonal(self, points: Points) -> Tensor:
        terms = (part.diagonal(points) * size[..., None] for part, size in self.parts)
        return functools.reduce(torch.add, terms)


@dataclass(frozen=True)
class Transformed:
    """A correlation of the points times ``transform`` (p, p)."""

    inner: Correlation
    transform: Tensor

    def select(self, regions: Tensor) -> "Transformed":
        return replace(self, inner=self.inner.select(regions))

    def matrix(self, left: Points, right: Points) -> Tensor:
        moved = Points(left.x @ self.transform)
        other = moved if left is right else Points(right.x @ self.transform)
        return self.inner.matrix(moved, other)

    def diagonal(self, points: Points) -> Tensor:
        return self.inner.diagonal(Points(points.x @ self.transform))


def _centred(x: Tensor, each_matrix: bool) -> tuple[Tensor, Tensor, Tensor]:
    """A point of ``x``, the differences from it, and their squares."""
    centre = (x if each_matrix else x.flatten(0, -2))[..., :1, :]
    return centre, x - centre, (x - centre).square()
