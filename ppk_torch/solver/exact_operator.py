"""The base of this package's operators: no iterative or stochastic method, at any size.

Above 800 rows a stock operator solves by conjugate gradients and samples from a 100-column root.
So whatever is made of an exact operator is an exact one again.
"""

from typing import Any

import torch
from linear_operator import to_linear_operator
from linear_operator.operators import (
    DenseLinearOperator,
    LinearOperator,
    RootLinearOperator,
    SumLinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.runtime.guards import guarded
from ppk_torch.runtime.memory import require_memory
from ppk_torch.solver.cholesky import cholesky, log_determinant, semidefinite_root, whiten

Index = int | slice | Tensor
# Matrices that exist at once while a dense one is formed and factorised.
_DENSE_COPIES = 3


def exact(matrix: LinearOperator | Tensor) -> "ExactOperator":
    return matrix if isinstance(matrix, ExactOperator) else Direct(to_linear_operator(matrix))


def is_principal(row_index: Index, col_index: Index) -> bool:
    """Whether these take the same run of rows and of columns."""
    return isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index


class ExactOperator(LinearOperator):
    """Entries come from products with unit vectors, and all else from a dense Cholesky factor.

    A subclass replaces what its structure can do faster. Every method is in plain operations,
    since the stock ones have first derivatives only.
    """

    def _require_operand(self, right: Tensor) -> None:
        n_rows = right.shape[-2:][:1]
        if n_rows != self.shape[-1:]:
            raise InputError(
                f"The operand has shape {tuple(right.shape)}, but the covariance has shape "
                f"{tuple(self.shape)}. Give it {self.shape[-1]} rows."
            )

    def _require_dense(self) -> None:
        require_memory(
            _DENSE_COPIES * self.shape.numel() * self.dtype.itemsize,
            self.device,
            f"A dense covariance of shape {tuple(self.shape)}",
            "Ask for fewer rows at a time, or for variances, or for draws without base samples.",
        )

    @guarded()
    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        if isinstance(other, LinearOperator):
            return exact(super().matmul(other))
        self._require_operand(other)
        return self._matmul(other[:, None])[..., 0] if other.ndim == 1 else self._matmul(other)

    @guarded()
    def _columns(self, columns: Tensor) -> Tensor:
        rows = torch.arange(self.shape[-1], device=self.device)
        return self._matmul((rows[:, None] == columns).to(self.dtype))

    def to_dense(self) -> Tensor:
        self._require_dense()
        return self._columns(torch.arange(self.shape[-1], device=self.device))

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index) -> LinearOperator:
        if self.batch_shape:
            return exact(self.to_dense()[*batch_indices, row_index, col_index])
        rows, columns = (torch.arange(size, device=self.device) for size in self.shape)
        if len(rows[row_index]) < len(columns[col_index]):
            return exact(self._transpose_nonbatch()._columns(rows[row_index])[col_index].mT)
        return exact(self._columns(columns[col_index])[row_index])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        columns, places = (col_index % self.shape[-1]).unique(return_inverse=True)
        return self._columns(columns)[*batch_indices, row_index, places]

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        if torch.Size(batch_shape) == self.batch_shape:
            return self
        if self.batch_shape:
            return exact(self.to_dense().expand(*batch_shape, -1, -1))
        return Repeated(self, shape=torch.Size(batch_shape))

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        if self.batch_shape:
            return exact(self.to_dense().unsqueeze(dim))
        return self._expand_batch(torch.Size([1]))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return exact(self.to_dense().permute(*dims, -2, -1))

    def _sum_batch(self, dim: int) -> LinearOperator:
        return exact(self.to_dense().sum(dim))

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, Tensor):
            return exact(self.to_dense() + other)
        if isinstance(other, RootLinearOperator):  # the stock sum would factorise both at once
            return exact(SumLinearOperator(self, other))
        return exact(super().__add__(other))

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        shape = torch.broadcast_shapes(self.batch_shape, diag.shape[:-1])
        if diag.shape[-1:] not in ((), (1,)):
            self._require_operand(diag[..., None])
        return exact(LinearOperator.add_diagonal(self._expand_batch(shape), diag))

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return exact(super()._mul_constant(other))

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        return exact(self.to_dense() * other.to_dense())

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def cpu(self) -> LinearOperator:
        return self.to(torch.device("cpu"))

    def cuda(self, device_id: int | None = None) -> LinearOperator:
        return self.to(torch.device("cuda" if device_id is None else f"cuda:{device_id}"))

    @guarded()
    def _cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        factor = cholesky(self.to_dense())
        return TriangularLinearOperator(factor.mT if upper else factor, upper=upper)

    def _choose_root_method(self) -> str:
        return "cholesky"

    @guarded()
    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        if method not in (None, "cholesky"):
            return super().root_decomposition(method)
        return RootLinearOperator(exact(semidefinite_root(self.to_dense())))

    def diagonalization(self, method: str | None = None) -> tuple[Tensor, LinearOperator]:
        return super().diagonalization(method or "symeig")

    @guarded()
    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        root = semidefinite_root(self.to_dense())
        return (root @ root.new_empty(*root.shape[:-1], num_samples).normal_()).movedim(-1, 0)

    def _solve(self, rhs: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return torch.cholesky_solve(rhs, cholesky(self.to_dense()))

    @guarded()
    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        self._require_operand(right_tensor)
        vector = right_tensor.ndim == 1
        solved = self._solve(right_tensor[:, None] if vector else right_tensor)
        solved = solved if left_tensor is None else left_tensor @ solved
        return solved[..., 0] if vector else solved

    def _density(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """yᵀK⁻¹y (..., q) for each of the ``columns`` (..., n, q), and log |K|."""
        factor = cholesky(self.to_dense())
        return whiten(factor, columns).square().sum(-2), log_determinant(factor).to(self.dtype)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, reduce_inv_quad=reduce_inv_quad)[0]

    @guarded()
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        right = inv_quad_rhs
        if right is None:
            right = torch.empty(self.shape[-1], 0, dtype=self.dtype, device=self.device)
        self._require_operand(right)
        quadratic, determinant = self._density(right[:, None] if right.ndim == 1 else right)
        return quadratic.sum(-1) if reduce_inv_quad else quadratic, determinant


class Direct(ExactOperator):
    """Any operator, solved and sampled by the direct method."""

    def __init__(self, matrix: LinearOperator) -> None:
        super().__init__(matrix)
        self._matrix = matrix

    def _size(self) -> torch.Size:
        return self._matrix.shape

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._matrix._matmul(rhs)

    def _transpose_nonbatch(self) -> LinearOperator:
        return exact(self._matrix.mT)

    def _diagonal(self) -> Tensor:
        return self._matrix.diagonal()

    def to_dense(self) -> Tensor:
        self._require_dense()
        return self._matrix.to_dense()

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index) -> LinearOperator:
        if not isinstance(self._matrix, DenseLinearOperator):
            return super()._getitem(row_index, col_index, *batch_indices)
        return exact(self._matrix._getitem(row_index, col_index, *batch_indices))


