"""Tunes short-range processes, on patches of what a smoother model leaves unexplained."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from ppk_torch.fitting import kernels
from ppk_torch.fitting.inducing import inducing_points
from ppk_torch.fitting.options import SolverOptions
from ppk_torch.fitting.patches import patches
from ppk_torch.fitting.pooling import scatter_loss
from ppk_torch.gp.columns import with_columns
from ppk_torch.gp.features import Features
from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.gp.treatment_kernel import TreatmentEffectKernel
from ppk_torch.gp.trend_kernel import TrendKernel, log_scale
from ppk_torch.optimisers.lbfgs import minimise
from ppk_torch.optimisers.objective import Objective
from ppk_torch.regions.assignment import untied
from ppk_torch.regions.cuts import REGION_ROWS
from ppk_torch.regions.partition import unstitched_partition
from ppk_torch.runtime.threads import workers
from ppk_torch.solver.density import log_density

# The log likelihood that a map must add. Idle ones, whose columns were searched for, gain up to 5.
LEAST_GAIN = 10.0
# About 16,000 rows, which pin a length scale down to a few percent.
_MOST_PATCHES = 256
# Tuning ends when a row's log likelihood gains less than this, which no prediction would show.
_TOLERANCE = 1e-4
# Length scales to start from: a hundredth of a column's range, up to the span of dozens of columns.
_STARTS = np.geomspace(0.02, 6, 6)
# The share of the unexplained variance that each process starts with.
_STARTING_SHARE = 0.2
# Two processes on one map are expected to have ranges within about this many e-folds.
_KINSHIP = 0.7
# A map's trend has this many inducing points and one for every two regions, up to a bound on cost.
_LEAST_RANK, _MOST_RANK = 16, 256
# Regions grow with the columns by at most this factor, since each row costs its square.
_MOST_GROWTH = 4.0


class Unexplained(NamedTuple):
    """What a smoother model leaves of n rows, each of which may be the mean of several."""

    x: Tensor  # (n, p)
    residual: Tensor
    precision: Tensor  # of the residual, if it were all noise
    w: Tensor  # what multiplies an effect
    counts: Tensor
    scatter: Tensor  # the sum of squares about the mean, over one row's variance


class Process(NamedTuple):
    """A Matérn process, with a length scale for each of a map's first columns."""

    lengths: np.ndarray
    variance: float

    def kernel(self, like: Tensor) -> ScaleKernel:
        kernel = kernels.scaled_kernel("matern32", like[:, : len(self.lengths)])
        kernels.start_at(kernel, like.new_tensor(self.lengths), self.variance)
        return kernel

    def trend(self, x: Tensor, columns: tuple[int, ...], rank: int) -> TrendKernel:
        """The process on these columns, with inducing points among the rows ``x``."""
        kernel = self.kernel(x)
        points = inducing_points(x[:, columns], rank, kernel.base_kernel.lengthscale)
        trend = TrendKernel(kernel, points, active_dims=columns)
        Features([trend])[0, "constant"].scale[:] = 0  # the smoother model has one already
        return trend

    @classmethod
    def of(cls, kernel: ScaleKernel) -> "Process":
        lengths = kernel.base_kernel.lengthscale.detach().cpu().numpy()[0]
        return cls(lengths, float(kernel.outputscale))


