"""A kernel split into a trend that all regions share and a remainder that each has alone."""

import copy
from typing import Any

import torch
from gpytorch.constraints import GreaterThan, Positive
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ppk_torch.errors import InputError
from ppk_torch.gp.composition import View, used_settings
from ppk_torch.gp.evaluation import evaluator, set_up
from ppk_torch.gp.replicas import replicate
from ppk_torch.solver.cholesky import add_to_diagonal, cholesky, whiten
from ppk_torch.solver.components import Component, Trend
from ppk_torch.solver.correlations import Points

# Relative to the kernel's variance. What it takes from the trend goes to the remainder.
INDUCING_JITTER = 1e-5


def log_scale(floor: float = 0.0) -> GreaterThan:
    """A constraint under which the raw parameter is the logarithm, of the excess over a floor."""
    if floor:
        return GreaterThan(floor, transform=torch.exp, inv_transform=torch.log)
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

    patchwork_role = "trend"
    shared_by_regions = ("base_kernel", "basis")

    def __init__(
        self,
        base_kernel: Kernel,
        inducing_points: Tensor,
        basis: nn.Module | None = None,
        basis_groups: Tensor | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**used_settings(self, kwargs))
        if base_kernel.batch_shape or inducing_points.ndim != 2:
            raise InputError(
                "A trend is shared by all regions, so its base kernel takes no batch_shape and "
                f"its inducing points are a matrix. Got {tuple(base_kernel.batch_shape)} and "
                f"{tuple(inducing_points.shape)}."
            )
        self.base_kernel = base_kernel
        set_up(base_kernel, inducing_points.to(next(base_kernel.parameters(), inducing_points)))
        self.basis: BasisWeights | None = None
        if basis is not None:
            if basis_groups is None:
                basis_groups = torch.zeros_like(basis(inducing_points)[0], dtype=torch.long)
            self.basis = BasisWeights(basis, basis_groups)
        n_features = len(inducing_points) + 1 + (len(self.basis.groups) if self.basis else 0)
        self.register_buffer("inducing_points", inducing_points.detach().clone())
        self.register_buffer("feature_scale", inducing_points.new_ones(n_features))
        scale = nn.Parameter(inducing_points.new_zeros(self._batch_shape))
        self.register_parameter("raw_remainder_scale", scale)
        self.register_constraint("raw_remainder_scale", log_scale())

    @property
    def remainder_scale(self) -> Tensor:
        """s: a number, or (K,) inside a :class:`PatchworkKernel`."""
        return self.raw_remainder_scale_constraint.transform(self.raw_remainder_scale)

    def __getitem__(self, index: Any) -> "TrendKernel":
        """Index the remainder's scale, which alone has a batch, and not the buffers too."""
        return self._with_scale(self.raw_remainder_scale[index]) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> "TrendKernel":
        return self._with_scale(self.raw_remainder_scale.expand(*sizes))

    def _with_scale(self, raw: Tensor) -> "TrendKernel":
        kernel = copy.deepcopy(self)
        kernel.raw_remainder_scale = nn.Parameter(raw.detach().clone())
        kernel.batch_shape = kernel.raw_remainder_scale.shape
        return kernel

    def scales(self) -> Tensor:
        """(r,), the prior standard deviation of each feature's coefficient."""
        inducing = self.inducing_points
        amplitude = evaluator(self.base_kernel, inducing)[1]
        scales = [amplitude.sqrt().expand(len(inducing)), inducing.new_ones(1)]
        if self.basis is not None:
            scales.append(self.basis.deviations())
        return torch.cat(scales) * self.feature_scale

    def list_components(self, view: View) -> list[Component]:
        inducing = self.inducing_points
        columns = view.columns if self.basis is not None else view.columns[: inducing.shape[1]]
        if view.like.shape[-1] in columns or len(columns) < inducing.shape[1]:
            raise InputError(
                f"The TrendKernel is given the columns {list(view.columns)}, but needs "
                f"{inducing.shape[1]} covariates for its inducing points, and not the treatment. "
                "Change its active_dims or its inducing points."
            )
        points = Points(inducing.double())
        precise, _ = evaluator(replicate(self.base_kernel, Tensor.double), points.x)
        gram = precise.matrix(points, points)
        factor = cholesky(add_to_diagonal(gram, INDUCING_JITTER * gram.diagonal().mean()))
        identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
        correlation, amplitude = evaluator(self.base_kernel, inducing)
        trend = Trend(
            correlation,
            Points(inducing),
            whiten(factor, identity).mT.to(inducing.dtype),
            None if self.basis is None else self.basis.unweighted,
            self.scales(),
        )
        return [Component(correlation, amplitude * self.remainder_scale, columns, trend)]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        [component] = self.list_components(View(tuple(range(x1.shape[-1])), x1))
        if not diag:
            return component.covariance(x1, x2)
        shape = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], component.variance.shape)
        pairs = (x.expand(*shape, -1, -1).movedim(-2, 0).unsqueeze(-2) for x in (x1, x2))
        return component.covariance(*pairs)[..., 0, 0].movedim(0, -1)