class Repeated(ExactOperator):
    """The same matrix throughout a batch of the given ``shape``."""

    def __init__(self, matrix: LinearOperator, *, shape: torch.Size) -> None:
        super().__init__(matrix, shape=shape)
        self._matrix, self._shape = matrix, shape

    def _size(self) -> torch.Size:
        return self._shape + self._matrix.shape

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._matrix._expand_batch(batch_shape)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._expand_batch(torch.Size([*self._shape[:dim], 1, *self._shape[dim:]]))

    def _broadcast(self, right: Tensor) -> Tensor:
        return right.expand(*torch.broadcast_shapes(self._shape, right.shape[:-2]), -1, -1)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._matrix._matmul(self._broadcast(rhs))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._matrix.mT._expand_batch(self._shape)

    def _diagonal(self) -> Tensor:
        return self._matrix.diagonal().expand(self.shape[:-1])

    def to_dense(self) -> Tensor:
        return self._matrix.to_dense().expand(self.shape)

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index) -> LinearOperator:
        shape = torch.empty(self._shape, device=self.device)[batch_indices].shape
        return self._matrix._getitem(row_index, col_index)._expand_batch(shape)

    def _solve(self, rhs: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self._matrix._solve(self._broadcast(rhs))

    def _density(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        quadratic, determinant = self._matrix._density(self._broadcast(columns))
        return quadratic, determinant.expand(self._shape)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        samples = self._matrix.zero_mean_mvn_samples(num_samples * self._shape.numel())
        return samples.reshape(num_samples, *self.shape[:-1])
