"""The inverse of a patchwork covariance K = A − C D⁻¹ Cᵀ + Φ Φᵀ, for leave-one-out.

U = A⁻¹C        S = D − CᵀU        V = (A⁻¹ + U S⁻¹ Uᵀ) Φ        P = I + ΦᵀV

K⁻¹ = A⁻¹ + U S⁻¹ Uᵀ − V P⁻¹ Vᵀ
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from linear_operator.operators import LinearOperator, TriangularLinearOperator
from torch import Tensor

from ppk_torch.regions.layout import Batch
from ppk_torch.regions.stitches import Stitches
from ppk_torch.solver.boundaries import BoundarySystem
from ppk_torch.solver.cholesky import add_to_diagonal, cholesky, whiten
from ppk_torch.solver.closed_form import ClosedForm
from ppk_torch.solver.deferred_operator import DeferredOperator
from ppk_torch.solver.exact_operator import ExactOperator, exact


class _Inverted(ClosedForm):
    """A⁻¹, whose gradient −A⁻¹ G A⁻¹ need not pass back through the factor."""

    @staticmethod
    def plain(matrix: Tensor) -> Tensor:
        return torch.cholesky_inverse(cholesky(matrix)).mT

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        inverse = _Inverted.plain(matrix)
        ctx.save_for_backward(inverse)
        return inverse

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        [inverse] = ctx.saved_tensors
        return (inverse @ gradient @ inverse).neg_()


class Inverse:
    """K⁻¹ in float64, from the masked A, C and Φ of the ``batch``, and all regions' shares of D."""

    def __init__(
        self,
        local: Tensor,
        cross: Tensor,
        features: Tensor,
        boundary: Tensor,
        batch: Batch,
        stitches: Stitches,
    ) -> None:
        self._batch, self._local = batch, _Inverted.of(local.double())
        both = self._local @ torch.cat([cross, features.double()], -1)
        self._cross, solved = both.split([cross.shape[-1], features.shape[-1]], -1)
        shares = boundary.double().index_add(0, batch.regions, cross.mT @ self._cross, alpha=-1)
        self._system = BoundarySystem(shares, stitches)
        trend = solved + self._stitching(features.double())
        precision = add_to_diagonal((features.double().mT @ trend).sum(0), 1)
        self._trend = whiten(cholesky(precision), trend.flatten(0, 1).mT).mT.reshape(trend.shape)

    def _stitching(self, padded: Tensor) -> Tensor:
        jumps = self._system.solve_regions(self._cross.mT @ padded, self._batch.regions)
        return self._cross @ jumps

    def times(self, right: Tensor) -> Tensor:
        """K⁻¹ ``right``, (n, q)."""
        padded = self._batch.gather(right).double()
        trend = self._trend @ (self._trend.mT @ padded).sum(0)
        solved = self._local @ padded + self._stitching(padded) - trend
        return self._batch.scatter(solved, len(right)).to(right)

    def diagonal(self, n_rows: int) -> Tensor:
        inverse = self._system.inverse_shares()[self._batch.regions]
        stitching = (self._cross @ inverse * self._cross).sum(-1)
        padded = self._local.diagonal(dim1=-2, dim2=-1) + stitching - self._trend.square().sum(-1)
        return self._batch.scatter(padded, n_rows)


class LazyFactor(TriangularLinearOperator):
    """A covariance's Cholesky factor, which is dense and so is formed only if it is looked at.

    GPyTorch's leave-one-out asks it only for solves, and for the diagonal of one with the identity.
    """

    _covariance: ExactOperator | None = None
    _inverse: Callable[[], Inverse]

    @classmethod
    def of(cls, covariance: ExactOperator, inverse: Callable[[], Inverse]) -> "LazyFactor":
        factor = cls.__new__(cls)
        factor._covariance, factor._inverse = covariance, cache(inverse)
        return factor

    def __getattr__(self, name: str) -> Any:
        if self._covariance is None:
            raise AttributeError(name)
        covariance, self._covariance = self._covariance, None
        super().__init__(covariance._cholesky())
        return getattr(self, name)

    def _size(self) -> torch.Size:
        return super()._size() if self._covariance is None else self._covariance.shape

    def _cholesky_solve(self, rhs: Tensor, upper: bool = False) -> Tensor | LinearOperator:
        if self._covariance is None or upper or rhs.ndim != 2:
            return super()._cholesky_solve(rhs, upper)
        inverse, size = self._inverse(), len(rhs)
        if rhs.requires_grad or not _is_identity(rhs):
            return inverse.times(rhs)
        diagonal = inverse.diagonal(size).to(rhs)
        return DeferredOperator(
            rhs, n_columns=size, build=lambda: exact(inverse.times(rhs)), diagonal=diagonal
        )


def _is_identity(matrix: Tensor) -> bool:
    square = matrix.shape[0] == matrix.shape[1]
    return square and bool((matrix.diagonal() == 1).all() & (matrix.count_nonzero() == len(matrix)))
