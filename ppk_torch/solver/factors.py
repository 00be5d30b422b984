"""The training rows, factorised one chunk of regions at a time within the memory budget."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ppk_torch.regions.layout import Batch, Layout
from ppk_torch.runtime.memory import require_memory
from ppk_torch.runtime.progress import progress_bar
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.threads import workers
from ppk_torch.solver.elimination import Elimination
from ppk_torch.solver.prior import Evaluated, Prior, RegionalPrior
from ppk_torch.solver.rows import Observations, Rows
from ppk_torch.solver.sums import Sums, Whitened

# Matrices the size of a region that exist at once while its gradient is taken.
_REGION_COPIES = 12
# A smaller share of the factors would seldom serve a query, and is not worth its memory.
_LEAST_KEPT = 0.25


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
    response = batch.gather(data.response)[..., None]
    return local, prior.cross(rows), prior.features(rows, response, scaled=scaled)


@dataclass(frozen=True)
class Factors:
    """k regions' priors, training rows and factorisations."""

    prior: RegionalPrior
    rows: Evaluated
    whitened: Whitened

    def evaluate(self, batch: Batch, queries: Sequence[Rows]) -> list[Evaluated]:
        """The prior of several quantities at the same points."""
        first = self.prior.evaluate(queries[0], batch)
        return [first, *(self.prior.evaluate(rows, batch, first.points) for rows in queries[1:])]

    @property
    def n_bytes(self) -> int:
        nystrom = [one.nystrom for one in self.rows.values if one and one.nystrom is not None]
        return sum(part.nbytes for part in (*self.whitened, *nystrom, self.rows.points.x))


class FactorStore:
    """Keeps as many chunks as the budget allows, and factorises the others again on demand."""

    def __init__(self, prior: Prior, data: Observations, resources: Resources) -> None:
        self._prior, self.data, self._layout = prior, data, prior.layout(data.rows)
        self._resources, group = resources, resources.group
        by_rank = [
            plan_chunks(prior, self._layout, group.share(prior.n_regions, rank), resources)
            for rank in range(group.size)
        ]
        self._chunks = [chunk for chunks in by_rank for chunk in chunks]
        self._own_chunks = by_rank[group.rank]
        self._kept: dict[tuple[int, ...], Factors] = {}

    def factorise(self, regions: list[int]) -> Factors:
        batch = self._layout.batch(regions)
        prior = self._prior.select(batch.regions)
        rows = prior.evaluate(self.data.rows, batch)
        whitened = Whitened.of(*training_blocks(prior, rows, batch, self.data))
        for values in filter(None, rows.values):
            values.points.forget()
            values.seen.forget()
        return Factors(prior, rows, whitened)

    def reduce(self) -> Elimination:
        """One pass over the training rows, which leaves all that they say beyond their regions.

        Each process sums its own chunks, and keeps their factors while there is room.
        """
        prior, resources, chunks = self._prior, self._resources, self._own_chunks
        stitches, columns, zeros = prior.stitches, prior.n_features + 1, prior.points.new_zeros
        shares = zeros(prior.n_regions, stitches.width, stitches.width)
        coupling = zeros(stitches.n_points + 1, columns)  # the last row collects the padding
        gram, room = zeros(columns, columns), resources.memory_budget // 2
        needed = sum(map(len, chunks)) * prior.region_bytes(max(self._layout.sizes))
        if room < _LEAST_KEPT * needed:
            room = 0

        def work(chunk: list[int]) -> tuple[list[int], Factors, Sums, Tensor]:
            factors = self.factorise(chunk)
            return chunk, factors, factors.whitened.sums(), factors.prior.boundary()

        with (
            workers(len(chunks), gram.device) as pool,
            progress_bar("Fitting", sum(map(len, chunks)), "regions", resources.verbose) as bar,
        ):
            for chunk, factors, sums, boundary in pool.map(work, chunks):
                run = slice(chunk[0], chunk[-1] + 1)
                shares[run] = boundary - sums.cross_gram
                coupling.index_add_(0, stitches.slots[run].flatten(), sums.coupling.flatten(0, 1))
                gram += sums.gram
                if factors.n_bytes <= room:
                    room -= factors.n_bytes
                    self._kept[tuple(chunk)] = factors
                bar.update(len(chunk))
        resources.group.sum(shares, coupling, gram)
        return Elimination(shares, coupling[:-1], prior.shards.sum(gram), stitches)

    def plan(self, n_queries: list[int], own: bool) -> list[list[int]]:
        """Chunks that cover the regions with a query.

        Those not kept are packed together anew, by their numbers of queries. So are the regions of
        a kept chunk in which one crowded region would pad all the others.
        """
        kept, others, largest = [], [], max(self._layout.sizes)
        for chunk in self._own_chunks if own else self._chunks:
            counts = [n_queries[k] for k in chunk]
            crowded = max(counts) > 2 * (sum(counts) / len(chunk) + largest)
            if tuple(chunk) in self._kept and not crowded:
                kept += [chunk] * any(counts)
            else:
                others += [k for k in chunk if n_queries[k]]
        others.sort(key=n_queries.__getitem__)
        size = self._prior.region_bytes(largest)
        return kept + (self._resources.chunks(others, size, self._prior.device) if others else [])

    def serving(self, chunk: list[int]) -> Factors:
        """The factors of a chunk of the `plan`."""
        return self._kept.get(tuple(chunk)) or self.factorise(chunk)