@dataclass(frozen=True)
class Map:
    """Short-range processes: the baseline's on all the ``columns``, any effect's on the first."""

    columns: tuple[int, ...]
    baseline: Process
    effect: Process | None = None
    noise_share: float = 1.0  # how much of what was taken for noise is noise still

    @property
    def processes(self) -> list[Process]:
        return [self.baseline] if self.effect is None else [self.effect, self.baseline]

    @property
    def effect_columns(self) -> tuple[int, ...]:
        return () if self.effect is None else self.columns[: len(self.effect.lengths)]

    @property
    def reach(self) -> np.ndarray:
        """Along each column, a length scale for the processes together."""
        bend = np.zeros(len(self.columns))
        for lengths, variance in self.processes:
            bend[: len(lengths)] += variance / lengths**2
        return np.sqrt(sum(part.variance for part in self.processes) / bend)

    @property
    def _growth(self) -> float:
        """In more columns than two, more of a row's neighbours lie beyond the walls of its box."""
        return min(_MOST_GROWTH, math.sqrt(max(1, len(self.columns) / 2)))

    def n_regions(self, n_rows: int) -> int:
        return max(1, round(n_rows / (REGION_ROWS * self._growth)))

    def rank(self, n_rows: int) -> int:
        """The number of inducing points for each process."""
        usual = _LEAST_RANK + n_rows / (2 * REGION_ROWS)
        return min(_MOST_RANK, int(usual * self._growth))

    def on(self, places: np.ndarray) -> "Map":
        """The map on these places among its columns, which begin with all of the effect's."""
        baseline = self.baseline._replace(lengths=self.baseline.lengths[places])
        return replace(self, columns=tuple(self.columns[j] for j in places), baseline=baseline)


