"""Correlations between batches of points, with closed-form gradients for RBF and Matérn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.runtime.autograd import is_transformed
from ppk_torch.runtime.fast import product
from ppk_torch.runtime.guards import guarded
from ppk_torch.solver.closed_form import ClosedForm

Value = TypeVar("Value")
# Below this exponent a value is nothing beside the diagonal, and subnormal arithmetic is slow.
_LOWEST_EXPONENT = -40.0
# A power of 2 takes a CPU a third of the time of a power of e.
_LOG2_E = math.log2(math.e)
_COINCIDENT = 1e-6
_CENTRE_ROWS = 8
# A Matérn correlation's slope in r² at 0. At smoothness ½ there is none, and 0 stands in.
_SLOPE_AT_ZERO = {0.5: 0.0, 1.5: -1 / 2, 2.5: -1 / 6}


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
        if not all(0 <= column < self.x.shape[-1] for column in columns):
            raise InputError(
                f"A kernel has active_dims {list(columns)}, but is given {self.x.shape[-1]} "
                "columns. Count from 0, and leave the score's column out."
            )
        return self.remember(columns, lambda x: Points(x[..., list(columns)]))

    def forget(self) -> None:
        self._remembered.clear()


class Correlation(Protocol):
    """A covariance function, whose hyperparameters may differ between regions."""

    def select(self, regions: Tensor) -> "Correlation":
        """The function of k regions, for points (k, m, p)."""

    def matrix(self, left: Points, right: Points) -> Tensor: ...

    def diagonal(self, points: Points) -> Tensor: ...

    def scaled(self, x: Tensor) -> Tensor:
        """One region's points (m, p), over the length scales if the function shows any."""
        return x


class Same(Correlation):
    """1 between equal points, and 0 between all others."""

    def select(self, regions: Tensor) -> "Same":
        return self

    def matrix(self, left: Points, right: Points) -> Tensor:
        return (left.x[..., :, None, :] == right.x[..., None, :, :]).all(-1).to(left.x.dtype)

    def diagonal(self, points: Points) -> Tensor:
        return points.x.new_ones(points.x.shape[:-1])


def centre_of(x: Tensor) -> Tensor:
    """(..., n, p) → (..., 1, p): the first row, unless squares about it would lose many digits.

    For such a far row stands the point nearest to 0 between the quartiles of the first few.
    """
    few = x.detach()[..., :_CENTRE_ROWS, :]
    if not few.numel():
        return few[..., :1, :]
    ordered, lower = few.sort(-2).values, few.shape[-2] // 4
    low, high = (ordered.narrow(-2, place, 1) for place in (lower, few.shape[-2] - 1 - lower))
    among = low.clamp_min(0) + high.clamp_max(0)
    distances = (few - among).abs().amax(-1, keepdim=True)
    usual = distances.sort(-2).values.narrow(-2, lower, 1)
    is_far = distances[..., :1, :] * torch.finfo(x.dtype).eps ** (1 / 8) > usual
    return among.where(is_far, few[..., :1, :])


def squared_distances(left: Tensor, right: Tensor, centre: Tensor | None = None) -> Tensor:
    """(..., n, p), (..., m, p) → (..., n, m) in one product. Rounding can leave it below 0.

    The squares are expanded about the ``centre``, by default the first row of ``right``.
    """
    centre = right.detach()[..., :1, :] if centre is None else centre
    left, right = left - centre, right - centre
    left_norm, right_norm = (x.square().sum(-1, keepdim=True) for x in (left, right))
    left = torch.cat([-2 * left, left_norm, torch.ones_like(left_norm)], -1)
    right = torch.cat([right, torch.ones_like(right_norm), right_norm], -1).mT
    return product(left, right) if right.ndim == 2 else left @ right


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
    @guarded()
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, x2, z, z2 = ctx.saved_tensors
        squares = gradient.sum(-1).unsqueeze(-2) @ x2 + gradient.sum(-2, keepdim=True) @ z2
        products = (gradient @ z).mul_(x).sum(-2, keepdim=True)
        return (squares - 2 * products).sum_to_size(ctx.shape), None, None, None, None


