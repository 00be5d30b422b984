"""The training rows, factorised one chunk of regions at a time within the memory budget."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ppk_torch.regions.layout import Batch, Layout
from ppk_torch.runtime.memory import require_memory
from ppk_torch.runtime.resources import Resources
from ppk_torch.solver.prior import Evaluated, Prior, RegionalPrior
from ppk_torch.solver.rows import Observations
from ppk_torch.solver.sums import Whitened

# Matrices the size of a region that exist at once while its gradient is taken.
_REGION_COPIES = 12


def plan_chunks(
    prior: Prior, layout: Layout, regions: range, resources: Resources
) -> list[list[int]]:
    """Runs of ``regions`` that fit the budget. A single region is never split."""
    largest, device = max(layout.sizes), prior.device
    require_memory(
        _REGION_COPIES * prior.region_bytes(largest),
        device,
        f"A region of {largest:,} rows",
        "Use more regions. If many rows share a score, use the default preset, which splits ties.",
    )
    return resources.chunks(regions, prior.region_bytes(largest), device)


def training_blocks(
    prior: RegionalPrior, rows: Evaluated, batch: Batch, data: Observations, scaled: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """A, C and T = [Φ y] of the batch."""
    local = prior.covariance(rows, rows)
    local.diagonal(dim1=-2, dim2=-1).add_(torch.where(batch.mask, data.noise[batch.rows], 1))
    return (
        local,
        prior.cross(rows),
        prior.features(rows, batch.gather(data.response)[..., None], scaled=scaled),
    )


@dataclass(frozen=True)
class Factors:
    """k regions' priors, training rows and factorisations."""

    prior: RegionalPrior
    rows: Evaluated
    whitened: Whitened

    @property
    def n_bytes(self) -> int:
        nystrom = [one.nystrom for one in self.rows.values if one and one.nystrom is not None]
        return sum(part.nbytes for part in (*self.whitened, *nystrom, self.rows.points.x))


class FactorStore:
    """Keeps as many chunks as the budget allows, and factorises the others again on demand."""

    def __init__(self, prior: Prior, data: Observations, resources: Resources) -> None:
        self._prior, self._data, self._layout = prior, data, prior.layout(data.rows)
        self._resources, group = resources, resources.group
        by_rank = [
            plan_chunks(prior, self._layout, group.share(prior.n_regions, rank), resources)
            for rank in range(group.size)
        ]
        self._chunks = [chunk for chunks in by_rank for chunk in chunks]
        self.own_chunks = by_rank[group.rank]
        self._kept: dict[tuple[int, ...], Factors] = {}
        self._room = resources.memory_budget // 2

    def factorise(self, regions: list[int]) -> Factors:
        batch = self._layout.batch(regions)
        prior = self._prior.select(batch.regions)
        rows = prior.evaluate(self._data.rows, batch)
        whitened = Whitened.of(*training_blocks(prior, rows, batch, self._data))
        for values in filter(None, rows.values):
            values.points.forget()
            values.seen.forget()
        return Factors(prior, rows, whitened)

    def offer(self, chunk: list[int], factors: Factors) -> None:
        if factors.n_bytes <= self._room:
            self._room -= factors.n_bytes
            self._kept[tuple(chunk)] = factors

    def plan(self, n_queries: list[int], own: bool) -> list[list[int]]:
        """Chunks that cover the regions with a query.

        Those not kept are packed together anew, by their numbers of queries. So are the regions of
        a kept chunk in which one crowded region would pad all the others.
        """
        kept, others, largest = [], [], max(self._layout.sizes)
        for chunk in self.own_chunks if own else self._chunks:
            counts = [n_queries[k] for k in chunk]
            if tuple(chunk) in self._kept and max(counts) <= 2 * (
                sum(counts) / len(chunk) + largest
            ):
                kept += [chunk] * any(counts)
            else:
                others += [k for k in chunk if n_queries[k]]
        others.sort(key=n_queries.__getitem__)
        size = self._prior.region_bytes(largest)
        return kept + (self._resources.chunks(others, size, self._prior.device) if others else [])

    def serving(self, chunk: list[int]) -> Factors:
        """The factors of a chunk of the `plan`."""
        return self._kept.get(tuple(chunk)) or self.factorise(chunk)