class MapTuner:
    """Works on the ``most`` patches of rows that are near in a ``metric`` (p,), 0 where idle."""

    def __init__(
        self, left: Unexplained, metric: np.ndarray, options: SolverOptions, most: int | None = None
    ) -> None:
        keys, shards = untied(left.x.cpu().numpy())[:, metric > 0], options.resources.shards
        self.chosen, self.patch = patches(keys, metric[metric > 0], most or _MOST_PATCHES, shards)
        self.left = Unexplained(*map(self.chosen, left))
        self._options = options

    @classmethod
    def on(cls, left: Unexplained, found: Map, options: SolverOptions) -> "MapTuner":
        """A tuner whose patches are round in the map's own length scales."""
        metric = np.zeros(left.x.shape[1])
        metric[list(found.columns)] = 1 / found.reach
        return cls(left, metric, options)

    @classmethod
    def first(
        cls,
        left: Unexplained,
        seen: tuple[int, ...],
        widen: bool,
        options: SolverOptions,
        most: int | None = None,
    ) -> tuple["MapTuner", Map]:
        """A baseline's map on the ``seen`` columns, and if it may ``widen``, on others that pay."""
        short = np.isin(np.arange(left.x.shape[1]), seen) | (not seen)
        others = [j for j in range(len(short)) if widen and j not in seen]
        columns = [*seen, *others]
        tuner = cls(left, 1.0 * short, options, most)
        lengths = (np.where(short[columns], length, _STARTS[-1]) for length in _STARTS)
        starts = (Process(each, tuner._starting_variance) for each in lengths)
        maps = (Map(tuple(columns), start, None, 1 - _STARTING_SHARE) for start in starts)
        found = tuner.tune(min(maps, key=tuner.loss))
        return tuner, tuner._narrowed(found, len(seen))

    def _narrowed(self, found: Map, n_kept: int) -> Map:
        """With its first columns, and the shortest of the others, by Schwarz's criterion."""
        order = np.r_[:n_kept, n_kept + found.baseline.lengths[n_kept:].argsort(kind="stable")]
        sizes = [max(1, n_kept)]
        while sizes[-1] < len(order):  # in steps of a quarter, so that many columns cost few looks
            sizes.append(min(len(order), sizes[-1] + 1 + sizes[-1] // 4))
        nested = (found.on(order[:size]) for size in sizes)
        price = math.log(len(self.patch)) / 2
        return min(nested, key=lambda each: self.loss(each) + price * len(each.columns))

    def with_effect(self, found: Map, n_columns: int) -> Map:
        """The map with a process for the effect on its first columns, both tuned."""
        starts = (Process(np.full(n_columns, short), self._starting_variance) for short in _STARTS)
        return self.tune(min((replace(found, effect=start) for start in starts), key=self.loss))

    @property
    def _starting_variance(self) -> float:
        return _STARTING_SHARE / float(self.left.precision.mean())

    def tune(self, start: Map) -> Map:
        """The most probable map. First the residuals lose what a constant effect would explain.

        The smoother model's constant is confounded by the map, and its error would pass for noise.
        """
        left = self.left
        gram = self.objective(start)[0].density(left.w[:, None]).gram
        self.left = left._replace(residual=left.residual - left.w * gram[0, 1] / gram[0, 0])
        objective, parts = self.objective(start)
        likelihood, n_rows = objective.model.likelihood, len(self.patch)

        def penalty() -> Tensor:
            first, baseline = (parts[j].base_kernel.raw_lengthscale for j in (0, -1))
            gap = (first - baseline[:, : first.shape[1]]) / _KINSHIP
            shapes = gap.square().mean() / 2 + kernels.penalty(parts)
            return shapes + self.scatter_loss(likelihood.noise[0])

        knobs = [kernels.noise_knob(likelihood, n_rows), *kernels.knobs(parts, n_rows)]
        options = self._options
        with workers(len(objective.batches), self.left.x.device) as pool:
            verbose, tolerance = options.resources.verbose, _TOLERANCE * n_rows
            minimise(objective, knobs, penalty, pool, options.max_iter, verbose, tolerance)
        *effect, baseline = map(Process.of, parts)
        return Map(start.columns, baseline, next(iter(effect), None), float(likelihood.noise[0]))

    def gain(self, found: Map) -> float:
        """The log likelihood that the map adds to that of independent rows."""
        left = self.left
        squares = left.precision @ left.residual.square() + left.scatter.sum()
        share = float(squares / left.counts.sum())
        # A process with no reach is only noise of another shape, and gains nothing over this.
        shaped = self._noise(found) + found.baseline.variance
        plain = self._independent_loss(share / left.precision, share)
        return min(plain, self._independent_loss(shaped, found.noise_share)) - self.loss(found)

    def loss(self, found: Map) -> float:
        """The negative log likelihood of the patches."""
        value = self.objective(found)[0].value()
        return value + float(self.scatter_loss(found.noise_share))

    def objective(self, found: Map) -> tuple[Objective, list[ScaleKernel]]:
        """The patches' likelihood under the map, and the kernels of its processes."""
        left, x = self.left, self.left.x[:, found.columns]
        parts = [part.kernel(x) for part in found.processes]
        kernel: Kernel = parts[-1]
        if found.effect is not None:
            parts[0].active_dims = torch.arange(len(found.effect_columns), device=x.device)
            kernel = TreatmentEffectKernel(*parts)
        inputs = with_columns(
            x, x.shape[1], score=x.new_tensor(self.patch), w=left.w, multiplicity=left.precision
        )
        partition = unstitched_partition(int(self.patch[-1]) + 1, x)
        likelihood = PatchworkLikelihood(partition, noise_constraint=log_scale())
        likelihood.noise = found.noise_share
        patchwork = PatchworkKernel(kernel, partition, shared=True)
        model = PatchworkGP(inputs, left.residual, likelihood, patchwork)
        return Objective(model, self._options.resources), parts

    def _noise(self, found: Map) -> Tensor:
        """Each row's variance apart from the baseline's process."""
        effect = 0.0 if found.effect is None else found.effect.variance
        return found.noise_share / self.left.precision + effect * self.left.w.square()

    def scatter_loss(self, share: Tensor | float) -> Tensor:
        """What the rows within pools add to the loss, at this share of the noise."""
        left = self.left
        return scatter_loss(left.counts, left.scatter, share * torch.ones_like(left.counts))

    def _independent_loss(self, variances: Tensor, share: float) -> float:
        squares = (self.left.residual.square() / variances).sum()
        density = log_density(squares, variances.log().sum(), len(variances))
        return float(self.scatter_loss(share) - density)
