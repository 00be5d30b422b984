"""Correlations that are made of others."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ppk_torch.solver.correlations import Correlation, Points


@dataclass(frozen=True)
class Joined(Correlation):
    """The sum or the product of each part's correlation × variance, which is () or (K,)."""

    parts: tuple[tuple[Correlation, Tensor], ...]
    join: Callable[[Tensor, Tensor], Tensor]

    def select(self, regions: Tensor) -> "Joined":
        parts = ((c.select(regions), v[regions] if v.ndim else v) for c, v in self.parts)
        return replace(self, parts=tuple(parts))

    def matrix(self, left: Points, right: Points) -> Tensor:
        terms = (part.matrix(left, right) * size[..., None, None] for part, size in self.parts)
        return functools.reduce(self.join, terms)

    def diagonal(self, points: Points) -> Tensor:
        terms = (part.diagonal(points) * size[..., None] for part, size in self.parts)
        return functools.reduce(self.join, terms)


@dataclass(frozen=True)
class Transformed(Correlation):
    """A correlation of the points after a ``transform`` of their columns."""

    inner: Correlation
    transform: Callable[[Tensor], Tensor]

    def select(self, regions: Tensor) -> "Transformed":
        return replace(self, inner=self.inner.select(regions))

    def matrix(self, left: Points, right: Points) -> Tensor:
        moved = Points(self.transform(left.x))
        other = moved if left is right else Points(self.transform(right.x))
        return self.inner.matrix(moved, other)

    def diagonal(self, points: Points) -> Tensor:
        return self.inner.diagonal(Points(self.transform(points.x)))


@dataclass(frozen=True)
class Picked(Correlation):
    """A correlation of some ``columns`` of the points."""

    inner: Correlation
    columns: tuple[int, ...]

    def select(self, regions: Tensor) -> "Picked":
        return replace(self, inner=self.inner.select(regions))

    def matrix(self, left: Points, right: Points) -> Tensor:
        return self.inner.matrix(left.pick(self.columns), right.pick(self.columns))

    def diagonal(self, points: Points) -> Tensor:
        return self.inner.diagonal(points.pick(self.columns))


def diagonal_of(correlation: Correlation, points: Points) -> Tensor:
    """The diagonal from ``matrix``, with one row to a batch."""
    alone = Points(points.x.movedim(-2, 0).unsqueeze(-2))
    return correlation.matrix(alone, alone)[..., 0, 0].movedim(0, -1)
