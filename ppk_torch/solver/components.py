"""The pieces that a prior is the sum of. A kernel lists its own, and the solver sees no more."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ppk_torch.solver.correlations import Correlation, Points


@dataclass(frozen=True)
class Trend:
    """Features φ = [ψ, 1, basis] × scales that all regions share, with ψ(x) = L⁻¹ k₀(Z, x)."""

    correlation: Correlation  # k₀, which sees as many leading columns as Z has
    inducing: Points  # Z
    projection: Tensor  # (m, m), L⁻ᵀ
    basis: Callable[[Points], Tensor] | None
    scales: Tensor  # (r,), each coefficient's prior standard deviation

    def seen(self, points: Points) -> Points:
        return points.pick(tuple(range(self.inducing.x.shape[-1])))

    def nystrom(self, points: Points) -> Tensor:
        """The Nyström features ψ at the points, (..., n, m)."""
        return self.correlation.matrix(self.seen(points), self.inducing) @ self.projection

    def columns(self, points: Points, nystrom: Tensor) -> list[Tensor]:
        """The parts of φ, before ``scales``."""
        parts = [nystrom, nystrom.new_ones(*nystrom.shape[:-1], 1)]
        return parts if self.basis is None else [*parts, self.basis(points)]


@dataclass(frozen=True)
class Values:
    """One component at (k, m) rows."""

    points: Points  # the columns that the component takes
    seen: Points  # those that its correlation takes
    load: Tensor  # (k, m)
    weight: Tensor  # (k, m), the load times the remainder's standard deviation
    nystrom: Tensor | None  # (k, m, inducing points)

    def double(self) -> "Values":
        nystrom = None if self.nystrom is None else self.nystrom.double()
        seen = Points(self.seen.x.double())
        return Values(self.points, seen, self.load.double(), self.weight.double(), nystrom)


@dataclass(frozen=True)
class Component:
    """A Gaussian process with covariance φᵀφ′ + [same region] variance (correlation − ψᵀψ′).

    It takes the covariates in ``columns``, and enters a row times that row's ``load``-th load.
    δ is the jump in the sum of the ``stitched`` components.
    """

    correlation: Correlation
    variance: Tensor  # () or (K,)
    columns: tuple[int, ...]
    trend: Trend | None = None
    load: int = 0
    stitched: bool = True

    def select(self, regions: Tensor) -> "Component":
        variance = self.variance[regions] if self.variance.ndim else self.variance
        return replace(self, correlation=self.correlation.select(regions), variance=variance)

    def scaled(self, variance: Tensor) -> "Component":
        trend = self.trend and replace(self.trend, scales=self.trend.scales * variance.sqrt())
        return replace(self, variance=self.variance * variance, trend=trend)

    def at(self, covariates: Points, load: Tensor) -> Values:
        points, weight = covariates.pick(self.columns), load * self.variance.sqrt()[..., None]
        if self.trend is None:
            return Values(points, points, load, weight, None)
        return Values(points, self.trend.seen(points), load, weight, self.trend.nystrom(points))

    def remainder(self, one: Values, other: Values) -> Tensor:
        """correlation − ψᵀψ′ between two batches of rows, (k, m, n)."""
        matrix = self.correlation.matrix(one.seen, other.seen)
        if one.nystrom is None or other.nystrom is None:
            return matrix
        return torch.baddbmm(matrix, one.nystrom, other.nystrom.mT, alpha=-1)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """The covariance within one region, (..., n, p), (..., m, p) → (..., n, m)."""
        one, other = (self.at(Points(x), x.new_ones(())) for x in (left, right))
        matrix = self.correlation.matrix(one.seen, other.seen)
        if self.trend is None or one.nystrom is None or other.nystrom is None:
            return self.variance[..., None, None] * matrix
        remainder = self.variance[..., None, None] * (matrix - one.nystrom @ other.nystrom.mT)
        rows = torch.cat(self.trend.columns(one.points, one.nystrom), -1)
        columns = torch.cat(self.trend.columns(other.points, other.nystrom), -1)
        return (rows * self.trend.scales.square()) @ columns.mT + remainder
