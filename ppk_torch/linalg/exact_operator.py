"""The base of this package's operators: no iterative or stochastic method, at any size."""

import torch
from linear_operator.operators import (
    BatchRepeatLinearOperator,
    DenseLinearOperator,
    LinearOperator,
)
from torch import Tensor


class ExactOperator(LinearOperator):
    """One matrix, without a batch. Entries come from products with unit vectors."""

    def _choose_root_method(self) -> str:
        # Above 800 rows the stock choice is a rank-100 Lanczos root, which loses most variance.
        return "cholesky"

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return BatchRepeatLinearOperator(self, batch_repeat=torch.Size([1]))

    def _columns(self, columns: Tensor) -> Tensor:
        rows = torch.arange(self.shape[-1], device=self.device)
        return self._matmul((rows[:, None] == columns).to(self.dtype))

    def _getitem(self, row_index: slice | Tensor, col_index: slice | Tensor) -> LinearOperator:
        whole = slice(None)
        if all(isinstance(i, slice) and i == whole for i in (row_index, col_index)):
            return self
        columns = torch.arange(self.shape[-1], device=self.device)[col_index]
        return DenseLinearOperator(self._columns(columns)[row_index])

    def _get_indices(self, row_index: Tensor, col_index: Tensor) -> Tensor:
        columns, places = (col_index % self.shape[-1]).unique(return_inverse=True)
        return self._columns(columns)[row_index, places]
