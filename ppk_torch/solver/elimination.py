"""The elimination of the boundaries, where the regions meet. With T = [Φ y]:

    S = D − Σ CᵀA⁻¹C        E = Σ CᵀA⁻¹T        G = Σ TᵀA⁻¹T

after which Tᵀ(A − C D⁻¹ Cᵀ)⁻¹T = G + EᵀS⁻¹E, and the trend is an r × r problem.
"""

import torch
from torch import Tensor

from ppk_torch.regions.stitches import Stitches
from ppk_torch.solver.boundaries import BoundarySystem
from ppk_torch.solver.sums import Sums

# The solver's temporaries are several times its right-hand side, so that goes in by slabs.
_SLAB_COLUMNS = 64


class Elimination:
    """Eliminates δ, given the regions' ``shares`` (K, W, W) of S, E (P, s) and G (s, s).

    All are in float64. E can be a fit's largest array, so without gradients S⁻¹E overwrites it.
    """

    def __init__(self, shares: Tensor, coupling: Tensor, gram: Tensor, stitches: Stitches) -> None:
        self.shares, self.unstitched_gram = shares, gram
        self.schur = BoundarySystem(shares, stitches)
        self.solved = torch.empty_like(coupling) if torch.is_grad_enabled() else coupling  # S⁻¹E
        lower = torch.zeros_like(gram)
        for start in range(0, len(gram), _SLAB_COLUMNS):
            slab = slice(start, start + _SLAB_COLUMNS)
            solved = self.schur.solve(coupling[:, slab])
            lower[start:, slab] = coupling[:, start:].mT @ solved
            self.solved[:, slab] = solved
        if stitches.interface:
            lower = stitches.interface.shards.sum(lower)
        self.gram = gram + lower.tril() + lower.tril(-1).mT

    @classmethod
    def of(
        cls, sums: Sums, boundary: Tensor, stitches: Stitches, regions: Tensor | None = None
    ) -> "Elimination":
        """Eliminate δ, given the ``sums`` of the ``regions`` with rows and every share of D."""
        regions = (
            torch.arange(len(boundary), device=boundary.device) if regions is None else regions
        )
        shares = boundary.double().index_add(0, regions, sums.cross_gram, alpha=-1)
        return cls(shares, stitches.to_points(sums.coupling, regions), sums.gram, stitches)
