"""Between the two views of the jumps δ: by region, and by boundary.

Region k touches boundary k − 1 with its first B slots and boundary k with its last B. The two
end regions each have one side that touches nothing.
"""

import torch
from torch import Tensor

from ppk_torch.solver.tridiagonal import BlockTridiagonal


def to_boundaries(by_region: Tensor) -> Tensor:
    """(K, 2B, q) → (K − 1, B, q), summing the two regions that meet at each boundary."""
    width = by_region.shape[1] // 2
    return by_region[:-1, width:] + by_region[1:, :width]


def to_regions(by_boundary: Tensor, regions: Tensor | None = None) -> Tensor:
    """(K − 1, B, q) → (K, 2B, q), or (k, 2B, q) for the given regions."""
    n_boundaries = len(by_boundary)
    if regions is None:
        regions = torch.arange(n_boundaries + 1, device=by_boundary.device)
    if not n_boundaries:
        return by_boundary.new_zeros(len(regions), 2 * by_boundary.shape[1], by_boundary.shape[2])
    sides = torch.stack([regions - 1, regions], 1)
    exists = (sides >= 0) & (sides < n_boundaries)
    return (by_boundary[sides.clamp(0, n_boundaries - 1)] * exists[..., None, None]).flatten(1, 2)


class BoundarySystem:
    """The sum of the regions' ``shares`` (K, 2B, 2B), factorised in float64. B may be 0."""

    def __init__(self, shares: Tensor) -> None:
        self._shares = shares = shares.double()
        self._width = width = shares.shape[-1] // 2
        self._matrix: BlockTridiagonal | None = None
        self.log_determinant = shares.new_zeros(())
        if width and len(shares) > 1:
            diagonal = shares[:-1, width:, width:] + shares[1:, :width, :width]
            upper = (shares[1:-1, :width, width:] + shares[1:-1, width:, :width].mT) / 2
            self._matrix = BlockTridiagonal((diagonal + diagonal.mT) / 2, upper)
            self.log_determinant = self._matrix.log_determinant

    def solve(self, by_boundary: Tensor) -> Tensor:
        """(K − 1, B, q) → (K − 1, B, q)."""
        return by_boundary if self._matrix is None else self._matrix.solve(by_boundary)

    def solve_regions(self, by_region: Tensor) -> Tensor:
        """(K, 2B, q) → (K, 2B, q): sum over the regions, solve, and hand each its two sides."""
        if self._matrix is None:
            return torch.zeros_like(by_region)
        return to_regions(self._matrix.solve(to_boundaries(by_region)))

    def inverse_shares(self) -> Tensor:
        """(K, 2B, 2B): the part of the inverse that each region touches."""
        out, width = torch.zeros_like(self._shares), self._width
        if self._matrix is not None:
            diagonal, upper = self._matrix.inverse_blocks()
            out[:-1, width:, width:], out[1:, :width, :width] = diagonal, diagonal
            out[1:-1, :width, width:], out[1:-1, width:, :width] = upper, upper.mT
        return out
