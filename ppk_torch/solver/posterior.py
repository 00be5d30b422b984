"""The exact posterior given y and δ = 0.

For a query in region k with remainder ρ and features φ, and T = [Φ y]:

    c = L⁻¹ Cov(y_k, ρ)         g = Cov(ρ, δ) − cᵀL⁻¹C         u = [φ 0] − cᵀL⁻¹T + g S⁻¹E

    mean = u · [E a, −1]        covariance = Cov(ρ, ρ′) − cᵀc′ − g S⁻¹ g′ᵀ + u Cov(a) u′ᵀ

where a are the trend's coefficients. The first two terms vanish between regions.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ppk_torch.regions.layout import Batch
from ppk_torch.runtime.guards import guarded
from ppk_torch.runtime.memory import require_memory
from ppk_torch.runtime.progress import progress_bar
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.threads import workers
from ppk_torch.solver.cholesky import times_lower, whiten
from ppk_torch.solver.deferred_operator import DeferredOperator
from ppk_torch.solver.exact_operator import exact
from ppk_torch.solver.factors import Factors, FactorStore
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.patchwork_operator import PatchworkLinearOperator
from ppk_torch.solver.prior import Evaluated, Prior
from ppk_torch.solver.remainder_sums import TILE_ROWS, remainder_sums
from ppk_torch.solver.rows import Observations, Rows

Result = TypeVar("Result")
_DENSE_ROWS = 256


class Projection(NamedTuple):
    """(k, m) queries, or sums of them, against the training rows."""

    mean: Tensor  # (k, m)
    local: Tensor  # (k, M, m), c
    boundary: Tensor  # (k, m, W), g, in float64
    trend: Tensor  # (k, m, r), u without its last column


class Posterior:
    """Conditions ``prior`` on the ``data``.

    ``mix`` chooses a mixture of priors for the trend from the Gram matrix of [Φ y]. Answers are
    differentiable in the queries' covariates and loads, and if ``tracked`` in the prior and data.
    """

    def __init__(
        self,
        prior: Prior,
        data: Observations,
        resources: Resources,
        mix: Callable[[Tensor], Mixture] = Mixture.single,
        tracked: bool = False,
    ) -> None:
        self.prior, self._resources = prior, resources
        with torch.set_grad_enabled(tracked):
            self._store = FactorStore(prior, data, self._resources)
            self._system = self._store.reduce()
            self._inverse = self._system.schur.inverse_shares()
            self.mixture = mix(self._system.gram)
            self._use(self._system.gram, stitched=bool(prior.stitches.n_points))

    def _use(self, gram: Tensor, stitched: bool) -> None:
        mean, root = self.mixture.moments(gram)
        dtype = self.prior.dtype
        self._coefficients = torch.cat([mean, -gram.new_ones(1)]).to(dtype)
        self._root, self._stitched = root.to(dtype), stitched

    def for_same_rows(self) -> "Posterior":
        """The posterior for questions that every process asks of the same rows."""
        return self

    def unstitched(self) -> "Posterior":
        """The same model without the condition δ = 0."""
        other = copy.copy(self)
        other._use(self._system.unstitched_gram, stitched=False)
        return other

    def without_extra_covariance(self) -> "Posterior":
        """The posterior of the mixture's own models."""
        other = copy.copy(self)
        other.mixture = replace(self.mixture, extra_root=None)
        other._use(self._system.gram, self._stitched)
        return other

    def _project(
        self, factors: Factors, batch: Batch, rows: Evaluated, weights: Tensor | None = None
    ) -> Projection:
        """Project the ``rows``, or with ``weights`` (k, m, q) their q sums in each region."""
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
            solved = self.prior.stitches.to_regions(self._system.solved, batch.regions)
            trend = trend + (boundary @ solved).to(trend)
        return Projection(trend @ self._coefficients, local, boundary, trend[..., :-1])

    def _each_chunk(
        self, rows: Rows, work: Callable[[Factors, Batch], Result], shared: bool = False
    ) -> Iterator[Result]:
        """``work`` on each chunk that holds a query; with ``shared``, on this process's only."""
        layout = self.prior.layout(rows)
        chunks = self._store.plan(layout.sizes, shared)

        def run(chunk: list[int]) -> Result:
            return work(self._store.serving(chunk), layout.batch(chunk))

        with (
            workers(len(chunks), self.prior.device) as pool,
            progress_bar("Predicting", len(chunks), "chunks", self._resources.verbose) as bar,
        ):
            for result in pool.map(run, chunks):
                bar.update()
                yield result

    def _by_row(
        self, rows: Rows, width: int, work: Callable[[Factors, Batch], list[Tensor]], shared: bool
    ) -> Tensor:
        """The results (n, width) of ``work``, which is given tiles of bounded size."""

        def tiled(factors: Factors, batch: Batch) -> tuple[Batch, Tensor]:
            tiles = batch.tiles(TILE_ROWS)
            return batch, torch.cat([torch.stack(work(factors, tile), -1) for tile in tiles], 1)

        out = rows.covariates.new_zeros(len(rows), width)
        for batch, values in self._each_chunk(rows, tiled, shared):
            batch.add_to(out, values)
        if shared:
            self._resources.group.sum(out)
        return out

    def _weights(self, factors: Factors, regions: Tensor) -> tuple[Tensor, Tensor]:
        """What the means weigh a query's covariances with δ by, and minus those with the rows."""
        whitened, coefficients = factors.whitened, self._coefficients
        jumps = whitened.cross.new_zeros(len(regions), self.prior.stitches.width, 1)
        if self._stitched:
            solved = self.prior.stitches.to_regions(self._system.solved, regions)
            jumps = solved @ coefficients.double()[:, None]
        left = whitened.shared @ coefficients[:, None] + (whitened.cross @ jumps).to(coefficients)
        return jumps, torch.linalg.solve_triangular(whitened.factor.mT, left, upper=True)

    def held_out(self) -> tuple[Tensor, Tensor]:
        """Each training row's error and its variance, (n,) each, as its region predicts without it.

        The trend and the jumps stay as all the rows have them.
        """

        def work(factors: Factors, batch: Batch) -> tuple[Batch, Tensor]:
            precision = torch.cholesky_inverse(factors.whitened.factor).diagonal(dim1=1, dim2=2)
            gradient = self._weights(factors, batch.regions)[1][..., 0]
            return batch, torch.stack([-gradient / precision, 1 / precision], -1)

        rows = self._store.data.rows
        out = rows.covariates.new_zeros(len(rows), 2)
        for batch, values in self._each_chunk(rows, work):
            batch.add_to(out, values)
        return out[:, 0], out[:, 1]

    def means(self, queries: Sequence[Rows]) -> Tensor:
        """The means (n, q) of q quantities at the same points."""

        def work(factors: Factors, batch: Batch) -> list[Tensor]:
            prior, coefficients = factors.prior, self._coefficients
            jumps, gradient = self._weights(factors, batch.regions)

            def mean(rows: Evaluated) -> Tensor:
                local = prior.covariance(rows, factors.rows) @ gradient
                remainder = (prior.cross(rows) @ jumps).to(gradient) - local
                return prior.features(rows) @ coefficients[:-1] + remainder[..., 0]

            return [mean(rows) for rows in factors.evaluate(batch, queries)]

        return self._by_row(queries[0], len(queries), work, shared=False)

    def joint_moments(self, queries: Sequence[Rows], shared: bool = False) -> tuple[Tensor, Tensor]:
        """Row by row, the means (n, q) and covariances (n, q, q) of quantities at the same points.

        With ``shared``, every process must make the call.
        """
        out, size = self._flat_moments(queries, shared), len(queries)
        return out[:, :size], out[:, size:].unflatten(1, (size, size))

    def _flat_moments(self, queries: Sequence[Rows], shared: bool = False) -> Tensor:
        """(n, q + q²): each row's means, then its covariances."""

        def work(factors: Factors, batch: Batch) -> list[Tensor]:
            evaluated = factors.evaluate(batch, queries)
            found = [self._project(factors, batch, rows) for rows in evaluated]
            roots = [times_lower(projection.trend, self._root) for projection in found]
            solved = [projection.boundary @ self._inverse[batch.regions] for projection in found]
            covariances = {
                (i, j): factors.prior.paired_covariance(evaluated[i], evaluated[j])
                - (found[i].local * found[j].local).sum(-2)
                - (solved[i] * found[j].boundary).sum(-1).to(self.prior.dtype)
                + (roots[i] * roots[j]).sum(-1)
                for i in kinds
                for j in kinds[i:]
            }
            entries = [covariances[min(i, j), max(i, j)] for i in kinds for j in kinds]
            return [projection.mean for projection in found] + entries

        size, kinds = len(queries), range(len(queries))
        return self._by_row(queries[0], size + size**2, work, shared)

    def moments(self, rows: Rows, shared: bool = False) -> tuple[Tensor, Tensor]:
        """Means and variances, (n,) each."""
        mean, variance = self.joint_moments([rows], shared)
        return mean[:, 0], variance[:, 0, 0].clamp_min(torch.finfo(variance.dtype).tiny)

    def weighted_sums(self, queries: Sequence[Rows], weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (q,) and covariance (q, q) of sums, with ``weights`` (n, P, q), of P quantities
        at the same points.
        """

        def work(factors: Factors, batch: Batch) -> tuple[Batch, Tensor, Projection]:
            projections = [
                self._project(factors, tile, rows, own)
                for tile in batch.tiles(TILE_ROWS)
                for rows, own in zip(
                    factors.evaluate(tile, queries), tile.gather(weights).unbind(2), strict=True
                )
            ]
            total = Projection(*(torch.stack(x).sum(0) for x in zip(*projections, strict=True)))
            anchors = factors.prior.with_boundary_points(factors.rows.points.x)
            within = remainder_sums(self.prior, queries, weights, batch, anchors)
            explained = total.local.flatten(0, 1).double()
            return batch, within - explained.mT @ explained, total

        size, system = weights.shape[2], self._system
        zeros = system.gram.new_zeros
        mean, covariance, trend = zeros(size), zeros(size, size), zeros(size, self.prior.n_features)
        boundary = zeros(*system.shares.shape[:2], size)
        for batch, within, total in self._each_chunk(queries[0], work):
            mean += total.mean.sum(0)
            covariance += within
            trend += total.trend.sum(0)
            boundary[batch.regions] = total.boundary.mT
        jumps = self.prior.stitches.to_points(boundary)
        covariance -= jumps.mT @ system.schur.solve(jumps)
        mean, covariance, trend = map(self.prior.shards.sum, (mean, covariance, trend))
        trend = trend @ self._root.double()
        return mean, covariance + trend @ trend.mT

    def covariance(self, rows: Rows, variance: Tensor, inputs: Tensor) -> DeferredOperator:
        """The joint covariance, whose blocks are built only when more than ``variance`` is used.

        It takes its batch from the rows' ``inputs``, by which a likelihood also finds their noise.
        """
        shape = inputs.shape[:-1]

        def build() -> LinearOperator:
            if shape[-1] == 1 or not len(rows):
                return exact(variance.view(shape).diag_embed())
            if len(shape) == 1:
                return self._operator(rows)
            return exact(self._block_covariances(rows, shape[-1]).view(*shape, shape[-1]))

        diagonal = variance.view(shape)
        return DeferredOperator(inputs, n_columns=shape[-1], build=build, diagonal=diagonal)

    def _block_covariances(self, rows: Rows, size: int) -> Tensor:
        """(n / size, size, size): the joint covariance within each run of ``size`` rows."""
        # The runs of an acquisition function share most of their rows.
        distinct, places = rows.distinct()
        runs, blocks = places.view(-1, size), []
        n_own = max(1, int((runs != runs[:1]).any(0).sum()))
        for chunk in runs.split(max(1, _DENSE_ROWS // n_own)):
            used, own = chunk.unique(return_inverse=True)
            dense = self._operator(distinct[used]).to_dense()
            blocks.append(dense[own[:, :, None], own[:, None]])
        return torch.cat(blocks)

    @guarded()
    def _operator(self, rows: Rows) -> PatchworkLinearOperator:
        all_rows = self.prior.layout(rows).occupied()
        n_regions, size = all_rows.rows.shape
        require_memory(
            4 * n_regions * self.prior.region_bytes(size),
            self.prior.device,
            f"The joint covariance of {len(rows):,} rows, {size:,} of them in one region,",
            "Ask for fewer rows at a time, or for variances and averages, which do not need it.",
        )

        def work(factors: Factors, batch: Batch) -> tuple[Batch, Tensor, Projection]:
            own = factors.prior.evaluate(rows, batch)
            projection = self._project(factors, batch, own)
            within = factors.prior.covariance(own, own) - projection.local.mT @ projection.local
            return batch, within, projection

        shares, regions = self._system.shares, all_rows.regions
        # A chunk may hold regions without a query. They go to one more place, which is dropped.
        places = regions.new_full((len(shares),), n_regions)
        places[regions] = torch.arange(n_regions, device=regions.device)
        local = rows.covariates.new_zeros(n_regions + 1, size, size)
        cross = shares.new_zeros(n_regions + 1, size, shares.shape[-1])
        features = rows.covariates.new_zeros(n_regions + 1, size, self.prior.n_features)
        for batch, within, projection in self._each_chunk(rows, work):
            own, used = places[batch.regions], within.shape[-1]
            local[own, :used, :used] = within
            cross[own, :used] = projection.boundary
            features[own, :used] = projection.trend @ self._root
        found = PatchworkLinearOperator(
            local[:-1],
            cross[:-1],
            shares,
            features[:-1],
            batch=all_rows,
            n_rows=len(rows),
            stitches=self.prior.stitches,
        )
        found.system = self._system.schur
        return found
