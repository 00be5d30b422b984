"""The exact posterior given y and δ = 0.

For a query in region k with remainder ρ and features φ, and T = [Φ y]:

    c = L⁻¹ Cov(y_k, ρ)         g = Cov(ρ, δ) − cᵀL⁻¹C         u = [φ 0] − cᵀL⁻¹T + g S⁻¹E

    mean = u · [E a, −1]        covariance = Cov(ρ, ρ′) − cᵀc′ − g S⁻¹ g′ᵀ + u Cov(a) u′ᵀ

where a are the trend's coefficients. The first two terms vanish between regions.
"""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ppk_torch.gp.factors import Factors, FactorStore
from ppk_torch.gp.prior import Prior, Rows
from ppk_torch.gp.system import System
from ppk_torch.linalg.boundaries import to_boundaries, to_regions
from ppk_torch.linalg.cholesky import whiten
from ppk_torch.linalg.deferred_operator import DeferredOperator
from ppk_torch.linalg.mixture import Mixture
from ppk_torch.linalg.patchwork_operator import PatchworkLinearOperator
from ppk_torch.regions.layout import Batch, Layout
from ppk_torch.runtime.memory import require_memory
from ppk_torch.runtime.progress import progress_bar
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.threads import workers

Result = TypeVar("Result")
_TILE_ROWS = 512


class Projection(NamedTuple):
    """(k, m) queries, or sums of them, against the training rows."""

    mean: Tensor  # (k, m)
    local: Tensor  # (k, M, m), c
    boundary: Tensor  # (k, m, 2B), g, in float64
    trend: Tensor  # (k, m, r), u without its last column


