"""Correlations between tasks, such as the outcomes with and without a treatment."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.solver.combinations import diagonal_of
from ppk_torch.solver.correlations import Correlation, Points


@dataclass(frozen=True)
class Tabled(Correlation):
    """The entries of a ``table``, (T, T) or (K, T, T), between points that are tasks' numbers."""

    table: Tensor

    def select(self, regions: Tensor) -> "Tabled":
        return Tabled(self.table[regions]) if self.table.ndim > 2 else self

    def _tasks(self, points: Points) -> Tensor:
        """(..., m, T), true at each point's task."""
        found = points.x.long() == torch.arange(self.table.shape[-1], device=self.table.device)
        if not found.any(-1).all():
            raise InputError(
                f"An IndexKernel has {self.table.shape[-1]} tasks, but is given other numbers. "
                "Number the tasks from 0, and give it their column alone as its active_dims."
            )
        return found.to(self.table)

    def matrix(self, left: Points, right: Points) -> Tensor:
        return self._tasks(left) @ self.table @ self._tasks(right).mT

    def diagonal(self, points: Points) -> Tensor:
        return (self._tasks(points) * self.table.diagonal(dim1=-2, dim2=-1)[..., None, :]).sum(-1)


@dataclass(frozen=True)
class TwoTasks(Correlation):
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
