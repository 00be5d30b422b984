"""The prior's blocks for a run of regions: A, C, D and Φ of the patchwork covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ppk_torch.regions.layout import Batch, Layout
from ppk_torch.regions.stitches import Stitches
from ppk_torch.runtime.shards import ALONE
from ppk_torch.solver.closed_form import ClosedForm
from ppk_torch.solver.components import Component, Values
from ppk_torch.solver.correlations import Points
from ppk_torch.solver.rows import Rows

# δ is observed with this share of the two regions' prior variances. Points made from one pair
# of rows nearly coincide, and without it Cov(δ) would be singular.
NUGGET = 1e-6


@dataclass(frozen=True)
class Evaluated:
    """Each component at (k, m) rows, or None where its load is zero."""

    points: Points
    values: tuple[Values | None, ...]
    mask: Tensor  # (k, m), 1 at real rows


class _Weighted(ClosedForm):
    """total + diag(left) matrix diag(right), in fewer passes over memory than autograd takes."""

    @staticmethod
    def plain(total: Tensor | None, matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
        out = matrix * left[..., :, None] * right[..., None, :]
        return out if total is None else total + out

    @staticmethod
    def forward(
        ctx: Any, total: Tensor | None, matrix: Tensor, left: Tensor, right: Tensor
    ) -> Tensor:
        ctx.save_for_backward(matrix if any(ctx.needs_input_grad[2:]) else None, left, right)
        out = matrix * left[..., :, None]
        if total is None:
            return out.mul_(right[..., None, :])
        return torch.addcmul(total, out, right[..., None, :], out=out)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        matrix, left, right = ctx.saved_tensors
        d_left = d_right = None
        if any(ctx.needs_input_grad[2:]):
            product = gradient * matrix
            d_left = (right[..., None, :] @ product.mT).squeeze(-2)
            d_right = (left[..., None, :] @ product).squeeze(-2)
        d_matrix = (gradient * left[..., :, None]).mul_(right[..., None, :])
        return gradient if ctx.needs_input_grad[0] else None, d_matrix, d_left, d_right


def _covariance(
    components: Sequence[Component], left: Sequence[Values | None], right: Sequence[Values | None]
) -> Tensor:
    total: Any = None
    for component, one, other in zip(components, left, right, strict=True):
        if one is None or other is None or not component.columns:  # a constant has no remainder
            continue
        total = _Weighted.of(total, component.remainder(one, other), one.weight, other.weight)
    return total


class Prior:
    """Independent ``components`` in regions that meet at the ``stitches``.

    Args:
        points: (P, p), the pseudo-inputs in the working precision. P may be 0.
        precise: the components in float64, which all that touches δ needs.
        first: the number of the first region, where the stitches are of one process's share.
    """

    def __init__(
        self,
        components: Sequence[Component],
        points: Tensor,
        stitches: Stitches,
        precise: Sequence[Component],
        first: int = 0,
    ) -> None:
        self.components, self.precise = components, [part for part in precise if part.stitched]
        self.dtype, self.device = points.dtype, points.device
        self.points, self.stitches, self.n_regions = points.double(), stitches, stitches.n_regions
        scales = (part.trend.scales for part in components if part.trend)
        self.scales = torch.cat([points.new_empty(0), *scales])
        self.n_features, self.first = len(self.scales), first
        self.shards = stitches.interface.shards if stitches.interface else ALONE

    def layout(self, rows: Rows) -> Layout:
        return Layout(rows.region - self.first, self.n_regions)

    def region_bytes(self, n_rows: int) -> int:
        """The size of one region's factors."""
        return n_rows * (n_rows + self.stitches.width + self.n_features) * self.dtype.itemsize

    def select(self, regions: Tensor) -> "RegionalPrior":
        return RegionalPrior(self, regions)


