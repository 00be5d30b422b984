"""The trend alone, with the remainder taken for more noise. It needs only sums over rows."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ppk_torch.gp.description import Description
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.replicas import replicate
from ppk_torch.presets.default.structure import trends_of
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.threads import in_chunks
from ppk_torch.solver.correlations import Points
from ppk_torch.solver.density import Density
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.sums import gram_matrix

Result = TypeVar("Result")
# From here on features are in float32. Rounding then averages out over the chunks, whose sums
# are added in float64, and it only moves the choice of a prior.
_COARSE_FROM = 20_000


class Leftover(NamedTuple):
    """What a sketch leaves of n rows, each over the row's deviation."""

    residual: Tensor  # (n,)
    loads: Tensor  # (n, 2), the effect's and the baseline's

    def at(self, rows: Tensor) -> "Leftover":
        return Leftover(self.residual[rows], self.loads[rows])


class Sketch:
    """Of ``model``'s features at its training covariates. Blocks are the effect's, the baseline's.

    The features are computed once where the budget holds them, and the rows' targets, loads and
    noise may change between calls.
    """

    def __init__(self, model: PatchworkGP, resources: Resources) -> None:
        self.model, kernel, inputs = model, model.covar_module, model.train_inputs[0]
        self._dtype = torch.float32 if len(inputs) > _COARSE_FROM else torch.float64
        base = replicate(kernel.base_kernel, lambda value: value.detach().to(self._dtype))
        no_points = kernel.pseudo_inputs[:, :0].to(self._dtype)
        self._components = Description(base, kernel.cuts, no_points).prior.components
        self._x = inputs[:, : no_points.shape[-1]]
        self.sizes = [len(part.trend.scales) for part in self._components if part.trend]
        self._n_kept = resources.memory_budget // (2 * sum(self.sizes) * self._dtype.itemsize)
        self._kept: dict[int, tuple[list[Tensor], Tensor]] = {}
        self.observe(inputs, model.train_targets)

    def observe(self, inputs: Tensor, targets: Tensor) -> None:
        """Take other targets, weights and loads for the same rows."""
        described = self.model.covar_module.describe(stitched=False)
        rows, self.targets = described.outcomes(inputs), targets
        parts = described.prior.components
        self.loads = torch.stack([rows.loads[part.load] for part in parts], 1)  # type: ignore[misc]
        variances = [part.variance.expand(described.prior.n_regions)[rows.region] for part in parts]
        self._remainders = torch.stack(variances, 1) * self.loads.square()
        self.noise = self.model.likelihood.noise_at(inputs)
        self.__dict__.pop("sums", None)

    @property
    def scales(self) -> Tensor:
        return torch.cat([trend.scales() for trend in trends_of(self.model)])

    def _features(self, rows: slice) -> tuple[list[Tensor], Tensor]:
        """Each block, and the share (m, 2) of each kernel's variance that it leaves out."""
        if rows.start in self._kept:
            return self._kept[rows.start]
        points, blocks, left = Points(self._x[rows].to(self._dtype)), [], []
        for part in self._components:
            assert part.trend is not None
            nystrom = part.trend.nystrom(points)
            blocks.append(torch.cat(part.trend.columns(points, nystrom), 1))
            left.append(
                part.correlation.diagonal(part.trend.seen(points)) - nystrom.square().sum(1)
            )
        found = blocks, torch.stack(left, 1).clamp_min(0)
        if rows.stop <= self._n_kept:
            self._kept[rows.start] = found
        return found

    def _whitened(self, rows: slice) -> tuple[Tensor, Tensor]:
        """[Φ y] without the prior's scales and over the rows' deviations, and their precisions."""
        blocks, left = self._features(rows)
        precision = 1 / (self.noise[rows] + (self._remainders[rows] * left).sum(1))
        loads = (self.loads[rows] * precision.sqrt()[:, None]).to(self._dtype)
        out = loads.new_empty(len(loads), sum(self.sizes) + 1)
        for load, (block, place) in enumerate(
            zip(blocks, out.split([*self.sizes, 1], 1), strict=False)
        ):
            torch.mul(block, loads[:, load, None], out=place)
        out[:, -1] = self.targets[rows] * precision.sqrt()
        return out, precision

    def _each(self, work: Callable[[slice], Result]) -> Iterator[Result]:
        return in_chunks(len(self._x), self._x.device, work)

    def whitened(self) -> Tensor:
        """(n, r + 1), for a sample of rows."""
        return torch.cat([out for out, _ in self._each(self._whitened)]).double()

    @cached_property
    def sums(self) -> tuple[Density, Tensor]:
        """The density of [Φ y], and each row's precision."""

        def work(rows: slice) -> tuple[Tensor, Tensor]:
            out, precision = self._whitened(rows)
            return gram_matrix(out), precision

        gram, precisions = self.targets.new_zeros(sum(self.sizes) + 1, sum(self.sizes) + 1), []
        for part, precision in self._each(work):
            gram += part
            precisions.append(precision)
        precision = torch.cat(precisions)
        return Density(gram, -precision.log().sum()), precision

    def coefficients(self, scales: Tensor) -> tuple[Tensor, Tensor]:
        """Their posterior means and standard deviations, under a prior with these ``scales``."""
        mean, root = Mixture(scales.new_ones(1), scales[None]).moments(self.sums[0].gram)
        return mean, root.norm(dim=1)

    def effect_at(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """θ at any covariates."""
        trend, points = self._components[0].trend, Points(x.to(self._dtype))
        assert trend is not None
        features = torch.cat(trend.columns(points, trend.nystrom(points)), 1)
        return features.double() @ coefficients[: self.sizes[0]]

    def fitted(self, coefficients: Tensor) -> Tensor:
        """(..., n, 2): θ and f at every row, from ``coefficients`` (..., r)."""
        pieces = coefficients.to(self._dtype).split(self.sizes, -1)

        def work(rows: slice) -> Tensor:
            blocks = self._features(rows)[0]
            return torch.stack([b @ a.mT for a, b in zip(blocks, pieces, strict=True)], -1)

        return torch.cat(list(self._each(work)), -2).double()

    def residual(self, fitted: Tensor) -> Tensor:
        """(n,), over each row's deviation."""
        return (self.targets - (fitted * self.loads).sum(1)) * self.sums[1].sqrt()

    def leftover(self) -> Leftover:
        fitted = self.fitted(self.coefficients(self.scales)[0])
        return Leftover(self.residual(fitted), self.loads * self.sums[1].sqrt()[:, None])
