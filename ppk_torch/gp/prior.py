"""The prior's blocks for a run of regions: A, C, D and Φ of the patchwork covariance.

A row is Σ loadⱼ × processⱼ(x). With a treatment the processes are θ and f, and the loads are
(w, 1) for an outcome and (1, 0) for an effect. The first process is the stitched one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.evaluation import General, Points, Stationary, evaluator
from ppk_torch.gp.replicas import replicate
from ppk_torch.gp.treatment_kernel import TreatmentEffectKernel
from ppk_torch.gp.trend_kernel import Trend, TrendKernel
from ppk_torch.regions.layout import Batch

# δ is observed with this share of the two regions' prior variances. Points made from one pair
# of rows nearly coincide, and without it Cov(δ) would be singular.
NUGGET = 1e-6


def region_index(inputs: Tensor, cuts: Tensor, n_covariates: int) -> Tensor:
    return torch.bucketize(inputs[..., n_covariates].detach().contiguous(), cuts)


@dataclass(frozen=True)
class Process:
    """One Gaussian process: an optional trend, and a remainder of amplitude ``variance``."""

    base: Stationary | General
    variance: Tensor  # () or (k,)
    trend: Trend | None

    @classmethod
    def of(cls, kernel: Kernel, like: Tensor) -> "Process":
        if isinstance(kernel, TrendKernel) and kernel.active_dims is None:
            trend = kernel.trend()
            return cls(trend.base, trend.base.amplitude * kernel.remainder_scale, trend)
        base = evaluator(kernel, like)
        return cls(base, base.amplitude, None)

    def select(self, regions: Tensor) -> "Process":
        variance = self.variance[regions] if self.variance.ndim else self.variance
        return Process(self.base.select(regions), variance, self.trend)

    def at(self, points: Points, load: Tensor) -> "Values":
        weight = load * self.variance.sqrt()[..., None]
        if self.trend is None:
            return Values(points, load, weight, None)
        return Values(self.trend.seen(points), load, weight, self.trend.nystrom(points))


@dataclass(frozen=True)
class Values:
    """One process at (k, m) rows."""

    points: Points
    load: Tensor  # (k, m)
    weight: Tensor  # (k, m), the load times the remainder's standard deviation
    nystrom: Tensor | None  # (k, m, inducing points)

    def double(self) -> "Values":
        nystrom = None if self.nystrom is None else self.nystrom.double()
        points = Points(self.points.x.double())
        return Values(points, self.load.double(), self.weight.double(), nystrom)


@dataclass(frozen=True)
class Rows:
    """(k, m) rows. ``values`` is shorter than the processes where the last loads are zero."""

    points: Points
    values: tuple[Values, ...]


class _Weighted(torch.autograd.Function):
    """total + diag(left) matrix diag(right), in fewer passes over memory than autograd takes."""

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
    @torch.autograd.function.once_differentiable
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
    processes: Sequence[Process], left: Sequence[Values], right: Sequence[Values]
) -> Tensor:
    total: Any = None
    for process, one, other in zip(processes, left, right, strict=False):
        matrix = process.base.matrix(one.points, other.points)
        if one.nystrom is not None and other.nystrom is not None:
            matrix = torch.baddbmm(matrix, one.nystrom, other.nystrom.mT, alpha=-1)
        total = _Weighted.apply(total, matrix, one.weight, other.weight)
    return total


class Prior:
    """A patchwork kernel at its present hyperparameters. With ``stitched`` off, B = 0."""

    def __init__(
        self, kernel: Kernel, cuts: Tensor, pseudo_inputs: Tensor, stitched: bool = True
    ) -> None:
        self.kernel, self.cuts = kernel, cuts
        self.n_regions, self.n_covariates = len(cuts) + 1, pseudo_inputs.shape[-1]
        self.has_treatment = isinstance(kernel, TreatmentEffectKernel)
        parts = (kernel.effect_kernel, kernel.baseline_kernel) if self.has_treatment else (kernel,)
        self.processes = [Process.of(part, cuts) for part in parts]
        self.scales = torch.cat([cuts[:0], *(p.trend.scales for p in self.processes if p.trend)])
        self.rank = len(self.scales)
        self.pseudo_inputs = pseudo_inputs.double()
        self.n_points = pseudo_inputs.shape[1] if stitched and len(cuts) else 0
        self.precise = self.processes[0]
        if self.n_points and cuts.dtype != torch.float64:
            self.precise = Process.of(replicate(parts[0], Tensor.double), self.pseudo_inputs)

    def region(self, inputs: Tensor) -> Tensor:
        return region_index(inputs, self.cuts, self.n_covariates)

    def check(self, inputs: Tensor, effect: bool = False) -> None:
        needs_weight = self.has_treatment and not effect
        least = self.n_covariates + 1 + needs_weight
        most = self.n_covariates + (3 if self.has_treatment else 1)
        if inputs.ndim != 2 or not least <= inputs.shape[-1] <= most:
            raise InputError(
                f"The inputs have shape {tuple(inputs.shape)}, but need {least} columns: "
                f"{self.n_covariates} covariates, the score{', the treatment' * needs_weight}. "
                f"Build them with partition.inputs(x{', treatment' * needs_weight})."
            )
        if inputs.dtype != self.cuts.dtype:
            raise InputError(
                f"The inputs are {inputs.dtype}, but the kernel is {self.cuts.dtype}. "
                f"Convert one of them with .to({inputs.dtype})."
            )

    def region_bytes(self, n_rows: int) -> int:
        """The size of one region's factors."""
        return n_rows * (n_rows + 2 * self.n_points + self.rank) * self.cuts.element_size()

    def select(self, regions: Tensor) -> "RegionalPrior":
        return RegionalPrior(self, regions)


