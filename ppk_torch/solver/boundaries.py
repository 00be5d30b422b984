"""The system of the jumps δ, factorised from the leaves of the tree of regions up.

A level's nodes each eliminate the points between their two children, in one batched step. That is
Cholesky's method in nested-dissection order, and on a chain it is cyclic reduction. With a node's
matrix split into its own points and its outer ones:

    L Lᵀ = F_own        X = L⁻¹ F_own,outer        its parent receives F_outer − XᵀX

Where regions are spread over processes, each eliminates its own. What is left at their roots is
summed into one dense system, of the points between processes.
"""

import copy

import torch
from torch import Tensor

from ppk_torch.regions.layout import Layout
from ppk_torch.regions.stitches import Fronts, Stitches
from ppk_torch.solver.cholesky import add_to_diagonal, cholesky, whiten


class BoundarySystem:
    """The sum of the regions' ``shares`` (K, W, W), factorised in float64. W may be 0."""

    def __init__(self, shares: Tensor, stitches: Stitches) -> None:
        self._shares, self.stitches = shares.double(), stitches
        self._scale: Tensor | float = 1.0
        self._levels: list[tuple[Fronts, Tensor, Tensor]] = []
        self.log_determinant = self._shares.new_zeros(())
        passed = self._shares.new_zeros(1, 0, 0)
        if stitches.fronts:
            passed = self._shares.new_zeros(len(stitches.fronts[0].places), *shares.shape[1:])
            passed[stitches.leaves] = (self._shares + self._shares.mT) / 2
        for fronts in stitches.fronts:
            matrix, size = _assemble(passed, fronts), fronts.own.shape[1]
            real = fronts.own < stitches.n_points
            # Padding takes the scale of the real points, so that any jitter does too.
            scale = matrix.detach().diagonal(dim1=1, dim2=2).amax(1, keepdim=True)
            filler = scale.where(scale > 0, 1) * ~real
            factor = cholesky(add_to_diagonal(matrix[:, :size, :size], filler))
            cross = whiten(factor, matrix[:, :size, size:-1])
            passed = torch.baddbmm(matrix[:, size:-1, size:-1], cross.mT, cross, alpha=-1)
            logs = factor.diagonal(dim1=1, dim2=2).log() * real
            self.log_determinant = self.log_determinant + 2 * logs.sum()
            self._levels.append((fronts, factor, cross))
        if stitches.interface:
            self._top = cholesky(stitches.interface.matrix(passed[0])[None])[0]

    def scaled(self, factor: Tensor) -> "BoundarySystem":
        """The system of ``factor`` times the shares, on the same factors."""
        other = copy.copy(self)
        other._scale = self._scale * factor
        other.log_determinant = self.log_determinant + self.stitches.n_points * factor.log()
        return other

    def solve(self, by_point: Tensor) -> Tensor:
        """Solve for (P, q). Processes that share a point each give a part, and get the total."""
        # In torch 2.4, `pad` refuses a matrix without columns.
        values, whitened = torch.cat([by_point, by_point.new_zeros(1, by_point.shape[1])]), []
        for fronts, factor, cross in self._levels:
            whitened.append(whiten(factor, values[fronts.own]))
            passed = (cross.mT @ whitened[-1]).flatten(0, 1)
            values.index_add_(0, fronts.outer.flatten(), passed, alpha=-1)
        out = torch.zeros_like(values)
        if top := self.stitches.interface:
            solved = torch.cholesky_solve(top.total(values[top.points]), self._top)
            out[top.points] = solved[top.places]
        for fronts, factor, cross in reversed(self._levels):
            rest = torch.baddbmm(whitened.pop(), cross, out[fronts.outer], alpha=-1)
            solved = torch.linalg.solve_triangular(factor, rest.mT, upper=False, left=False).mT
            out.index_add_(0, fronts.own.flatten(), solved.flatten(0, 1))
        return out[:-1] / self._scale

    def solve_regions(self, by_region: Tensor, regions: Tensor | slice = slice(None)) -> Tensor:
        """(k, W, q) → (k, W, q): sum over the ``regions``, solve, and hand each its own points."""
        stitches = self.stitches
        return stitches.to_regions(self.solve(stitches.to_points(by_region, regions)), regions)

    def gram(self, rows: Tensor, region: Tensor) -> Tensor:
        """G S⁻¹ Gᵀ (n, n), for ``rows`` (n, W) of G that each touch only their ``region``'s points.

        Such a row stays within its region's ancestors as it is whitened, so the cost does not grow
        with the whole system.
        """
        out = rows.new_zeros(len(rows), len(rows))
        if not self._levels:
            return out
        node = self.stitches.leaves[region]
        for fronts, factor, cross in self._levels:
            size = fronts.own.shape[1]
            front = rows.new_zeros(len(rows), size + fronts.outer.shape[1] + 1)
            front, node = front.scatter_add(1, fronts.places[node], rows), node // 2
            batch = Layout(node, len(factor)).occupied()
            own = whiten(factor[batch.regions], batch.gather(front[:, :size]).mT).mT
            rows = front[:, size:-1] - batch.scatter(own @ cross[batch.regions], len(rows))
            out = out + batch.block_diagonal(own @ own.mT, len(rows))
        return out / self._scale

    def inverse_shares(self) -> Tensor:
        """(K, W, W): the part of the inverse that each region touches, from the root down."""
        if not self._levels:
            return torch.zeros_like(self._shares)
        outer = self._shares.new_empty(1, 0, 0)
        if top := self.stitches.interface:
            outer = torch.cholesky_inverse(self._top)[top.places][None, :, top.places]
        for fronts, factor, cross in reversed(self._levels):
            gain = torch.linalg.solve_triangular(factor.mT, cross, upper=True)
            between = -gain @ outer
            own = torch.cholesky_inverse(factor) - between @ gain.mT
            rows = torch.cat([own, between], 2), torch.cat([between.mT, outer], 2)
            outer = _hand_down(torch.cat(rows, 1), fronts)
        return outer[self.stitches.leaves] / self._scale


def _assemble(children: Tensor, fronts: Fronts) -> Tensor:
    """Sum pairs of children, (2n, w, w) → (n, f + 1, f + 1). The last place takes the padding."""
    (n_nodes, n_own), width = fronts.own.shape, children.shape[1]
    size, places = n_own + fronts.outer.shape[1] + 1, fronts.places
    wide = children.new_zeros(2 * n_nodes, width, size)
    wide = wide.scatter_add_(2, places[:, None].expand_as(children), children)
    rows = (
        places.view(n_nodes, 2 * width) + size * torch.arange(n_nodes, device=wide.device)[:, None]
    )
    out = children.new_zeros(n_nodes * size, size).index_add_(0, rows.flatten(), wide.flatten(0, 1))
    return out.view(n_nodes, size, size)


def _hand_down(matrix: Tensor, fronts: Fronts) -> Tensor:
    """Give each child its part of its parent, (n, f, f) → (2n, w, w), with zeros as padding."""
    places, padded = fronts.places, torch.nn.functional.pad(matrix, (0, 1, 0, 1))
    parents = torch.arange(len(places), device=matrix.device)[:, None] // 2
    return padded[parents, places].gather(2, places[:, None].expand(-1, places.shape[1], -1))
