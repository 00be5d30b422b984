"""An operator that is built only if more than its diagonal is wanted."""

import operator
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator, RootLinearOperator
from torch import Tensor

from ppk_torch.solver.exact_operator import ExactOperator, Index, is_principal


def from_built(name: str) -> Callable[..., Any]:
    """A method that hands its call on to its owner's ``built`` operator."""

    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.built, name)(*args, **kwargs)

    return method


class DeferredOperator(ExactOperator):
    """A covariance between the rows ``x1`` (..., n, ·) and ``n_columns`` others.

    Marginal variances at many rows need no block of the matrix, so a known ``diagonal`` answers
    for itself, also after noise is added. All else goes to the operator that ``build`` returns.
    """

    def __init__(
        self,
        x1: Tensor,
        *,
        n_columns: int,
        build: Callable[[], LinearOperator],
        diagonal: Tensor | None = None,
    ) -> None:
        super().__init__(x1)
        self.x1, self._n_columns, self._build, self._known = x1, n_columns, build, diagonal
        self._with_gradients = torch.is_grad_enabled()

    @cached_property
    def built(self) -> LinearOperator:
        with torch.set_grad_enabled(self._with_gradients):
            return self._build()

    def _size(self) -> torch.Size:
        return torch.Size([*self.x1.shape[:-1], self._n_columns])

    def _diagonal(self) -> Tensor:
        return self.built.diagonal() if self._known is None else self._known

    def _derive(self, build: Callable[[], LinearOperator], diagonal: Tensor) -> LinearOperator:
        return DeferredOperator(self.x1, n_columns=self._n_columns, build=build, diagonal=diagonal)

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index) -> LinearOperator:
        def build() -> LinearOperator:
            return self.built._getitem(row_index, col_index, *batch_indices)

        if self._known is None or not is_principal(row_index, col_index):
            return build()
        diagonal = self._known[*batch_indices, row_index]
        x1 = self.x1[*batch_indices, row_index]
        return DeferredOperator(x1, n_columns=x1.shape[-2], build=build, diagonal=diagonal)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        if self._known is None or diag.shape not in ((), (1,), self._known.shape):
            return self.built.add_diagonal(diag)
        return self._derive(lambda: self.built.add_diagonal(diag), self._known + diag)

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return self.add_diagonal(other.diagonal())
        lazy = (
            isinstance(other, DeferredOperator | RootLinearOperator) and other.shape == self.shape
        )
        if self._known is None or not lazy:
            return self.built + other
        return self._derive(lambda: self.built + other, self._known + other.diagonal())  # type: ignore[union-attr]

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if self._known is None or other.ndim:
            return self.built._mul_constant(other)
        # Building anew leaves no unscaled copy of the blocks behind.
        return self._derive(lambda: self._build()._mul_constant(other), self._known * other)

    def __reduce__(self) -> Any:
        # A closure cannot be pickled, so a copy is the operator itself.
        return operator.getitem, ([self.built], 0)

    _density = from_built("_density")
    _matmul = from_built("_matmul")
    _solve = from_built("_solve")
    _transpose_nonbatch = from_built("_transpose_nonbatch")
    cholesky = from_built("cholesky")
    clone = from_built("clone")
    detach = from_built("detach")
    representation = from_built("representation")
    representation_tree = from_built("representation_tree")
    to = from_built("to")
    to_dense = from_built("to_dense")
    type = from_built("type")
    zero_mean_mvn_samples = from_built("zero_mean_mvn_samples")
