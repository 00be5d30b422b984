"""Cholesky factors, with a jitter that follows the matrix's own scale."""

import torch
from torch import Tensor

from ppk_torch.errors import NumericalError

_PANEL = 128
_JITTERS = {torch.float64: (1e-12, 1e-10, 1e-8, 1e-6), torch.float32: (1e-6, 1e-5, 1e-4, 1e-3)}


def cholesky(matrix: Tensor, precision: torch.dtype | None = None) -> Tensor:
    """The lower factor of (..., M, M). Only the members of a batch that fail get any jitter.

    ``precision`` is the dtype that the entries were computed in, if coarser than their own.
    """
    # The matrix is symmetric, and its transpose is already in LAPACK's column order.
    factor, failed = torch.linalg.cholesky_ex(matrix.mT)
    for jitter in _JITTERS[precision or matrix.dtype]:
        if not failed.any():
            return factor
        diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1)
        scale = diagonal.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(matrix.dtype).tiny)
        matrix = add_to_diagonal(matrix, jitter * scale * (failed > 0)[..., None])
        factor, failed = torch.linalg.cholesky_ex(matrix.mT)
    if failed.any():
        raise NumericalError(
            f"A covariance of {matrix.shape[-1]} rows is not positive definite in {matrix.dtype}. "
            "Check that the inputs and hyperparameters are finite, bound the noise from below, "
            "or use float64."
        )
    return factor


def semidefinite_root(matrix: Tensor) -> Tensor:
    """A lower triangular root of a covariance, which rounding may have left indefinite."""
    try:
        return cholesky(matrix)
    except NumericalError:
        if not matrix.isfinite().all():
            raise
    least = torch.linalg.eigvalsh(matrix.detach())[..., :1]
    return cholesky(add_to_diagonal(matrix, -2 * least.clamp_max(0)))


def whiten(factor: Tensor, right: Tensor) -> Tensor:
    """L⁻¹ ``right``, for the lower triangular ``factor`` L."""
    # Solving the transposed system keeps row-major operands in place.
    return torch.linalg.solve_triangular(factor.mT, right.mT, upper=True, left=False).mT


def times_lower(left: Tensor, factor: Tensor) -> Tensor:
    """``left`` (..., r) times the lower triangular ``factor``, without most of its zeros."""
    if len(factor) < 2 * _PANEL:
        return left @ factor
    rows, starts = left.flatten(0, -2), range(0, len(factor), _PANEL)
    panels = [rows[:, start:] @ factor[start:, start : start + _PANEL] for start in starts]
    return torch.cat(panels, 1).view(left.shape)


def log_determinant(factor: Tensor) -> Tensor:
    """log |L Lᵀ| for each member of the batch, in float64."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).double().log().sum(-1)


def add_to_diagonal(matrix: Tensor, values: Tensor | float) -> Tensor:
    out = matrix.clone()
    out.diagonal(dim1=-2, dim2=-1).add_(values)
    return out