class RegionalPrior:
    """The prior of k chosen regions."""

    def __init__(self, prior: Prior, regions: Tensor) -> None:
        self._prior, self._size = prior, len(regions)
        numbers = regions + prior.first
        self._components = [component.select(numbers) for component in prior.components]
        self._edges: list[Values] = []
        if (stitches := prior.stitches).n_points:
            self._precise = [component.select(numbers) for component in prior.precise]
            # Padding repeats one of the region's own points, since far ones cost precision.
            slots, sign = stitches.slots[regions], stitches.signs[regions].double()
            slots = slots.where(sign != 0, slots.amin(1, keepdim=True))
            self._points = Points(prior.points[slots.clamp_max(stitches.n_points - 1)])  # (k, W, p)
            self._edges = [component.at(self._points, sign) for component in self._precise]

    def with_boundary_points(self, x: Tensor) -> Tensor:
        """(k, m + W, p): the covariates ``x`` (k, m, p), then the regions' pseudo-inputs."""
        if not self._edges:
            return x
        points = torch.nn.functional.pad(
            self._points.x, (0, x.shape[-1] - self._points.x.shape[-1])
        )
        return torch.cat([x, points.to(x)], 1)

    def evaluate(self, rows: Rows, batch: Batch, points: Points | None = None) -> Evaluated:
        """Each component at the batch's rows. ``points`` reuses those of an earlier call there."""
        points, mask = points or Points(rows.covariates[batch.rows]), batch.mask
        loads = [None if load is None else batch.gather(load) for load in rows.loads]
        values = tuple(
            None if (load := loads[component.load]) is None else component.at(points, load)
            for component in self._components
        )
        return Evaluated(points, values, mask.to(points.x.dtype))

    def covariance(self, left: Evaluated, right: Evaluated) -> Tensor:
        """The covariance (k, m, n) of the remainders at two sets of rows."""
        total = _covariance(self._components, left.values, right.values)
        shape = *left.mask.shape, right.mask.shape[1]
        return left.mask.new_zeros(shape) if total is None else total

    def paired_covariance(self, left: Evaluated, right: Evaluated) -> Tensor:
        """Row by row, the covariance (k, m) of two quantities' remainders at the same points."""
        total = torch.zeros_like(left.mask)
        for component, one, other in zip(self._components, left.values, right.values, strict=True):
            if one is None or other is None:
                continue
            variance = component.correlation.diagonal(one.seen)
            if one.nystrom is not None:
                variance = variance - one.nystrom.square().sum(-1)
            total = total + variance * one.weight * other.weight
        return total

    def features(self, rows: Evaluated, *extra: Tensor, scaled: bool = True) -> Tensor:
        """Φ, (k, m, r), then any ``extra`` columns. Unless ``scaled``, without ``Prior.scales``."""
        parts = [rows.mask.new_empty(*rows.mask.shape, 0)]
        for component, values in zip(self._components, rows.values, strict=True):
            if component.trend is None:
                continue
            if values is None or values.nystrom is None:
                parts.append(rows.mask.new_zeros(*rows.mask.shape, len(component.trend.scales)))
            else:
                columns = component.trend.columns(values.points, values.nystrom)
                parts += [column * values.load[..., None] for column in columns]
        features = torch.cat([*parts, *extra], -1)
        if scaled and self._prior.n_features:
            features[..., : self._prior.n_features] *= self._prior.scales
        return features

    def cross(self, rows: Evaluated) -> Tensor:
        """C, the signed covariance (k, m, W) of the rows with δ, in float64."""
        pairs = zip(self._components, rows.values, strict=True)
        stitched = [values for component, values in pairs if component.stitched]
        if not (self._edges and any(stitched)):
            width = self._prior.stitches.width
            return rows.mask.new_zeros(*rows.mask.shape, width, dtype=torch.float64)
        return _covariance(self._precise, [one and one.double() for one in stitched], self._edges)

    def boundary(self) -> Tensor:
        """The regions' shares of D, (k, W, W), in float64 and with the nugget."""
        if not self._edges:
            return self._prior.points.new_empty(self._size, 0, 0)
        variances = [
            NUGGET * component.correlation.diagonal(edges.seen) * component.variance[..., None]
            for component, edges in zip(self._precise, self._edges, strict=True)
        ]
        nugget = torch.diag_embed(torch.stack(variances).sum(0))
        return _covariance(self._precise, self._edges, self._edges) + nugget
