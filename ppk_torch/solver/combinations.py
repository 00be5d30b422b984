"""Correlations that are made of others."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ppk_torch.solver.correlations import Correlation, Points


@dataclass(frozen=True)
class Joined:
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


@dataclass(frozen=True)
class Picked:
    """A correlation of some ``columns`` of the points."""

    inner: Correlation
    columns: tuple[int, ...]

    def select(self, regions: Tensor) -> "Picked":
        return replace(self, inner=self.inner.select(regions))

    def matrix(self, left: Points, right: Points) -> Tensor:
        return self.inner.matrix(left.pick(self.columns), right.pick(self.columns))

    def diagonal(self, points: Points) -> Tensor:
        return self.inner.diagonal(points.pick(self.columns))


@dataclass(frozen=True)
class TwoTasks:
    """A correlation on (x, t), for t of 0 and 1. A point is x, a and b in a f(x, 0) + b f(x, 1)."""

    inner: Correlation

    def select(self, regions: Tensor) -> "TwoTasks":
        return replace(self, inner=self.inner.select(regions))

    def matrix(self, left: Points, right: Points) -> Tensor:
        one, other = (points.x[..., -2:].mT.flatten(-2) for points in (left, right))
        matrix = self.inner.matrix(*(each.remember("tasks", _both_tasks) for each in (left, right)))
        matrix = matrix * one[..., :, None] * other[..., None, :]
        return matrix.unflatten(-1, (2, -1)).sum(-2).unflatten(-2, (2, -1)).sum(-3)

    def diagonal(self, points: Points) -> Tensor:
        return diagonal_of(self, points)


def _both_tasks(x: Tensor) -> Points:
    """(..., m, p + 2) → (..., 2m, p + 1): the covariates with t = 0, and then with t = 1."""
    tasks = [torch.nn.functional.pad(x[..., :-2], (0, 1), value=t) for t in (0, 1)]
    return Points(torch.cat(tasks, -2))


def diagonal_of(correlation: Correlation, points: Points) -> Tensor:
    """The diagonal from ``matrix``, with one row to a batch."""
    alone = Points(points.x.movedim(-2, 0).unsqueeze(-2))
    return correlation.matrix(alone, alone)[..., 0, 0].movedim(0, -1)
