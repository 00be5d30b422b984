"""The small system in which the regions meet: the boundaries, then the trend."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ppk_torch.gp.factors import Factors, FactorStore
from ppk_torch.gp.prior import Prior
from ppk_torch.linalg.boundaries import BoundarySystem
from ppk_torch.linalg.density import Sums
from ppk_torch.runtime.progress import progress_bar
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.threads import workers

# The solver's temporaries are several times its right-hand side, so that goes in by slabs.
_SLAB_COLUMNS = 128


@dataclass(frozen=True)
class System:
    """All that the training rows say beyond their own regions, in float64. T = [Φ y]."""

    shares: Tensor  # (K, 2B, 2B), of S = D − Σ CᵀA⁻¹C
    schur: BoundarySystem  # S
    inverse: Tensor  # (K, 2B, 2B), the part of S⁻¹ that each region touches
    solved: Tensor  # (K − 1, B, r + 1), S⁻¹ Σ CᵀA⁻¹T
    gram: Tensor  # (r + 1, r + 1), Tᵀ(A − C D⁻¹ Cᵀ)⁻¹T
    unstitched_gram: Tensor  # (r + 1, r + 1), TᵀA⁻¹T

    @classmethod
    def of(cls, prior: Prior, store: FactorStore, resources: Resources) -> "System":
        n_regions, width, columns = prior.n_regions, prior.n_points, prior.rank + 1
        zeros = prior.pseudo_inputs.new_zeros
        shares, gram = zeros(n_regions, 2 * width, 2 * width), zeros(columns, columns)
        # One slot more at each end, for the sides of the end regions that touch nothing.
        coupling = zeros(n_regions + 1, width, columns)

        def reduce(chunk: list[int]) -> tuple[Factors, Sums, Tensor]:
            factors = store.factorise(chunk)
            return factors, factors.whitened.sums(), factors.prior.boundary()

        chunks = store.own_chunks
        with (
            workers(len(chunks), gram.device) as pool,
            progress_bar("Fitting", sum(map(len, chunks)), "regions", resources.verbose) as bar,
        ):
            for chunk, (factors, sums, boundary) in zip(
                chunks, pool.map(reduce, chunks), strict=True
            ):
                start, stop = chunk[0], chunk[-1] + 1
                shares[start:stop] = boundary - sums.cross_gram
                coupling[start:stop] += sums.coupling[:, :width]
                coupling[start + 1 : stop + 1] += sums.coupling[:, width:]
                gram += sums.gram
                store.offer(chunk, factors)
                bar.update(len(chunk))
        resources.group.sum(shares, coupling, gram)
        schur, coupling = BoundarySystem(shares), coupling[1:-1]
        solved = torch.empty_like(coupling)
        for start in range(0, columns, _SLAB_COLUMNS):
            slab = slice(start, start + _SLAB_COLUMNS)
            solved[..., slab] = schur.solve(coupling[..., slab])
        stitching = coupling.flatten(0, 1).mT @ solved.flatten(0, 1)
        stitched_gram = gram + (stitching + stitching.mT) / 2
        return cls(shares, schur, schur.inverse_shares(), solved, stitched_gram, gram)
