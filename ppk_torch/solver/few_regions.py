"""The stitching's part of a density whose rows lie in a few of the regions, as a minibatch's do.

With H the block of D⁻¹ at those regions' slots, and G = blockdiag(CᵀA⁻¹C):

    log |S| − log |D| = log |I − H G|        EᵀS⁻¹E = Eᵀ(I − H G)⁻¹ H E

So only D is factorised, and its gradient has a low rank.
"""

from typing import Any

import torch
from torch import Tensor

from ppk_torch.regions.stitches import Stitches
from ppk_torch.solver.boundaries import BoundarySystem
from ppk_torch.solver.closed_form import ClosedForm
from ppk_torch.solver.sums import Sums


def are_few(regions: Tensor, stitches: Stitches) -> bool:
    """Whether a dense system of the ``regions``' slots is small beside that of all the points."""
    return not stitches.interface and 0 < 4 * len(regions) * stitches.width <= stitches.n_points


def stitching_of_few(
    sums: Sums, boundary: Tensor, stitches: Stitches, regions: Tensor
) -> tuple[Tensor, Tensor]:
    """EᵀS⁻¹E (s, s) and log |S| − log |D|, from the ``regions``' sums and every share of D.

    The latter is NaN where rounding has left S with a negative determinant.
    """
    inverse = _InverseBlock.of(boundary.double(), stitches, regions)
    coupling = sums.coupling.flatten(0, 1)
    identity = torch.eye(len(inverse), dtype=inverse.dtype, device=inverse.device)
    left = identity - inverse @ torch.block_diag(*sums.cross_gram)
    gram = coupling.mT @ torch.linalg.solve(left, inverse @ coupling)
    return (gram + gram.mT) / 2, torch.logdet(left)


def _columns(boundary: Tensor, stitches: Stitches, regions: Tensor) -> Tensor:
    """U, (K, W, k W): the columns of D⁻¹ at the ``regions``' slots, with zeros for padding."""
    points = torch.arange(stitches.n_points, device=regions.device)
    chosen = (points[:, None] == stitches.slots[regions].flatten()).to(boundary)
    return stitches.to_regions(BoundarySystem(boundary, stitches).solve(chosen))


class _InverseBlock(ClosedForm):
    """H, (k W, k W). A region's share of D has the gradient −U (∂H) Uᵀ, at its own rows of U."""

    @staticmethod
    def plain(boundary: Tensor, stitches: Stitches, regions: Tensor) -> Tensor:
        return _columns(boundary, stitches, regions)[regions].flatten(0, 1)

    @staticmethod
    def forward(ctx: Any, boundary: Tensor, stitches: Stitches, regions: Tensor) -> Tensor:
        columns = _columns(boundary, stitches, regions)
        ctx.save_for_backward(boundary, regions, columns)
        ctx.stitches = stitches
        return columns[regions].flatten(0, 1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        boundary, regions, columns = ctx.saved_tensors
        if torch.is_grad_enabled():
            return _InverseBlock.plain_gradients(ctx, (boundary, ctx.stitches, regions), [gradient])
        return columns @ ((gradient + gradient.mT) / -2) @ columns.mT, None, None
