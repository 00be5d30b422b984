"""The Gaussian density of a patchwork covariance, blockdiag(A) − C D⁻¹ Cᵀ + Φ Φᵀ."""

import math
from typing import NamedTuple

from torch import Tensor

from ppk_torch.regions.stitches import Stitches
from ppk_torch.solver.boundaries import BoundarySystem
from ppk_torch.solver.cholesky import add_to_diagonal
from ppk_torch.solver.elimination import Elimination
from ppk_torch.solver.few_regions import are_few, stitching_of_few
from ppk_torch.solver.sums import Sums, region_sums


class Density(NamedTuple):
    """All that the density of the columns Y needs to know of their covariance K, in float64."""

    gram: Tensor  # (..., q, q), YᵀK⁻¹Y
    log_determinant: Tensor  # (...), log |K|

    @classmethod
    def of(
        cls, sums: Sums, boundary: Tensor, stitches: Stitches, regions: Tensor | None = None
    ) -> "Density":
        """The density of T given δ = 0, from the ``regions``' ``sums`` and every share of D."""
        if regions is not None and are_few(regions, stitches):
            gram, stitching = stitching_of_few(sums, boundary, stitches, regions)
            if stitching.isfinite():
                return cls(sums.gram + gram, sums.log_determinant.sum() + stitching)
        eliminated = Elimination.of(sums, boundary, stitches, regions)
        prior = BoundarySystem(boundary, stitches)
        stitching = eliminated.schur.log_determinant - prior.log_determinant
        return cls(eliminated.gram, sums.log_determinant.sum() + stitching)

    def absorb(self, scales: Tensor) -> "Density":
        """The later columns' density, once the first r are features with prior N(0, ``scales``²).

        Scales (J, r) give J densities.
        """
        n_features, batch = scales.shape[-1], scales.shape[:-1]
        rest = self.gram[n_features:, n_features:]
        if not n_features:
            return Density(rest.expand(*batch, -1, -1), self.log_determinant.expand(batch))
        scales = scales.to(self.gram).reshape(-1, n_features, 1)
        precision = add_to_diagonal(self.gram[:n_features, :n_features] * (scales * scales.mT), 1)
        coupling = self.gram[:n_features, n_features:] * scales
        sums = region_sums(precision, coupling, precision[..., :0])
        return Density(
            rest - sums.cross_gram.reshape(*batch, *rest.shape),
            self.log_determinant + sums.log_determinant.reshape(batch),
        )

    @property
    def quadratic(self) -> Tensor:
        """yᵀK⁻¹y for each column, (..., q)."""
        return self.gram.diagonal(dim1=-2, dim2=-1)

    def log_value(self, n_rows: Tensor | int) -> Tensor:
        """log N(y; 0, K) of the last column."""
        return log_density(self.quadratic[..., -1], self.log_determinant, n_rows)


def log_density(quadratic: Tensor, log_determinant: Tensor, n_rows: Tensor | int) -> Tensor:
    return -(quadratic + log_determinant + n_rows * math.log(2 * math.pi)) / 2