class RegionalPrior:
    """The prior of k chosen regions."""

    def __init__(self, prior: Prior, regions: Tensor) -> None:
        self._prior, self._size = prior, len(regions)
        self._processes = [process.select(regions) for process in prior.processes]
        self._edges: Values | None = None
        if prior.n_points:
            self._precise = prior.precise.select(regions)
            sides = torch.stack([regions - 1, regions], 1)
            inside = sides.clamp(0, prior.n_regions - 2)
            # δ is θ below a boundary minus θ above it.
            sign = (sides == inside) * (2 * (sides - regions[:, None]) + 1).double()
            points = Points(prior.pseudo_inputs[inside].flatten(1, 2))  # (k, 2B, p)
            self._edges = self._precise.at(points, sign.repeat_interleave(prior.n_points, 1))

    def rows(
        self, inputs: Tensor, batch: Batch, effect: bool = False, points: Points | None = None
    ) -> Rows:
        """The batch's outcomes, or its effects. ``points`` reuses an earlier call's."""
        prior, mask = self._prior, batch.mask.to(inputs.dtype)
        points = points or Points(inputs[batch.rows, : prior.n_covariates])
        loads = [mask]
        if prior.has_treatment and not effect:
            loads = [prior.kernel.weight(inputs[batch.rows, prior.n_covariates + 1]) * mask, mask]
        pairs = zip(self._processes, loads, strict=False)
        return Rows(points, tuple(process.at(points, load) for process, load in pairs))

    def covariance(self, left: Rows, right: Rows) -> Tensor:
        """Of the remainders, (k, m, n)."""
        return _covariance(self._processes, left.values, right.values)

    def paired_covariance(self, left: Rows, right: Rows) -> Tensor:
        """The diagonal of that, (k, m), where both stand at the same points."""
        total = torch.zeros_like(left.values[0].load)
        for process, one, other in zip(self._processes, left.values, right.values, strict=False):
            variance = process.base.diagonal(one.points)
            if one.nystrom is not None:
                variance = variance - one.nystrom.square().sum(-1)
            total = total + variance * one.weight * other.weight
        return total

    def features(self, rows: Rows, *extra: Tensor, scaled: bool = True) -> Tensor:
        """Φ, (k, m, r), then any ``extra`` columns. Unless ``scaled``, without ``Prior.scales``."""
        load = rows.values[0].load
        parts = [load.new_empty(*load.shape, 0)]
        for number, process in enumerate(self._processes):
            if process.trend is None:
                continue
            values = rows.values[number] if number < len(rows.values) else None
            if values is None or values.nystrom is None:
                parts.append(load.new_zeros(*load.shape, len(process.trend.scales)))
            else:
                columns = process.trend.columns(rows.points, values.nystrom)
                parts += [column * values.load[..., None] for column in columns]
        features = torch.cat([*parts, *extra], -1)
        if scaled and self._prior.rank:
            features[..., : self._prior.rank] *= self._prior.scales
        return features

    def cross(self, rows: Rows) -> Tensor:
        """C, (k, m, 2B), in float64."""
        values = rows.values[0]
        if self._edges is None:
            return values.load.new_empty(*values.load.shape, 0, dtype=torch.float64)
        return _covariance([self._precise], [values.double()], [self._edges])

    def boundary(self) -> Tensor:
        """The regions' shares of D, (k, 2B, 2B), in float64 and with the nugget."""
        if self._edges is None:
            return self._prior.pseudo_inputs.new_empty(self._size, 0, 0)
        process, edges = self._precise, self._edges
        nugget = NUGGET * process.base.diagonal(edges.points) * process.variance[..., None]
        return _covariance([process], [edges], [edges]) + torch.diag_embed(nugget)
