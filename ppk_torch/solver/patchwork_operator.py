"""The covariance of regions that are stitched at their boundaries and share a trend."""

from collections.abc import Callable

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from ppk_torch.regions.layout import Batch
from ppk_torch.regions.stitches import Stitches
from ppk_torch.solver.boundaries import BoundarySystem
from ppk_torch.solver.cholesky import add_to_diagonal, cholesky
from ppk_torch.solver.density import Density
from ppk_torch.solver.elimination import Elimination
from ppk_torch.solver.exact_operator import ExactOperator
from ppk_torch.solver.sums import Whitened, region_sums


class PatchworkLinearOperator(ExactOperator):
    """blockdiag(A) − C D⁻¹ Cᵀ + Φ Φᵀ, the covariance of N rows given δ = 0.

    Products, solves, the log determinant, the diagonal and samples are exact and cost time
    linear in N. A posterior has the same form, so it is one of these too.

    Args:
        local: A, (K, M, M), the covariance within each region.
        cross: C, (K, M, W), the signed covariance of its rows with δ on its boundaries.
        boundary: (K, W, W), its share of D = Cov(δ).
        features: Φ, (K, M, r).
        batch: which row stands in each of the K × M slots. Padding is ignored.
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
        stitches = stitches or Stitches.chain(len(local), cross.shape[-1] // 2, local.device)
        super().__init__(
            local, cross, boundary, features, batch=batch, n_rows=n_rows, stitches=stitches
        )
        self.local, self.cross, self.boundary, self.features = local, cross, boundary, features
        self.batch, self.n_rows, self.stitches = batch, n_rows, stitches

    def _size(self) -> torch.Size:
        return torch.Size([self.n_rows, self.n_rows])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _like(self, *parts: Tensor) -> "PatchworkLinearOperator":
        return PatchworkLinearOperator(
            *parts, batch=self.batch, n_rows=self.n_rows, stitches=self.stitches
        )

    def _jumps(self) -> BoundarySystem:
        return BoundarySystem(self.boundary, self.stitches)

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
            jumps = self._jumps().solve_regions(cross.mT @ right.double())
            trend = self.features @ (self.features.mT @ right).sum(0)
            within = (self.local @ right + self.local.mT @ right) / 2
            return within - (cross @ jumps).to(right.dtype) + trend

        return self._by_columns(multiply, rhs)

    def _diagonal(self) -> Tensor:
        cross = self.cross.double()
        stitched = (cross @ self._jumps().inverse_shares() * cross).sum(-1)
        padded = self.local.diagonal(dim1=-2, dim2=-1) + self.features.square().sum(-1)
        return self.batch.scatter(padded - stitched.to(self.dtype), self.n_rows)

    def _solve(self, rhs: Tensor, *args: object, **kwargs: object) -> Tensor:
        def solve(right: Tensor) -> Tensor:
            local, cross, features = self._masked()
            n_features, columns = features.shape[-1], torch.cat([features, right], -1)
            whitened = Whitened.of(local.double(), cross, columns.double())
            eliminated = Elimination.of(whitened.sums(), self.boundary, self.stitches)
            jumps, factor = self.stitches.to_regions(eliminated.solved), whitened.factor
            stitched = whitened.shared + whitened.cross @ jumps
            gram = eliminated.gram[:n_features]
            precision = add_to_diagonal(gram[:, :n_features], 1)
            trend = torch.cholesky_solve(gram[:, n_features:], cholesky(precision))
            residual = stitched[..., n_features:] - stitched[..., :n_features] @ trend
            return torch.linalg.solve_triangular(factor.mT, residual, upper=True).to(right.dtype)

        return self._by_columns(solve, rhs)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        solved = self._solve(right_tensor)
        return solved if left_tensor is None else left_tensor @ solved

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, reduce_inv_quad=reduce_inv_quad)[0]

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        right = self.local.new_empty(self.n_rows, 0) if inv_quad_rhs is None else inv_quad_rhs
        columns = (right[:, None] if right.ndim == 1 else right).movedim(-2, 0)
        local, cross, features = self._masked()
        shared = torch.cat([features, self.batch.gather(columns.flatten(1))], -1)
        density = Density.of(region_sums(local, cross, shared), self.boundary, self.stitches)
        density = density.absorb(features.new_ones(features.shape[-1]))
        quadratic = density.quadratic.reshape(columns.shape[1:]).to(self.dtype)
        log_determinant = density.log_determinant
        return quadratic.sum(-1) if reduce_inv_quad else quadratic, log_determinant.to(self.dtype)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        """Draw (num_samples, N). Each region draws its rows and δ, then δ is conditioned away."""
        local, cross, features = self._masked()
        size = local.shape[-1]
        # Padding takes the scale of the real rows, so that any jitter does too.
        scale = (self.local.detach().diagonal(dim1=-2, dim2=-1) * self.batch.mask).abs().max()
        local = local.double() * torch.where(self.batch.mask, 1, scale.double())[..., None]
        joint = torch.cat(
            [torch.cat([local, cross], -1), torch.cat([cross.mT, self.boundary.double()], -1)], -2
        )
        root = cholesky(joint, precision=self.dtype)
        draws = root @ joint.new_empty(*joint.shape[:2], num_samples).normal_()
        jumps = self._jumps().solve_regions(draws[:, size:])
        trend = features @ features.new_empty(features.shape[-1], num_samples).normal_()
        padded = (draws[:, :size] - cross @ jumps).to(self.dtype) + trend
        return self.batch.scatter(padded, self.n_rows).mT.contiguous()

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        if diag.ndim > 1:
            return self.expand(*diag.shape[:-1], -1, -1).add_diagonal(diag)
        padded = self.batch.gather(diag.expand(self.n_rows))
        return self._like(add_to_diagonal(self.local, padded), *self._args[1:])

    def __add__(self, other: Tensor | LinearOperator | float) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return self.add_diagonal(other.diagonal())
        return super().__add__(other)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if other.ndim or other <= 0:
            return super()._mul_constant(other)
        scaled = (part * other for part in (self.local, self.cross, self.boundary))
        return self._like(*scaled, self.features * other.sqrt())
