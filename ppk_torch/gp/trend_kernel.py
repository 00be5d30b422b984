"""A kernel split into a trend that all regions share and a remainder that each has alone."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ppk_torch.errors import InputError
from ppk_torch.gp.evaluation import General, Points, Stationary, evaluator
from ppk_torch.gp.replicas import replicate
from ppk_torch.linalg.cholesky import add_to_diagonal, cholesky, whiten

# Relative to the kernel's variance. What it takes from the trend goes to the remainder.
INDUCING_JITTER = 1e-5


def log_scale() -> Positive:
    """A constraint under which the raw parameter is the logarithm."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class BasisWeights(nn.Module):
    """Features with a learned standard deviation for each group. Group −1 keeps 1."""

    def __init__(self, features: nn.Module, groups: Tensor) -> None:
        super().__init__()
        self.features = features
        self.groups: Tensor
        self.register_buffer("groups", groups)
        n_groups = int(groups.max()) + 1 if len(groups) else 0
        self.log_deviation = nn.Parameter(torch.zeros(n_groups, device=groups.device))

    def deviations(self) -> Tensor:
        return nn.functional.pad(self.log_deviation, (0, 1)).exp()[self.groups]

    def unweighted(self, points: Points) -> Tensor:
        if any(True for _ in self.features.parameters()):
            return self.features(points.x)
        return points.remember(self.features, self.features)


class TrendKernel(Kernel):
    """k(x, x′) = φ(x)ᵀφ(x′) + s (k₀(x, x′) − ψ(x)ᵀψ(x′)), for any base kernel k₀.

    ψ(x) = L⁻¹ k₀(Z, x) are the Nyström features on the inducing points Z, and the trend's
    features are φ = [ψ, 1, basis]. Inside a :class:`PatchworkKernel` all regions share the trend
    and the hyperparameters of k₀, while each has its own remainder and its own scale s.

    Args:
        base_kernel: k₀. It sees the first d columns of the inputs.
        inducing_points: Z, (m, d).
        basis: optionally, a module from (..., n, p) inputs to (..., n, b) more features.
        basis_groups: (b,) integers. Features of one group share a learned prior variance.
    """

    shared_by_regions = ("base_kernel", "basis")

    def __init__(
        self,
        base_kernel: Kernel,
        inducing_points: Tensor,
        basis: nn.Module | None = None,
        basis_groups: Tensor | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if base_kernel.batch_shape or inducing_points.ndim != 2:
            raise InputError(
                "A trend is shared by all regions, so its base kernel takes no batch_shape and "
                f"its inducing points are a matrix. Got {tuple(base_kernel.batch_shape)} and "
                f"{tuple(inducing_points.shape)}."
            )
        self.base_kernel = base_kernel
        self.basis: BasisWeights | None = None
        if basis is not None:
            if basis_groups is None:
                basis_groups = torch.zeros_like(basis(inducing_points)[0], dtype=torch.long)
            self.basis = BasisWeights(basis, basis_groups)
        rank = len(inducing_points) + 1 + (0 if self.basis is None else len(self.basis.groups))
        self.register_buffer("inducing_points", inducing_points.detach().clone())
        self.register_buffer("feature_scale", inducing_points.new_ones(rank))
        scale = nn.Parameter(inducing_points.new_zeros(self._batch_shape))
        self.register_parameter("raw_remainder_scale", scale)
        self.register_constraint("raw_remainder_scale", log_scale())

    @property
    def remainder_scale(self) -> Tensor:
        """s: a number, or (K,) inside a :class:`PatchworkKernel`."""
        return self.raw_remainder_scale_constraint.transform(self.raw_remainder_scale)

    def __getitem__(self, index: Any) -> "TrendKernel":
        """Only the remainder's scale has a batch. The stock method would index the buffers too."""
        if not self.batch_shape:
            return self
        kernel = copy.deepcopy(self)
        kernel.raw_remainder_scale = nn.Parameter(self.raw_remainder_scale.detach()[index].clone())
        kernel.batch_shape = kernel.raw_remainder_scale.shape
        return kernel

    def expand_batch(self, *sizes: Any) -> "TrendKernel":
        kernel = copy.deepcopy(self)
        kernel.raw_remainder_scale = nn.Parameter(
            self.raw_remainder_scale.detach().expand(*sizes).clone()
        )
        kernel.batch_shape = kernel.raw_remainder_scale.shape
        return kernel

    def trend(self) -> "Trend":
        """The trend at the present hyperparameters."""
        inducing = self.inducing_points
        points = Points(inducing.double())
        precise = evaluator(replicate(self.base_kernel, Tensor.double), points.x)
        gram = precise.matrix(points, points)
        factor = cholesky(add_to_diagonal(gram, INDUCING_JITTER * gram.diagonal().mean()))
        identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
        base = evaluator(self.base_kernel, inducing)
        scales = [base.amplitude.sqrt().expand(len(inducing)), inducing.new_ones(1)]
        if self.basis is not None:
            scales.append(self.basis.deviations())
        return Trend(
            base,
            Points(inducing),
            whiten(factor, identity).mT.to(inducing.dtype),
            self.basis,
            torch.cat(scales) * self.feature_scale,
        )

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        trend, left, right = self.trend(), Points(x1), Points(x2)
        smooth = trend.nystrom(left), trend.nystrom(right)
        features = trend.features(left, smooth[0]), trend.features(right, smooth[1])
        scale = (self.remainder_scale * trend.base.amplitude)[..., None]
        if diag:
            pairs = (Points(trend.seen(points).x.unsqueeze(-2)) for points in (left, right))
            remainder = trend.base.matrix(*pairs)[..., 0, 0] - (smooth[0] * smooth[1]).sum(-1)
            return (features[0] * features[1]).sum(-1) + scale * remainder
        remainder = (
            trend.base.matrix(trend.seen(left), trend.seen(right)) - smooth[0] @ smooth[1].mT
        )
        return features[0] @ features[1].mT + scale[..., None] * remainder


@dataclass(frozen=True)
class Trend:
    """The features of a :class:`TrendKernel`, with the inducing points factorised once."""

    base: Stationary | General
    inducing: Points
    projection: Tensor  # (m, m), L⁻ᵀ
    basis: BasisWeights | None
    scales: Tensor  # (r,), each coefficient's prior standard deviation

    def seen(self, points: Points) -> Points:
        """The columns that the base kernel takes."""
        width = self.inducing.x.shape[-1]
        return points.leading(width)

    def nystrom(self, points: Points) -> Tensor:
        """ψ without the amplitude, (..., n, m)."""
        return self.base.matrix(self.seen(points), self.inducing) @ self.projection

    def columns(self, points: Points, nystrom: Tensor) -> list[Tensor]:
        """The parts of φ, before ``scales``."""
        parts = [nystrom, nystrom.new_ones(*nystrom.shape[:-1], 1)]
        return parts if self.basis is None else [*parts, self.basis.unweighted(points)]

    def features(self, points: Points, nystrom: Tensor) -> Tensor:
        """φ, (..., n, r)."""
        return torch.cat(self.columns(points, nystrom), -1) * self.scales
