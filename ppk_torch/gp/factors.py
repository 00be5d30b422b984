"""The training rows, factorised one chunk of regions at a time within the memory budget."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ppk_torch.gp.prior import Prior, RegionalPrior, Rows
from ppk_torch.linalg.density import Whitened
from ppk_torch.regions.layout import Batch, Layout
from ppk_torch.runtime.memory import require_memory
from ppk_torch.runtime.resources import Resources

# Matrices the size of a region that exist at once while its gradient is taken.
_REGION_COPIES = 12


def plan_chunks(
    prior: Prior, layout: Layout, regions: range, resources: Resources
) -> list[list[int]]:
    """Runs of ``regions`` that fit the budget. A single region is never split."""
    largest, device = max(layout.sizes), prior.cuts.device
    require_memory(
        _REGION_COPIES * prior.region_bytes(largest),
        device,
        f"A region of {largest:,} rows",
        "Use more regions. If many rows share a score, use the default preset, which splits ties.",
    )
    return resources.chunks(regions, prior.region_bytes(largest), device)


def training_blocks(
    prior: RegionalPrior,
    rows: Rows,
    batch: Batch,
    noise: Tensor,
    targets: Tensor,
    scaled: bool = True,
) -> tuple[Tensor, Tensor, Tensor]:
    """A, C and T = [Φ y] of the batch, from the noise (N,) and the targets (N,) of all rows."""
    local = prior.covariance(rows, rows)
    local.diagonal(dim1=-2, dim2=-1).add_(torch.where(batch.mask, noise[batch.rows], 1))
    return (
        local,
        prior.cross(rows),
        prior.features(rows, batch.gather(targets)[..., None], scaled=scaled),
    )


@dataclass(frozen=True)
class Factors:
    """k regions' priors, training rows and factorisations."""

    prior: RegionalPrior
    rows: Rows
    whitened: Whitened

    @property
    def n_bytes(self) -> int:
        nystrom = [values.nystrom for values in self.rows.values if values.nystrom is not None]
        return sum(part.nbytes for part in (*self.whitened, *nystrom, self.rows.points.x))


class FactorStore:
    """Keeps as many chunks as the budget allows, and factorises the others again on demand."""

    def __init__(
        self, prior: Prior, inputs: Tensor, noise: Tensor, targets: Tensor, resources: Resources
    ) -> None:
        self._prior, self._inputs, self._noise, self._targets = prior, inputs, noise, targets
        self._layout = Layout(prior.region(inputs), prior.n_regions)
        group = resources.group
        by_rank = [
            plan_chunks(prior, self._layout, group.share(prior.n_regions, rank), resources)
            for rank in range(group.size)
        ]
        self.chunks = [chunk for chunks in by_rank for chunk in chunks]
        self.own_chunks = by_rank[group.rank]
        self._kept: dict[int, Factors] = {}
        self._room = resources.memory_budget // 2

    def factorise(self, regions: list[int]) -> Factors:
        batch = self._layout.batch(regions)
        prior = self._prior.select(batch.regions)
        rows = prior.rows(self._inputs, batch)
        whitened = Whitened.of(*training_blocks(prior, rows, batch, self._noise, self._targets))
        for points in (rows.points, *(values.points for values in rows.values)):
            points.forget()
        return Factors(prior, rows, whitened)

    def offer(self, chunk: list[int], factors: Factors) -> None:
        if factors.n_bytes <= self._room:
            self._room -= factors.n_bytes
            self._kept[chunk[0]] = factors

    def serving(self, chunk: list[int], n_queries: list[int]) -> tuple[list[int], Factors]:
        """Factors that cover the regions of ``chunk`` with a query, and which regions they are."""
        if chunk[0] in self._kept:
            return chunk, self._kept[chunk[0]]
        wanted = [region for region in chunk if n_queries[region]]
        return wanted, self.factorise(wanted)
