"""Regions reduced to sums, with the gradient in closed form.

With T = [Φ y], a region enters all else only through log |A|, CᵀA⁻¹C, CᵀA⁻¹T and TᵀA⁻¹T.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ppk_torch.runtime.fast import product
from ppk_torch.runtime.guards import guarded
from ppk_torch.solver.cholesky import cholesky, log_determinant, whiten
from ppk_torch.solver.closed_form import ClosedForm

_GRAM_PANEL = 128


class Sums(NamedTuple):
    """What k regions contribute, in float64."""

    log_determinant: Tensor  # (k,)       log |A|
    cross_gram: Tensor  # (k, c, c)       CᵀA⁻¹C
    coupling: Tensor  # (k, c, s)         CᵀA⁻¹T
    gram: Tensor  # (s, s)                Σ TᵀA⁻¹T


class Whitened(NamedTuple):
    """k regions after factorisation."""

    factor: Tensor  # (k, M, M)           L
    cross: Tensor  # (k, M, c)            L⁻¹C, in float64
    shared: Tensor  # (k, M, s)           L⁻¹T

    @classmethod
    def of(cls, local: Tensor, cross: Tensor, shared: Tensor) -> "Whitened":
        factor = cholesky(local)
        # S is a difference of nearly equal matrices, so all that touches δ is in float64.
        whitened = whiten(factor.double(), cross.double()) if cross.numel() else cross.double()
        return cls(factor, whitened, whiten(factor, shared))

    def sums(self, rough: bool = False) -> Sums:
        """The regions' sums. ``rough`` keeps the working precision, enough to tune at B = 0."""
        shared = self.shared if rough else self.shared.double()
        return Sums(
            log_determinant(self.factor),
            self.cross.mT @ self.cross,
            (self.cross.mT.to(shared) @ shared).double(),
            gram_matrix(shared.flatten(0, 1)).double(),
        )


def gram_matrix(columns: Tensor) -> Tensor:
    """XᵀX from its upper panels alone, since torch has no symmetric product."""
    size = columns.shape[1]
    if columns.dtype == torch.float32:  # for which `product` has its faster way
        columns = columns.mT.contiguous().mT
    if size < 2 * _GRAM_PANEL:
        return product(columns.mT, columns)
    out = columns.new_empty(size, size)
    for start in range(0, size, _GRAM_PANEL):
        stop = start + _GRAM_PANEL
        panel = product(columns[:, start:stop].mT, columns[:, start:])
        out[start:stop, start:] = panel
        out[stop:, start:stop] = panel[:, _GRAM_PANEL:].mT
    return out


class _RegionSums(ClosedForm):
    """With Z = [C T], U = A⁻¹Z and W the symmetrised gradient of ZᵀA⁻¹Z:

    ∂Z = U W        ∂A = (∂ log |A|) A⁻¹ − ½ U W Uᵀ
    """

    @staticmethod
    def plain(local: Tensor, cross: Tensor, shared: Tensor, rough: bool) -> Sums:
        return Whitened.of(local, cross, shared).sums(rough)

    @staticmethod
    def forward(
        ctx: Any, local: Tensor, cross: Tensor, shared: Tensor, rough: bool
    ) -> tuple[Tensor, ...]:
        whitened = Whitened.of(local, cross, shared)
        ctx.save_for_backward(whitened.factor, local, cross, shared)
        ctx.rough = rough
        return tuple(whitened.sums(rough))

    @staticmethod
    @guarded()
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        factor, local, cross, shared = ctx.saved_tensors
        if torch.is_grad_enabled():
            return _RegionSums.plain_gradients(ctx, (local, cross, shared, ctx.rough), gradients)
        given, dtype = Sums(*gradients), factor.dtype
        inverse = torch.cholesky_inverse(factor).mT
        solved = inverse @ shared
        d_shared = product(solved, (given.gram + given.gram.mT).to(dtype))
        d_cross, left, right = cross, d_shared, solved
        if cross.numel():
            solved_cross = torch.cholesky_solve(cross.double(), factor.double())
            d_cross = solved_cross @ (given.cross_gram + given.cross_gram.mT)
            d_cross += solved.double() @ given.coupling.mT
            d_shared += (solved_cross @ given.coupling).to(dtype)
            left = torch.cat([d_shared, d_cross.to(dtype)], -1)
            right = torch.cat([solved, solved_cross.to(dtype)], -1)
        d_local = inverse.mul_(given.log_determinant.to(dtype)[:, None, None])
        return d_local.baddbmm_(left, right.mT, alpha=-0.5), d_cross.to(cross.dtype), d_shared, None


def region_sums(local: Tensor, cross: Tensor, shared: Tensor, rough: bool = False) -> Sums:
    """The sums of A (k, M, M), C (k, M, c) and T (k, M, s). Padding is I in A, and else 0."""
    return Sums(*_RegionSums.of(local, cross, shared, rough))
