"""The covariance within regions of weighted sums of queries, at a cost that their number bounds.

It is Σ wᵢ vᵢⱼ wⱼ over pairs of a region's queries, with v = Cov(ρ, ρ′) − cᵀc′. Where a region is
crowded, each query is kept with a chance pᵢ, and the sum is Horvitz and Thompson's: a pair counts
1 / pᵢpⱼ times, and a query with itself 1 / pᵢ times.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from ppk_torch.regions.layout import Batch
from ppk_torch.solver.cholesky import whiten
from ppk_torch.solver.factors import Factors
from ppk_torch.solver.prior import Evaluated
from ppk_torch.solver.rows import Rows

TILE_ROWS = 512
# The queries that a region keeps for all the sums together, and at least for each.
_KEPT, _KEPT_FOR_EACH = 2048, 256


def within_regions(
    factors: Factors, batch: Batch, queries: Sequence[Rows], weights: Tensor
) -> Tensor:
    """(q, q) in float64, for the ``weights`` (n, P, q) of P quantities at the batch's points."""
    prior, training = factors.prior, factors.rows
    batch, chances = _thinned(batch, weights)
    within = weights.new_zeros(len(batch.regions), weights.shape[2], weights.shape[2])
    parts, explained = list[tuple[Evaluated, Tensor]](), list[Tensor]()
    for tile, chance in zip(batch.tiles(TILE_ROWS), chances.split(TILE_ROWS, 1), strict=True):
        evaluated = factors.evaluate(tile, queries)
        inflated = (tile.gather(weights) / chance[..., None, None]).unbind(2)
        local = [
            whiten(factors.whitened.factor, prior.covariance(x, training).mT) for x in evaluated
        ]
        for i, j in itertools.product(range(len(queries)), repeat=2):
            own = prior.paired_covariance(evaluated[i], evaluated[j]) - (local[i] * local[j]).sum(1)
            within -= (inflated[i] * (own * (1 - chance))[..., None]).mT @ inflated[j]
        parts += zip(evaluated, inflated, strict=True)
        explained += map(torch.matmul, local, inflated)
    total = torch.stack(explained).sum(0)
    within -= total.mT @ total
    for (i, (one, left)), (j, (other, right)) in itertools.combinations_with_replacement(
        enumerate(parts), 2
    ):
        if any(a and b for a, b in zip(one.values, other.values, strict=True)):
            pair = left.mT @ prior.covariance(one, other) @ right
            within += pair if i == j else pair + pair.mT
    return within.double().sum(0)


def _thinned(batch: Batch, weights: Tensor) -> tuple[Batch, Tensor]:
    """The queries that are kept, at even steps of their chances, and those chances (k, m)."""
    if batch.rows.shape[1] <= _KEPT:
        return batch, weights.new_ones(batch.rows.shape)
    sizes = batch.gather(weights).abs().sum(2).double()  # (k, m, q)
    shares = sizes / sizes.sum(1, keepdim=True).clamp_min(torch.finfo(sizes.dtype).tiny)
    chances = (max(_KEPT / weights.shape[2], _KEPT_FOR_EACH) * shares.amax(2)).clamp_max(1)
    chances = chances.where(batch.mask.sum(1, keepdim=True) > _KEPT, 1) * batch.mask
    # Sums that take turns in the rows would otherwise fall in step with the thinning.
    order = shares.argmax(2).argsort(dim=1, stable=True)
    chances = chances.gather(1, order)
    passed = (chances.cumsum(1) + 0.5).floor()
    kept = passed.diff(dim=1, prepend=torch.zeros_like(passed[:, :1])) > 0
    first = kept.long().argsort(dim=1, descending=True, stable=True)[:, : max(1, int(passed.max()))]
    rows, mask = batch.rows.gather(1, order.gather(1, first)), kept.gather(1, first)
    return Batch(batch.regions, rows, mask), chances.gather(1, first).where(mask, 1).to(weights)