class Posterior:
    """Conditions ``prior`` on ``targets`` (N,) at ``inputs``, observed with ``noise`` (N,).

    ``mix`` chooses a mixture of priors for the trend from the Gram matrix of [Φ y]. Answers are
    differentiable in the query inputs.
    """

    def __init__(
        self,
        prior: Prior,
        inputs: Tensor,
        noise: Tensor,
        targets: Tensor,
        resources: Resources | None = None,
        mix: Callable[[Tensor], Mixture] = Mixture.single,
    ) -> None:
        prior.check(inputs)
        self.prior, self._resources = prior, resources or Resources()
        with torch.no_grad():
            data = inputs.detach(), noise.detach(), targets.detach()
            self._store = FactorStore(prior, *data, self._resources)
            self._system = System.of(prior, self._store, self._resources)
            self.mixture = mix(self._system.gram)
            self._use(self._system.gram, stitched=bool(prior.n_points))

    def _use(self, gram: Tensor, stitched: bool) -> None:
        mean, root = self.mixture.moments(gram)
        dtype = self.prior.cuts.dtype
        self._coefficients = torch.cat([mean, -gram.new_ones(1)]).to(dtype)
        self._root, self._stitched = root.to(dtype), stitched

    def unstitched(self) -> "Posterior":
        """The same model without the condition δ = 0."""
        other = copy.copy(self)
        other._use(self._system.unstitched_gram, stitched=False)
        return other

    def _project(
        self, factors: Factors, batch: Batch, rows: Rows, weights: Tensor | None = None
    ) -> Projection:
        """With ``weights`` (k, m, q), of the q weighted sums in each region."""
        prior, whitened = factors.prior, factors.whitened
        with_training, cross = prior.covariance(rows, factors.rows), prior.cross(rows)
        trend = prior.features(rows, torch.zeros_like(with_training[..., :1]))
        if weights is not None:
            with_training, trend = weights.mT @ with_training, weights.mT @ trend
            cross = weights.mT.double() @ cross
        local = whiten(whitened.factor, with_training.mT)
        trend = torch.baddbmm(trend, local.mT, whitened.shared, alpha=-1)
        boundary = torch.zeros_like(cross)
        if self._stitched:
            boundary = cross - local.mT.double() @ whitened.cross
            trend = trend + (boundary @ to_regions(self._system.solved, batch.regions)).to(trend)
        return Projection(trend @ self._coefficients, local, boundary, trend[..., :-1])

    def _each_chunk(
        self, inputs: Tensor, work: Callable[[Factors, Batch], Result], shared: bool = False
    ) -> Iterator[Result]:
        """``work`` on each chunk that holds a query; with ``shared``, on this process's only."""
        layout = Layout(self.prior.region(inputs), self.prior.n_regions)
        chunks = self._store.own_chunks if shared else self._store.chunks
        chunks = [chunk for chunk in chunks if any(layout.sizes[k] for k in chunk)]

        def run(chunk: list[int]) -> Result:
            regions, factors = self._store.serving(chunk, layout.sizes)
            return work(factors, layout.batch(regions))

        with (
            workers(len(chunks), inputs.device) as pool,
            progress_bar("Predicting", len(chunks), "chunks", self._resources.verbose) as bar,
        ):
            for result in pool.map(run, chunks):
                bar.update()
                yield result

    def _by_row(
        self,
        inputs: Tensor,
        width: int,
        work: Callable[[Factors, Batch], list[Tensor]],
        shared: bool = False,
    ) -> tuple[Tensor, ...]:
        """``width`` numbers for each query, from ``work`` on tiles of bounded size."""

        def tiled(factors: Factors, batch: Batch) -> tuple[Batch, Tensor]:
            tiles = batch.tiles(_TILE_ROWS)
            return batch, torch.cat([torch.stack(work(factors, tile), -1) for tile in tiles], 1)

        out = inputs.new_zeros(len(inputs), width)
        for batch, values in self._each_chunk(inputs, tiled, shared):
            batch.add_to(out, values)
        if shared:
            self._resources.group.sum(out)
        return out.unbind(-1)

    def _covariances(
        self, factors: Factors, batch: Batch, queries: list[Rows]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Row by row: each kind of query's mean, and its covariance with the first kind."""
        projections = [self._project(factors, batch, rows) for rows in queries]
        roots = [projection.trend @ self._root for projection in projections]
        first = projections[0]
        solved = first.boundary @ self._system.inverse[batch.regions]
        covariances = [
            factors.prior.paired_covariance(queries[0], rows)
            - (first.local * projection.local).sum(-2)
            - (solved * projection.boundary).sum(-1).to(root.dtype)
            + (roots[0] * root).sum(-1)
            for rows, projection, root in zip(queries, projections, roots, strict=True)
        ]
        return [projection.mean for projection in projections], covariances

    def means(self, inputs: Tensor, effect: bool) -> Tensor:
        """(n,) of the effect, or of the outcome without noise."""

        def work(factors: Factors, batch: Batch) -> list[Tensor]:
            return [self._project(factors, batch, factors.prior.rows(inputs, batch, effect)).mean]

        return self._by_row(inputs, 1, work)[0]

    def moments(self, inputs: Tensor, effect: bool, shared: bool = False) -> tuple[Tensor, Tensor]:
        """Means and variances, (n,) each. With ``shared``, every process must make the call."""

        def work(factors: Factors, batch: Batch) -> list[Tensor]:
            rows = factors.prior.rows(inputs, batch, effect)
            means, variances = self._covariances(factors, batch, [rows])
            return means + variances

        mean, variance = self._by_row(inputs, 2, work, shared)
        return mean, variance.clamp_min(torch.finfo(variance.dtype).tiny)

    def joint_moments(self, inputs: Tensor) -> tuple[Tensor, ...]:
        """Row by row, for the outcome m and the effect θ: E m, E θ, Var m and Cov(m, θ)."""

        def work(factors: Factors, batch: Batch) -> list[Tensor]:
            outcomes = factors.prior.rows(inputs, batch)
            effects = factors.prior.rows(inputs, batch, True, outcomes.points)
            means, covariances = self._covariances(factors, batch, [outcomes, effects])
            return means + covariances

        return self._by_row(inputs, 4, work)

    def weighted_effects(self, inputs: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (q,) and covariance (q, q) of the sums of effects with ``weights`` (n, q)."""

        def work(factors: Factors, batch: Batch) -> tuple[Batch, Tensor, Projection]:
            prior, tiles = factors.prior, batch.tiles(_TILE_ROWS)
            parts = [(prior.rows(inputs, tile, True), tile.gather(weights)) for tile in tiles]
            projections = [
                self._project(factors, tile, *part) for tile, part in zip(tiles, parts, strict=True)
            ]
            total = Projection(*(torch.stack(x).sum(0) for x in zip(*projections, strict=True)))
            within = -total.local.mT @ total.local
            for rows, left in parts:
                for others, right in parts:
                    within += left.mT @ prior.covariance(rows, others) @ right
            return batch, within.double().sum(0), total

        size, system = weights.shape[1], self._system
        zeros = system.gram.new_zeros
        mean, covariance, trend = zeros(size), zeros(size, size), zeros(size, self.prior.rank)
        boundary = zeros(*system.shares.shape[:2], size)
        for batch, within, total in self._each_chunk(inputs, work):
            mean += total.mean.sum(0)
            covariance += within
            trend += total.trend.sum(0)
            boundary[batch.regions] = total.boundary.mT
        jumps, trend = to_boundaries(boundary), trend @ self._root.double()
        stitching = jumps.flatten(0, 1).mT @ system.schur.solve(jumps).flatten(0, 1)
        return mean, covariance - stitching + trend @ trend.mT

    def covariance(self, inputs: Tensor, effect: bool, variance: Tensor) -> DeferredOperator:
        """The joint covariance, whose blocks are built only when more than ``variance`` is used."""
        return DeferredOperator(
            inputs,
            n_columns=len(inputs),
            build=lambda: self._operator(inputs, effect),
            diagonal=variance,
        )

    def _operator(self, inputs: Tensor, effect: bool) -> PatchworkLinearOperator:
        whole = Layout(self.prior.region(inputs), self.prior.n_regions).batch()
        n_regions, size = whole.rows.shape
        require_memory(
            4 * n_regions * self.prior.region_bytes(size),
            inputs.device,
            f"The joint covariance of {len(inputs):,} rows, {size:,} of them in one region,",
            "Ask for fewer rows at a time, or for variances and averages, which do not need it.",
        )

        def work(factors: Factors, batch: Batch) -> tuple[Batch, Tensor, Projection]:
            rows = factors.prior.rows(inputs, batch, effect)
            projection = self._project(factors, batch, rows)
            within = factors.prior.covariance(rows, rows) - projection.local.mT @ projection.local
            return batch, within, projection

        shares = self._system.shares
        local = inputs.new_zeros(n_regions, size, size)
        cross = shares.new_zeros(n_regions, size, shares.shape[-1])
        features = inputs.new_zeros(n_regions, size, self.prior.rank)
        for batch, within, projection in self._each_chunk(inputs, work):
            used = within.shape[-1]
            local[batch.regions, :used, :used] = within
            cross[batch.regions, :used] = projection.boundary
            features[batch.regions, :used] = projection.trend @ self._root
        return PatchworkLinearOperator(
            local, cross, shares, features, batch=whole, n_rows=len(inputs)
        )
