"""The base of this package's operators: no iterative or stochastic method, at any size."""

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

Index = int | slice | Tensor


class ExactOperator(LinearOperator):
    """One matrix, without a batch. Entries come from products with unit vectors."""

    def _choose_root_method(self) -> str:
        # Above 800 rows the stock choice is a 100-column Lanczos root, which loses most variance.
        return "cholesky"

    def diagonalization(self, method: str | None = None) -> tuple[Tensor, LinearOperator]:
        return super().diagonalization(method or "symeig")

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return Repeated(self, shape=torch.Size(batch_shape)) if batch_shape else self

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._expand_batch(torch.Size([*self.batch_shape[:dim], 1, *self.batch_shape[dim:]]))

    def _columns(self, columns: Tensor) -> Tensor:
        rows = torch.arange(self.shape[-1], device=self.device)
        return self._matmul((rows[:, None] == columns).to(self.dtype))

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index) -> LinearOperator:
        if all(isinstance(i, slice) and i == slice(None) for i in (row_index, col_index)):
            return self
        columns = torch.arange(self.shape[-1], device=self.device)[col_index]
        return DenseLinearOperator(self._columns(columns)[row_index])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        columns, places = (col_index % self.shape[-1]).unique(return_inverse=True)
        return self._columns(columns)[row_index, places]


class Repeated(ExactOperator):
    """The same matrix throughout a batch of the given ``shape``."""

    def __init__(self, matrix: LinearOperator, *, shape: torch.Size) -> None:
        super().__init__(matrix, shape=shape)
        self._matrix, self._shape = matrix, shape

    def _size(self) -> torch.Size:
        return self._shape + self._matrix.shape

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._matrix._expand_batch(batch_shape)

    def _broadcast(self, right: Tensor) -> Tensor:
        return right.expand(*torch.broadcast_shapes(self._shape, right.shape[:-2]), -1, -1)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._matrix._matmul(self._broadcast(rhs))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._matrix.mT._expand_batch(self._shape)

    def _diagonal(self) -> Tensor:
        return self._matrix.diagonal().expand(self.shape[:-1])

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index) -> LinearOperator:
        shape = torch.empty(self._shape, device=self.device)[batch_indices].shape
        return self._matrix._getitem(row_index, col_index)._expand_batch(shape)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self._matrix._get_indices(
            *torch.broadcast_tensors(row_index, col_index, *batch_indices)[:2]
        )

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        return self._matrix.solve(self._broadcast(right_tensor), left_tensor)

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        right = None if inv_quad_rhs is None else self._broadcast(inv_quad_rhs)
        quadratic, determinant = self._matrix.inv_quad_logdet(right, logdet, reduce_inv_quad)
        return quadratic, determinant.expand(self._shape)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        samples = self._matrix.zero_mean_mvn_samples(num_samples * self._shape.numel())
        return samples.view(num_samples, *self.shape[:-1])
