"""The prior covariance wᵀ K w of weighted sums of remainders, in time linear in the rows.

It is exact in a region of few rows. In a crowded one, with P the Nyström approximation of K on
some landmarks, only the pairs within a tile of near rows keep their part of K − P:

    wᵀ K w ≈ wᵀ P w + Σ_tiles w_tᵀ (K − P) w_t
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ppk_torch.regions.layout import Batch
from ppk_torch.solver.cholesky import add_to_diagonal, semidefinite_root, whiten
from ppk_torch.solver.components import Component, Values
from ppk_torch.solver.correlations import Points
from ppk_torch.solver.prior import Prior
from ppk_torch.solver.rows import Rows

TILE_ROWS = 512
# Up to this many rows in a region, the exact sum costs little more than the approximation.
_EXACT_ROWS = 1024
_LANDMARKS, _NEAR_ROWS = 256, 320


def remainder_sums(
    prior: Prior, queries: Sequence[Rows], weights: Tensor, batch: Batch, anchors: Tensor | None
) -> Tensor:
    """(q, q) in float64, of the batch's P ``queries`` with ``weights`` (n, P, q).

    ``anchors`` (k, M, p) join the landmarks. A posterior passes its training rows, so that what
    they explain is never more than the approximation holds.
    """
    if len(batch.regions) > 1 and batch.rows.shape[1] > min(TILE_ROWS, _EXACT_ROWS):
        # One region at a time has little padding, and matrices that stay in the cache.
        parts = [
            remainder_sums(prior, queries, weights, own, None if anchors is None else anchors[[i]])
            for i, own in enumerate(batch.by_region())
        ]
        return torch.stack(parts).sum(0)
    x, own = queries[0].covariates[batch.rows], batch.gather(weights)
    total = x.new_zeros(weights.shape[2], weights.shape[2], dtype=torch.float64)
    for component in prior.components:
        terms = [
            own[:, :, place] * load[batch.rows, None]
            for place, rows in enumerate(queries)
            if (load := rows.loads[component.load]) is not None
        ]
        if terms and component.columns:
            regional = component.select(batch.regions + prior.first)
            total += _of_component(regional, x, torch.stack(terms).sum(0), anchors).sum(0)
    return total


def _of_component(part: Component, x: Tensor, weights: Tensor, anchors: Tensor | None) -> Tensor:
    def at(points: Tensor) -> Values:
        return part.at(Points(points), points.new_ones(()))

    weights = weights * part.variance.sqrt()[..., None, None]
    if x.shape[1] <= _EXACT_ROWS:
        every = at(x)
        return (weights.mT @ part.remainder(every, every) @ weights).double()
    tiles = _near_rows(_in_length_scales(part, x[0]), torch.arange(x.shape[1], device=x.device))
    points = x[:, torch.cat(tiles)[:: -(-x.shape[1] // _LANDMARKS)]]
    if anchors is not None:
        points = torch.cat([points, anchors[..., : x.shape[-1]]], 1)
    landmarks = at(points)
    jitter = torch.finfo(x.dtype).eps ** 0.6 * part.correlation.diagonal(landmarks.seen)
    factor = semidefinite_root(
        add_to_diagonal(part.remainder(landmarks, landmarks), jitter).double()
    )
    total = x.new_zeros(1, weights.shape[2], weights.shape[2], dtype=torch.float64)
    projected = total.new_zeros(1, points.shape[1], weights.shape[2])
    for rows in tiles:
        one, own = at(x[:, rows]), weights[:, rows]
        explained = whiten(factor, (part.remainder(landmarks, one) @ own).double())
        total += own.mT @ part.remainder(one, one) @ own - explained.mT @ explained
        projected += explained
    return total + projected.mT @ projected


def _in_length_scales(part: Component, x: Tensor) -> Tensor:
    """The columns of ``x`` (n, p) that the kernel sees, over its length scales if it shows any."""
    points = Points(x.detach()).pick(part.columns)
    return part.correlation.scaled((part.trend.seen(points) if part.trend else points).x)


def _near_rows(x: Tensor, rows: Tensor) -> list[Tensor]:
    """The ``rows`` of ``x`` in the leaves of a k-d tree."""
    if len(rows) <= _NEAR_ROWS:
        return [rows]
    own = x[rows]
    along = own.index_select(1, own.var(0).argmax()[None])[:, 0]
    halves = rows[along.argsort(stable=True)].tensor_split(2)
    return [leaf for half in halves for leaf in _near_rows(x, half)]
