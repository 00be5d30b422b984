"""The trend alone, with the remainder taken for more noise. It needs only sums over rows."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ppk_torch.fitting.default.clusters import (
    ClusterSums,
    Scatter,
    cluster_deviations,
    row_shares,
    without_clusters,
)
from ppk_torch.fitting.default.terms import BASELINE
from ppk_torch.fitting.default.working_rows import WorkingRows
from ppk_torch.gp.columns import covariates_of
from ppk_torch.gp.description import Description
from ppk_torch.gp.features import trends_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.replicas import replicate
from ppk_torch.runtime.fast import large_empty, product
from ppk_torch.runtime.pieces import joined
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import ALONE
from ppk_torch.runtime.threads import in_chunks
from ppk_torch.solver.components import Component
from ppk_torch.solver.correlations import Points
from ppk_torch.solver.density import Density
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.sums import gram_matrix

Result = TypeVar("Result")
# From here on features are in float32. Rounding then averages out over the chunks, whose sums
# are added in float64, and it only moves the choice of a prior.
COARSE_FROM = 8000
# Random probes of the trend's posterior. Their error averages out over the clusters.
_DRAWS = 4
# Up to three sketches are compared at a time, in the half of the budget that keeps results.
_BUDGET_SHARES = 6


class Leftover(NamedTuple):
    """What a sketch fits at n rows, and what it leaves."""

    scales: Tensor  # (r,), the prior's deviations
    fitted: Tensor  # (n, C), each block
    residual: Tensor  # (n,), over the row's deviation
    loads: Tensor  # (n, C), likewise


class Sketch:
    """Of ``model``'s features at the ``rows``. There is a block for each trend, then for
    each constant of a dose's curve, then for each map. Clusters are eliminated, however large.

    The features are computed once where the budget holds them, and the rows' targets, loads and
    noise may change between calls. A sample of a ``large`` table has that table's precision.
    """

    def __init__(
        self, model: PatchworkGP, resources: Resources, rows: WorkingRows, large: bool = False
    ) -> None:
        inputs, shards, kernel = rows.inputs, rows.shards, model.covar_module
        self.model, self._resources = model, resources
        self.shards, self.n_rows = shards, shards.count(inputs)
        effects, self.clusters = kernel.base_kernel.clusters, None
        if effects is not None:
            numbers = kernel.columns(inputs).cluster
            self.clusters = numbers.long()  # type: ignore[union-attr]
            self._shares = row_shares(self.clusters, shards)
        self._large = large or self.n_rows > COARSE_FROM
        # A large cluster takes nearly all of the sums that it is subtracted from.
        coarse = self._large and not (effects and len(effects.large))
        self._dtype = torch.float32 if coarse else torch.float64
        base = replicate(kernel.base_kernel, lambda value: value.detach().to(self._dtype))
        no_points = kernel.pseudo_inputs[:, :0].to(self._dtype)
        self._components = _blocks(Description(base, kernel.cuts, no_points, shards=ALONE))
        self._x = covariates_of(inputs, kernel.n_covariates)
        self.sizes = [len(part.trend.scales) for part in self._components if part.trend]
        n_values = len(inputs) * sum(self.sizes)
        keeps = n_values * self._dtype.itemsize <= resources.memory_budget // _BUDGET_SHARES
        self._store = large_empty(no_points, n_values) if keeps else None
        self._kept: dict[int, tuple[list[list[Tensor]], Tensor]] = {}
        self.observe(rows)

    def of_rows(self, rows: WorkingRows) -> "Sketch":
        """The same features at other rows."""
        return Sketch(self.model, self._resources, rows, self._large)

    def observe(self, rows: WorkingRows) -> None:
        """Take other targets, weights and loads for the same rows."""
        described = self.model.covar_module.describe(stitched=False, shards=ALONE)
        parts = _blocks(described)

        def read(inputs: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
            own = described.outcomes(inputs)
            shared = [load for load in own.loads[1 + described.n_effects :] if load is not None]
            loads = torch.stack([own.loads[part.load] for part in parts], 1)  # type: ignore[misc]
            variances = [part.variance.expand(described.prior.n_regions) for part in parts]
            return (
                targets,
                self.model.likelihood.noise_at(inputs),
                loads,
                described.effect_loads(inputs),
                torch.column_stack([inputs[:, :0], *shared]),
                torch.stack(variances, 1)[own.region] * loads.square(),
            )

        found = joined(itertools.starmap(read, rows.pieces()), len(self._x))
        self.targets, self.noise, self.loads, self.effect_loads, self.cluster_loads, rest = found
        self._remainders, self._baseline_variance = rest, parts[BASELINE].variance.mean()
        self._sums: tuple[Density, Tensor] | None = None

    @property
    def scales(self) -> Tensor:
        """(r,), each feature's prior deviation, as the model has it now."""
        kernel = self.model.covar_module.base_kernel
        scales = [trend.scales() for trend in trends_of(self.model)]
        curve = [kernel.curve.deviations()] if kernel.curve else []
        maps = [part.scales() for part in (kernel.effect_map, kernel.baseline_map) if part]
        return torch.cat([*scales, *curve, *maps])

    def _deviating(self, rows: slice, precision: Tensor) -> Tensor:
        """(m, q), the clusters' loads times their deviations, over the rows'."""
        deviations = self.model.covar_module.base_kernel.clusters.cluster_deviation.detach()
        return self.cluster_loads[rows] * deviations * precision.sqrt()[:, None]

    def without_clusters(self, columns: Tensor) -> Tensor:
        """(n, s) over the rows' deviations, less what the clusters would take of them."""
        if self.clusters is None:
            return columns
        return without_clusters(
            self.clusters, self._deviating(slice(None), self.sums()[1]), columns, self.shards
        )

    def _features(self, rows: slice) -> tuple[list[list[Tensor]], Tensor]:
        """Each block's Φᵀ in parts (·, m), and the share (m, C) of each kernel that they miss."""
        if rows.start in self._kept:
            return self._kept[rows.start]
        covariates, blocks, left = Points(self._x[rows].to(self._dtype)), [], []
        for part in self._components:
            trend, points = part.trend, covariates.pick(part.columns)
            assert trend is not None
            seen = trend.seen(points)
            matrix = trend.correlation.matrix(seen, trend.inducing)
            nystrom = product(trend.projection.mT.contiguous(), matrix.mT)
            blocks.append([each.mT for each in trend.columns(points, nystrom.mT)])
            left.append(part.correlation.diagonal(seen) - nystrom.square().sum(0))
        unexplained, size = torch.stack(left, 1).clamp_min(0), sum(self.sizes)
        if self._store is None:
            return blocks, unexplained
        room = self._store[rows.start * size :][: size * len(unexplained)]
        places = zip(blocks, room.view(size, len(unexplained)).split(self.sizes), strict=True)
        self._kept[rows.start] = [[torch.cat(own, out=place)] for own, place in places], unexplained
        return self._kept[rows.start]

    def _whitened(self, rows: slice) -> tuple[Tensor, Tensor]:
        """[Φ y] without the prior's scales and over the rows' deviations, and their precisions."""
        blocks, left = self._features(rows)
        precision = 1 / (self.noise[rows] + (self._remainders[rows] * left).sum(1))
        root = precision.sqrt()
        loads = (self.loads[rows].mT * root).to(self._dtype).contiguous()
        out, start = loads.new_empty(sum(self.sizes) + 1, len(root)), 0
        for block, load in zip(blocks, loads, strict=True):
            for part in block:
                torch.mul(part, load, out=out[start : start + len(part)])
                start += len(part)
        out[-1] = self.targets[rows] * root
        return out.mT, precision

    def _each(self, work: Callable[[slice], Result]) -> Iterator[Result]:
        return in_chunks(len(self._x), self._x.device, work)

    def whitened(self) -> Tensor:
        """(n, r + 1), for a sample of rows."""
        return torch.cat([out for out, _ in self._each(self._whitened)]).double()

    def whitened_loads(self) -> Tensor:
        """(n, C), each block's load over the row's deviation."""
        return self.loads * self.sums()[1].sqrt()[:, None]

    def sums(self) -> tuple[Density, Tensor]:
        """The density of [Φ y], and each row's precision. They are summed once for these rows."""
        self._sums = self._sums or self._sum()
        return self._sums

    def _sum(self) -> tuple[Density, Tensor]:
        precision = torch.empty_like(self.noise)

        def work(rows: slice) -> tuple[Tensor, Tensor | float, list[ClusterSums]]:
            out, own = self._whitened(rows)
            precision[rows] = own  # no two workers have a row in common
            if self.clusters is None:
                return gram_matrix(out), 0.0, []
            sums = ClusterSums.of(
                self.clusters[rows],
                self._shares[rows],
                self._deviating(rows, own).to(out),
                out,
            )
            taken, log_determinant, unfinished = sums.eliminate()
            return gram_matrix(out) - taken, log_determinant, [unfinished]

        gram = self.targets.new_zeros(sum(self.sizes) + 1, sum(self.sizes) + 1)
        log_determinant, waiting = gram.new_zeros(()), list[ClusterSums]()
        for part, own, unfinished in self._each(work):
            gram += part
            log_determinant += own
            if unfinished:
                taken, own, rest = ClusterSums.joined(waiting + unfinished).eliminate()
                gram, log_determinant, waiting = gram - taken, log_determinant + own, [rest]
        gram, log_determinant = map(
            self.shards.sum, (gram, log_determinant - precision.log().sum())
        )
        if waiting:  # clusters that lie in several shards
            taken, own, _ = waiting[0].gathered(self.shards).eliminate()
            gram, log_determinant = gram - taken, log_determinant + own
        return Density(gram, log_determinant), precision

    def coefficients(self, scales: Tensor) -> tuple[Tensor, Tensor]:
        """Their posterior means and standard deviations, under a prior with these ``scales``."""
        mean, root = Mixture(scales.new_ones(1), scales[None]).moments(self.sums()[0].gram)
        return mean, root.norm(dim=1)

    def effect_at(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """θ at any covariates."""
        trend, points = self._components[0].trend, Points(x.to(self._dtype))
        assert trend is not None
        features = torch.cat(trend.columns(points, trend.nystrom(points)), 1)
        return features.double() @ coefficients[: self.sizes[0]]

    def fitted(self, coefficients: Tensor) -> Tensor:
        """(..., n, C): each block at every row, from ``coefficients`` (..., r)."""
        by_block = coefficients.to(self._dtype).split(self.sizes, -1)

        def total(own: Tensor, block: list[Tensor]) -> Tensor:
            pieces = own.split([len(part) for part in block], -1)
            return functools.reduce(Tensor.add_, map(torch.matmul, pieces, block))

        def work(rows: slice) -> list[Tensor]:
            blocks = torch.stack([*map(total, by_block, self._features(rows)[0])], -1)
            return [blocks.double().movedim(-2, 0)]

        return joined(self._each(work), len(self._x))[0].movedim(0, -2)

    def processes(self, fitted: Tensor) -> Tensor:
        """(n, 1 + L): f and each effect."""
        places = torch.tensor([part.load for part in self._components], device=fitted.device)
        return fitted.new_zeros(len(fitted), int(places.max()) + 1).index_add_(1, places, fitted)

    def residual(self, fitted: Tensor) -> Tensor:
        """(n,), over each row's deviation, and without its cluster's share."""
        residual = (self.targets - (fitted * self.loads).sum(1)) * self.sums()[1].sqrt()
        return self.without_clusters(residual[:, None])[:, 0]

    def judge_noise(self, rows: WorkingRows) -> None:
        """Rescale the model's noise to the residuals' expected squares, which is a step of EM.

        A remainder that was tuned to a few wild outcomes may since have shrunk. What it held is
        then noise.
        """
        scales = self.scales
        mean, error = self.coefficients(scales)
        n_fitted = (1 - (error / scales).square()).nansum()
        squares, counts = rows.squares(self.residual(self.fitted(mean)).square(), self.noise)
        excess = (self.shards.sum(squares.sum()) + n_fitted) / self.shards.sum(counts.sum())
        baseline = _blocks(self.model.covar_module.describe(stitched=False, shards=ALONE))[BASELINE]
        kept = baseline.variance.mean() / self._baseline_variance
        share = self.shards.mean(self.noise * self.sums()[1])
        needed = (excess - kept * (1 - share)) / share
        self.model.likelihood.noise *= excess.clamp_min(0.25).maximum(needed)

    def judge_clusters(self, rows: WorkingRows) -> None:
        """Set the model's cluster deviations, and a Gaussian outcome's noise, from the ``rows``."""
        assert self.clusters is not None
        scales, root = self.scales, self.sums()[1].sqrt()[:, None]
        mean, spread = Mixture(scales.new_ones(1), scales[None]).moments(self.sums()[0].gram)
        draws = scales.new_tensor(
            np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, len(scales)))
        )
        coefficients = torch.cat([mean[None], draws @ spread.mT / _DRAWS**0.5])
        residuals = (self.fitted(coefficients) * self.loads).sum(2).mT
        residuals[:, 0] -= self.targets
        residuals *= root
        noise = None
        if rows.link.family.is_linear:
            noise = Scatter(*rows.squares(residuals.square().sum(1), self.noise))
        loads, weights = self.cluster_loads * root, self.cluster_loads[:, 0] ** -2
        deviations, factor = cluster_deviations(
            self.clusters, loads, residuals, weights, noise, self.shards
        )
        self.model.covar_module.base_kernel.clusters.cluster_deviation.copy_(
            scales.new_tensor(deviations)
        )
        self.model.likelihood.noise *= factor

    def leftover(self, scales: Tensor) -> Leftover:
        """What the fit leaves, under a prior with these ``scales``."""
        fitted = self.fitted(self.coefficients(scales)[0])
        return Leftover(scales, fitted, self.residual(fitted), self.whitened_loads())


def _blocks(described: Description) -> list[Component]:
    return [part for part in described.prior.components if part.load <= described.n_effects]