class _Profile(ClosedForm):
    """A correlation as a function of s = ``squared`` × γ, with its derivative from the same pass.

    RBF: e^(−s/2). With r = √(2νs), Matérn-1/2, 3/2 and 5/2 are e^(−r) times 1, 1 + r and
    1 + r + r²/3.
    γ is 1, or one number for each matrix, which spares a scaled copy of the distances.
    """

    @staticmethod
    def plain(squared: Tensor, gamma: Tensor, smoothness: float) -> Tensor:
        if smoothness == torch.inf:
            return (squared * (-0.5 * gamma)).clamp_min(_LOWEST_EXPONENT).exp()
        scaled = squared * (2 * smoothness * gamma)
        # The root has no derivative at 0, though the correlation has, so a series takes over.
        apart = scaled > _COINCIDENT**2
        distance = scaled.where(apart, 1).clamp_max(_LOWEST_EXPONENT**2).sqrt()
        polynomial = 1 + (smoothness > 1) * distance + (smoothness > 2) * distance.square() / 3
        return (polynomial * (-distance).exp()).where(
            apart, 1 + _SLOPE_AT_ZERO[smoothness] * scaled
        )

    @staticmethod
    def forward(ctx: Any, squared: Tensor, gamma: Tensor, smoothness: float) -> Tensor:
        if smoothness == torch.inf:
            value = slope = (squared * (-0.5 * gamma)).clamp_(_LOWEST_EXPONENT, 0).exp_()
            ctx.constant = -0.5
        else:
            distance = (squared * (2 * smoothness * gamma)).clamp_(0, _LOWEST_EXPONENT**2).sqrt_()
            # This kernel's kink turns a point's rounded distance to itself into noise.
            if smoothness == 0.5:
                torch.threshold_(distance.diagonal(dim1=-2, dim2=-1), _COINCIDENT, 0)
            decay = (distance * -_LOG2_E).exp2_()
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
        ctx.save_for_backward(slope, gamma, squared)
        ctx.smoothness = smoothness
        return value

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        slope, gamma, squared = ctx.saved_tensors
        if torch.is_grad_enabled():
            return _Profile.plain_gradients(ctx, (squared, gamma, ctx.smoothness), [gradient])
        chained, d_squared, d_gamma = gradient * slope, None, None
        if ctx.needs_input_grad[1]:
            weighted = chained * squared if ctx.needs_input_grad[0] else chained.mul_(squared)
            d_gamma = weighted.sum_to_size(gamma.shape) * ctx.constant
        if ctx.needs_input_grad[0]:
            d_squared = chained.mul_(ctx.constant * gamma).sum_to_size(squared.shape)
        return d_squared, d_gamma, None


@dataclass(frozen=True)
class Stationary(Correlation):
    """The RBF correlation, of infinite smoothness, or a Matérn one."""

    smoothness: float
    lengthscale: Tensor  # (1, d) or (K, 1, d)

    def select(self, regions: Tensor) -> "Stationary":
        regional = self.lengthscale.ndim > 2
        return replace(self, lengthscale=self.lengthscale[regions]) if regional else self

    def scaled(self, x: Tensor) -> Tensor:
        return x / self.lengthscale.detach().flatten()

    def matrix(self, left: Points, right: Points) -> Tensor:
        if self.lengthscale.shape[-1] not in (1, left.x.shape[-1]):
            raise InputError(
                f"A kernel has {self.lengthscale.shape[-1]} length scales, but is given "
                f"{left.x.shape[-1]} columns. Fit its ard_num_dims and active_dims to them."
            )
        if self.smoothness < 1 and left.x.dtype != torch.float64:
            # Its kink at 0 magnifies the rounding of a squared distance to that error's root.
            precise = replace(self, lengthscale=self.lengthscale.double())
            return precise.matrix(Points(left.x.double()), Points(right.x.double())).to(left.x)
        if left is right and self.lengthscale.shape[-1] == 1:
            squared = left.remember("distances", lambda x: squared_distances(x, x, centre_of(x)))
            return _Profile.of(squared, self.lengthscale.pow(-2), self.smoothness)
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
            squared = squared_distances(scaled, against, centre_of(against))
        return _Profile.of(squared, squared.new_ones(()), self.smoothness)

    def _tuning(self, left: Points, right: Points) -> bool:
        """Whether only the length scales need a gradient."""
        constant = not (left.x.requires_grad or right.x.requires_grad)
        # Inside one transform, a tensor does not show that an outer one follows it.
        return self.lengthscale.requires_grad and constant and not is_transformed()

    def diagonal(self, points: Points) -> Tensor:
        return points.x.new_ones(points.x.shape[:-1])


def _centred(x: Tensor, each_matrix: bool) -> tuple[Tensor, Tensor, Tensor]:
    """A centre of ``x``, the differences from it, and their squares."""
    centre = centre_of(x if each_matrix else x.flatten(0, -2))
    return centre, x - centre, (x - centre).square()
