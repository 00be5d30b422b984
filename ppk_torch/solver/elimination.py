"""The elimination of the boundaries, where the regions meet. With T = [Φ y]:

    S = D − Σ CᵀA⁻¹C        E = Σ CᵀA⁻¹T        G = Σ TᵀA⁻¹T

after which Tᵀ(A − C D⁻¹ Cᵀ)⁻¹T = G + EᵀS⁻¹E, and the trend is an r × r problem.
"""

import torch
from torch import Tensor

from ppk_torch.solver.boundaries import BoundarySystem, to_boundaries
from ppk_torch.solver.sums import Sums

# The solver's temporaries are several times its right-hand side, so that goes in by slabs.
_SLAB_COLUMNS = 128


class Elimination:
    """From the regions' ``shares`` (K, 2B, 2B) of S, E (K − 1, B, s) and G (s, s), in float64."""

    def __init__(self, shares: Tensor, coupling: Tensor, gram: Tensor) -> None:
        self.shares, self.unstitched_gram = shares, gram
        self.schur = BoundarySystem(shares)
        self.solved = torch.empty_like(coupling)  # S⁻¹E
        for start in range(0, len(gram), _SLAB_COLUMNS):
            slab = slice(start, start + _SLAB_COLUMNS)
            self.solved[..., slab] = self.schur.solve(coupling[..., slab])
        stitching = coupling.flatten(0, 1).mT @ self.solved.flatten(0, 1)
        self.gram = gram + (stitching + stitching.mT) / 2

    @classmethod
    def of(cls, sums: Sums, boundary: Tensor) -> "Elimination":
        """From every region at once, with its share of D."""
        return cls(boundary - sums.cross_gram, to_boundaries(sums.coupling), sums.gram)
