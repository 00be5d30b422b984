"""The covariance of regions that are stitched at their boundaries and share a trend."""

from collections.abc import Callable
from typing import Any

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator, RootLinearOperator
from torch import Tensor

from ppk_torch.regions.layout import Batch
from ppk_torch.regions.stitches import Stitches
from ppk_torch.runtime.guards import guarded
from ppk_torch.solver.boundaries import BoundarySystem
from ppk_torch.solver.cholesky import add_to_diagonal, cholesky
from ppk_torch.solver.density import Density
from ppk_torch.solver.elimination import Elimination
from ppk_torch.solver.exact_operator import ExactOperator, Index, is_principal
from ppk_torch.solver.inverse_operator import Inverse, LazyFactor
from ppk_torch.solver.sums import Whitened, region_sums

# Draws are made this many at a time, since their temporaries are several times their size.
_SLAB_DRAWS = 32


class PatchworkLinearOperator(ExactOperator):
    """blockdiag(A) − C D⁻¹ Cᵀ + Φ Φᵀ, the covariance of N rows given δ = 0.

    Products, solves, the log determinant, the diagonal and samples are exact and cost time
    linear in N. A posterior has the same form, so it is one of these too.

    Args:
        local: A, (k, M, M), the covariance within each of the batch's regions.
        cross: C, (k, M, W), the signed covariance of its rows with δ on its boundaries.
        boundary: (K, W, W), every region's share of D = Cov(δ), whether it has rows or not.
        features: Φ, (k, M, r).
        batch: the k regions, and which row stands in each of their M slots. Padding is ignored.
        n_rows: N.
        stitches: which point stands in each of the K × W slots. By default the regions form a
            chain, with B = W / 2 slots for the boundary below and then B for that above.
    """

    def __init__(
        self,
        local: Tensor,
        cross: Tensor,
        boundary: Tensor,
        features: Tensor,
        *,
        batch: Batch,
        n_rows: int,
        stitches: Stitches | None = None,
    ) -> None:
        stitches = stitches or Stitches.chain(len(boundary), cross.shape[-1] // 2, local.device)
        super().__init__(
            local, cross, boundary, features, batch=batch, n_rows=n_rows, stitches=stitches
        )
        self.local, self.cross, self.boundary, self.features = local, cross, boundary, features
        self.batch, self.n_rows, self.stitches = batch, n_rows, stitches
        self.system: BoundarySystem | None = None  # D, where it is factorised already

    def _size(self) -> torch.Size:
        return torch.Size([self.n_rows, self.n_rows])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _like(self, *parts: Tensor, **changes: Any) -> "PatchworkLinearOperator":
        other = PatchworkLinearOperator(*parts, **(self._kwargs | changes))
        other.system = self.system if other.boundary is self.boundary else None
        return other

    def _jumps(self) -> BoundarySystem:
        return self.system or BoundarySystem(self.boundary, self.stitches)

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index) -> LinearOperator:
        kept = torch.arange(self.n_rows, device=self.device)[row_index]
        if not (is_principal(row_index, col_index) and len(kept)):
            return super()._getitem(row_index, col_index)
        return self._like(*self._args, batch=self.batch.among(kept, self.n_rows), n_rows=len(kept))

    def _masked(self) -> tuple[Tensor, Tensor, Tensor]:
        """A with the identity at the padding, and C and Φ with zeros there."""
        mask = self.batch.mask[..., None]
        local = (self.local + self.local.mT) * (mask * mask.mT).to(self.dtype).div_(2)
        local = add_to_diagonal(local, ~self.batch.mask)
        return local, (self.cross * mask).double(), self.features * mask

    def _by_columns(self, function: Callable[[Tensor], Tensor], right: Tensor) -> Tensor:
        """Apply a map of padded (K, M, q) columns to a vector, a matrix or a batch of matrices."""
        columns = right if right.ndim == 1 else right.movedim(-2, 0)
        padded = function(self.batch.gather(columns.reshape(self.n_rows, -1)))
        out = self.batch.scatter(padded, self.n_rows).reshape(columns.shape)
        return out if right.ndim == 1 else out.movedim(0, -2).contiguous()

    def _matmul(self, rhs: Tensor) -> Tensor:
        def multiply(right: Tensor) -> Tensor:
            cross = self.cross.double()
            jumps = self._jumps().solve_regions(cross.mT @ right.double(), self.batch.regions)
            trend = self.features @ (self.features.mT @ right).sum(0)
            within = (self.local @ right + self.local.mT @ right) / 2
            return within - (cross @ jumps).to(right.dtype) + trend

        return self._by_columns(multiply, rhs)

    @guarded()
    def to_dense(self) -> Tensor:
        self._require_dense()
        batch, n_rows = self.batch, self.n_rows
        cross, features = (batch.scatter(part, n_rows) for part in (self.cross, self.features))
        region = batch.scatter(batch.regions[:, None].expand_as(batch.rows), n_rows)
        within = batch.block_diagonal((self.local + self.local.mT) / 2, n_rows)
        stitching = self._jumps().gram(cross.double(), region).to(within)
        return torch.addmm(within - stitching, features, features.mT)

    def _diagonal(self) -> Tensor:
        cross = self.cross.double()
        stitched = (cross @ self._jumps().inverse_shares()[self.batch.regions] * cross).sum(-1)
        padded = self.local.diagonal(dim1=-2, dim2=-1) + self.features.square().sum(-1)
        return self.batch.scatter(padded - stitched.to(self.dtype), self.n_rows)

    def _solve(self, rhs: Tensor, *args: object, **kwargs: object) -> Tensor:
        def solve(right: Tensor) -> Tensor:
            local, cross, features = self._masked()
            n_features, columns = features.shape[-1], torch.cat([features, right], -1)
            whitened = Whitened.of(local.double(), cross, columns.double())
            factor, regions = whitened.factor, self.batch.regions
            eliminated = Elimination.of(whitened.sums(), self.boundary, self.stitches, regions)
            jumps = self.stitches.to_regions(eliminated.solved, regions)
            stitched = whitened.shared + whitened.cross @ jumps
            gram = eliminated.gram[:n_features]
            precision = add_to_diagonal(gram[:, :n_features], 1)
            trend = torch.cholesky_solve(gram[:, n_features:], cholesky(precision))
            residual = stitched[..., n_features:] - stitched[..., :n_features] @ trend
            return torch.linalg.solve_triangular(factor.mT, residual, upper=True).to(right.dtype)

        return self._by_columns(solve, rhs)

    def _density(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        columns = columns.movedim(-2, 0)
        local, cross, features = self._masked()
        shared = torch.cat([features, self.batch.gather(columns.flatten(1))], -1)
        sums = region_sums(local, cross, shared)
        density = Density.of(sums, self.boundary, self.stitches, self.batch.regions)
        density = density.absorb(features.new_ones(features.shape[-1]))
        quadratic = density.quadratic.reshape(columns.shape[1:])
        return quadratic.to(self.dtype), density.log_determinant.to(self.dtype)

    def inverse_parts(self) -> Inverse:
        return Inverse(*self._masked(), self.boundary, self.batch, self.stitches)

    def cholesky(self, upper: bool = False) -> LinearOperator:
        return self._cholesky(upper) if upper else LazyFactor.of(self, self.inverse_parts)

    def _joint_root(self) -> Tensor:
        """(k, M + W, M + W), a root of each region's covariance of its rows and its part of δ."""
        local, cross, _ = self._masked()
        # Padding takes the scale of the real rows, so that any jitter does too.
        scale = (self.local.detach().diagonal(dim1=-2, dim2=-1) * self.batch.mask).abs().max()
        local = local.double() * torch.where(self.batch.mask, 1, scale.double())[..., None]
        below = torch.cat([cross.mT, self.boundary[self.batch.regions].double()], -1)
        return cholesky(torch.cat([torch.cat([local, cross], -1), below], -2), self.dtype)

    @guarded()
    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        """Draw (num_samples, N). Each region draws its rows and δ, then δ is conditioned away."""
        regions, size, system = self.batch.regions, self.local.shape[-1], self._jumps()
        root, boundary_root = self._joint_root(), cholesky(self.boundary.double(), self.dtype)

        def draw(root: Tensor, n_draws: int) -> Tensor:
            return root @ root.new_empty(*root.shape[:-2], root.shape[-1], n_draws).normal_()

        out = self.local.new_empty(num_samples, self.n_rows)
        for start in range(0, num_samples, _SLAB_DRAWS):
            n_draws = min(_SLAB_DRAWS, num_samples - start)
            joint = draw(root, n_draws)
            # A region without rows still has its part in δ.
            parts = draw(boundary_root, n_draws).index_copy(0, regions, joint[:, size:])
            stitched = joint[:, :size] - self.cross.double() @ system.solve_regions(parts)[regions]
            trend = draw(self.features.flatten(0, 1), n_draws).view_as(stitched)
            out[start : start + n_draws] = self.batch.scatter(stitched + trend, self.n_rows).mT
        return out

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        if diag.shape not in ((), (1,), (self.n_rows,)):
            return super().add_diagonal(diag)
        padded = self.batch.gather(diag.expand(self.n_rows))
        return self._like(add_to_diagonal(self.local, padded), *self._args[1:])

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return self.add_diagonal(other.diagonal())
        if isinstance(other, RootLinearOperator) and other.shape == self.shape:
            features = torch.cat([self.features, self.batch.gather(other.root.to_dense())], -1)
            return self._like(*self._args[:-1], features)
        return super().__add__(other)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if other.ndim or other <= 0:
            return super()._mul_constant(other)
        scaled = (part * other for part in (self.local, self.cross, self.boundary))
        found = self._like(*scaled, self.features * other.sqrt())
        found.system = self.system and self.system.scaled(other)
        return found
