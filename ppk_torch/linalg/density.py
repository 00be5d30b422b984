"""The Gaussian density of a patchwork covariance, with its gradient in closed form.

The covariance is blockdiag(A) − C D⁻¹ Cᵀ + Φ Φᵀ. With T = [Φ y], regions meet only in

    S = D − Σ CᵀA⁻¹C        E = Σ CᵀA⁻¹T        G = Σ TᵀA⁻¹T

after which Tᵀ(A − C D⁻¹ Cᵀ)⁻¹T = G + EᵀS⁻¹E, and the trend is an r × r problem.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ppk_torch.linalg.boundaries import BoundarySystem, to_boundaries
from ppk_torch.linalg.cholesky import add_to_diagonal, cholesky, log_determinant, whiten

_GRAM_PANEL = 96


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

    def sums(self) -> Sums:
        shared = self.shared.double()
        return Sums(
            log_determinant(self.factor),
            self.cross.mT @ self.cross,
            self.cross.mT @ shared,
            gram_matrix(shared.flatten(0, 1)),
        )


def gram_matrix(columns: Tensor) -> Tensor:
    """XᵀX from its lower panels alone, since torch has no symmetric product."""
    size = columns.shape[1]
    if size < 2 * _GRAM_PANEL:
        return columns.mT @ columns
    out = columns.new_empty(size, size)
    for start in range(0, size, _GRAM_PANEL):
        stop = start + _GRAM_PANEL
        panel = columns[:, start:stop].mT @ columns[:, :stop]
        out[start:stop, :stop], out[:start, start:stop] = panel, panel[:, :start].mT
    return out


class _RegionSums(torch.autograd.Function):
    """With Z = [C T], U = A⁻¹Z and W the symmetrised gradient of ZᵀA⁻¹Z:

    ∂Z = U W        ∂A = (∂ log |A|) A⁻¹ − ½ U W Uᵀ
    """

    @staticmethod
    def forward(ctx: Any, local: Tensor, cross: Tensor, shared: Tensor) -> tuple[Tensor, ...]:
        whitened = Whitened.of(local, cross, shared)
        ctx.save_for_backward(whitened.factor, cross, shared)
        return tuple(whitened.sums())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factor, cross, shared = ctx.saved_tensors
        given, dtype = Sums(*gradients), factor.dtype
        inverse = torch.cholesky_inverse(factor).mT
        solved = inverse @ shared
        d_shared = solved @ (given.gram + given.gram.mT).to(dtype)
        d_cross, left, right = cross, d_shared, solved
        if cross.numel():
            solved_cross = torch.cholesky_solve(cross.double(), factor.double())
            d_cross = solved_cross @ (given.cross_gram + given.cross_gram.mT)
            d_cross += solved.double() @ given.coupling.mT
            d_shared += (solved_cross @ given.coupling).to(dtype)
            left = torch.cat([d_shared, d_cross.to(dtype)], -1)
            right = torch.cat([solved, solved_cross.to(dtype)], -1)
        d_local = inverse.mul_(given.log_determinant.to(dtype)[:, None, None])
        return d_local.baddbmm_(left, right.mT, alpha=-0.5), d_cross.to(cross.dtype), d_shared


def region_sums(local: Tensor, cross: Tensor, shared: Tensor) -> Sums:
    """From A (k, M, M), C (k, M, c) and T (k, M, s). Padding is the identity in A, 0 elsewhere."""
    return Sums(*_RegionSums.apply(local, cross, shared))


def integrate_trend(gram: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """From Tᵀ K⁻¹ T: yᵀ(K + ΦΦᵀ)⁻¹y for each column y after the first ``rank``, and log |P|."""
    quadratic = gram.diagonal()[rank:]
    if not rank:
        return quadratic, gram.new_zeros(())
    precision = add_to_diagonal(gram[None, :rank, :rank], 1)
    sums = region_sums(precision, precision.new_empty(1, rank, 0), gram[None, :rank, rank:])
    return quadratic - sums.gram.diagonal(), sums.log_determinant[0]


def quadratic_and_log_determinant(
    local: Tensor, cross: Tensor, boundary: Tensor, features: Tensor, targets: Tensor
) -> tuple[Tensor, Tensor]:
    """yᵀK⁻¹y for each column of ``targets`` (K, M, q), and log |K|, in float64."""
    sums = region_sums(local, cross, torch.cat([features, targets], -1))
    prior, schur = BoundarySystem(boundary), BoundarySystem(boundary - sums.cross_gram)
    coupling = to_boundaries(sums.coupling)
    gram = sums.gram + coupling.flatten(0, 1).mT @ schur.solve(coupling).flatten(0, 1)
    quadratic, trend = integrate_trend(gram, features.shape[-1])
    stitching = schur.log_determinant - prior.log_determinant
    return quadratic, sums.log_determinant.sum() + stitching + trend
