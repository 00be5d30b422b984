"""The steps of a plain regression: tune on patches, cut a tree, and stitch.

The kernel is split into a trend on inducing points and a remainder, so the regions need carry only
its short range. Stitching alone would shrink whatever reaches across many regions.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor, nn

from ppk_torch.data.ordering import row_keys
from ppk_torch.data.sampling import Sampling
from ppk_torch.data.warp import Warp, crushed
from ppk_torch.errors import InputError
from ppk_torch.families.link import Link
from ppk_torch.families.protocol import Family
from ppk_torch.fitted.queries import condition
from ppk_torch.fitted.regression import RegressionFit, regression_posterior
from ppk_torch.fitting import kernels
from ppk_torch.fitting.data_units import standardised
from ppk_torch.fitting.inducing import inducing_points
from ppk_torch.fitting.kernels import own_kernel
from ppk_torch.fitting.options import RegressionOptions
from ppk_torch.fitting.partitions import tree_sizes
from ppk_torch.fitting.patches import patches, reaches
from ppk_torch.fitting.pooling import Pools, scatter_loss
from ppk_torch.fitting.regression.regional_noise import regional_noise
from ppk_torch.fitting.regression.working_rows import Rows, linearise
from ppk_torch.fitting.shrinkage import stitching_shortfall
from ppk_torch.gp.columns import covariates_of, with_columns
from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.gp.sheared_kernel import ShearedKernel
from ppk_torch.gp.trend_kernel import TrendKernel, log_scale
from ppk_torch.optimisers.lbfgs import Knob, minimise, registered_priors, unsettled
from ppk_torch.optimisers.objective import Objective
from ppk_torch.regions.assignment import untied
from ppk_torch.regions.partition import Partition, tree_partition, unstitched_partition
from ppk_torch.regions.seams import place_seams
from ppk_torch.regions.tree import Tree
from ppk_torch.runtime.autograd import lasting
from ppk_torch.runtime.memo import remember
from ppk_torch.runtime.shards import ALONE
from ppk_torch.runtime.threads import passes_within, thread_count, workers
from ppk_torch.runtime.warning import warn
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.posterior import Posterior
from ppk_torch.study.sample import RegressionSample

TUNING_INDUCING, MOST_INDUCING, _FIRST_STEPS = 128, 512, 15
# A rough part and a smooth one. Their sum comes close to any smoothness between the two.
_PARTS = ("matern12", "matern52")
_ROWS_PER_SHEAR, _SHEAR_SPREAD = 100, 0.3
_STARTS = (0.05, 0.3, 2.0)
MOST_PATCHES, _LEAST_NOISE = 128, 2.0**-20
# Below this the rows of a pool are copies, which say nothing of the noise.
_NO_SCATTER = 1e-12
# A region's noise changes how well its rows are predicted, so it is found a second time.
_NOISE_ROUNDS = 2


def fit_regression(
    sample: RegressionSample, weights: np.ndarray, options: RegressionOptions
) -> RegressionFit:
    """Fit rows with these ``weights``, whose mean is 1."""
    thread_count()  # before any tensor work, which could catch another fit changing its own
    sample, link = _standardised(sample, weights, options.family)
    warp = Warp.fit(sample.x, crushed(sample.x, sample.encoder.continuous, ALONE), ALONE)
    x, y = warp(sample.x), sample.y
    y = (y - link.centre) / link.unit if link.family.is_linear else y
    pools = Pools.of(x, 0 * y, row_keys(x), Sampling(weights, None, ALONE))
    repeats = pools.groups.reduce(np.ones(len(y)))
    rows = Rows(pools.first(x), pools.mean(y), pools.counts(), pools.scatter(y), repeats)
    if link.family.is_linear and rows.scatter.sum() <= _NO_SCATTER:
        # Copies of a row are a weight, and say nothing of the noise.
        rows = replace(rows, counts=rows.counts / rows.counts.mean())
    n_regions, n_points = tree_sizes(len(rows.y), options.n_regions, options.n_boundary_points)
    if options.kernel_units == "data":
        kernel = standardised(options.kernel, sample.encoder, warp, link.unit)
        options = replace(options, kernel=kernel)
    with lasting(), passes_within(options.resources.memory_budget):
        tuner = _Tuner(rows, link, options)
        if options.optimizer:
            tuner.tune(min(_FIRST_STEPS, options.max_iter))
            tuner.allow_shear()
            tuner.take_patches()
            if not tuner.tune(options.max_iter):
                warn(unsettled(options.max_iter), ConvergenceWarning)
        keys, metric = untied(rows.x), tuner.metric()
        tree = Tree.grow(keys, n_regions, metric, shards=ALONE)
        seams = place_seams(tree, rows.x, untied, sample.encoder.continuous, n_points, shards=ALONE)
        partition = tree_partition(options.tensor(seams.points), seams.sides, n_regions)
        region = tree.of(keys)
        order = region.argsort(kind="stable")
        n_inducing = options.n_inducing_points or min(MOST_INDUCING, 32 + 2 * n_regions)
        model = tuner.build(rows[order], region[order], partition, n_inducing).eval()
        model.covar_module.base_kernel.raw_remainder_scale += stitching_shortfall(model, ALONE)
        conditioned = _conditioned(model, rows[order], options)
    fit = RegressionFit(sample, warp, tree, model, tuner.link, tuner.n_steps, options.resources)
    remember(regression_posterior, fit, conditioned)
    return fit


def _standardised(
    sample: RegressionSample, weights: np.ndarray, family: Family
) -> tuple[RegressionSample, Link]:
    """The sample and the link on the scales that the rows would have if they were repeated."""
    if objection := family.objection(sample.y, sample.outcome_name, ALONE):
        raise InputError(f"family is {family.name!r}, but {objection.replace('auto', 'gaussian')}")
    link = Link(family, *family.standardise(sample.y, ALONE))
    if not np.ptp(weights):
        return sample, link
    table, encoder = np.column_stack([sample.x, sample.y]), sample.encoder
    centre = np.average(table, 0, weights)
    spread = np.sqrt(np.average(np.square(table - centre), 0, weights))
    spread[spread == 0] = 1
    encoder = replace(
        encoder,
        centre=tuple((encoder.centre + centre[:-1] * encoder.scale).tolist()),
        scale=tuple((spread[:-1] * encoder.scale).tolist()),
    )
    sample = replace(sample, encoder=encoder, x=(sample.x - centre[:-1]) / spread[:-1])
    return sample, Link(family, float(centre[-1]), float(spread[-1])) if family.is_linear else link


def _conditioned(model: PatchworkGP, rows: Rows, options: RegressionOptions) -> Posterior:
    """The model's posterior, after it has been given a noise for each region if that is wanted."""
    posterior = condition(model, options.resources, Mixture.single)
    if not options.noise_by_region or len(model.likelihood.noise) == 1:
        return posterior
    scatter = rows.scatter * (rows.scatter.sum() > _NO_SCATTER)
    parts = np.stack([rows.counts, scatter, rows.repeats])
    pools = model.train_targets.new_tensor(parts, dtype=torch.float64)
    for number in range(_NOISE_ROUNDS):
        noise, varies = regional_noise(model, posterior, pools, 2 * _LEAST_NOISE)
        if not (number or varies or options.noise_by_region != "auto"):
            break
        model.likelihood.noise = noise
        del posterior  # whose factors would otherwise be held beside the next one's
        posterior = condition(model, options.resources, Mixture.single)
    return posterior


class _Tuner:
    """Holds the hyperparameters, in a small model on patches of the ``rows``."""

    def __init__(self, rows: Rows, link: Link, options: RegressionOptions) -> None:
        self._rows, self.link, self._options = rows, link, options
        self._like = like = self._tensor(rows.x[:: 1 + len(rows.x) // 1000])
        self._parts: list[Kernel] = []
        if isinstance(options.kernel, Kernel):
            self._kernel = own_kernel(options.kernel, like)
        else:
            names = _PARTS if options.kernel is None else (options.kernel,)
            self._parts = [kernels.scaled_kernel(name, like) for name in names]
            self._kernel = AdditiveKernel(*self._parts) if len(names) > 1 else self._parts[0]
            self._start((1.0,) * len(names))
        self.n_steps = 0
        self._shears: list[nn.Parameter] = []
        self._model: PatchworkGP | None = None
        self.take_patches()
        if options.optimizer and self._parts:
            self._start(min(itertools.product(_STARTS, repeat=len(self._parts)), key=self._loss_at))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self._options.device)

    def _start(self, lengths: tuple[float, ...]) -> None:
        for part, length in zip(self._parts, lengths, strict=True):
            kernels.start_at(part, length * math.sqrt(self._like.shape[1]), 1 / len(lengths))

    def _loss_at(self, lengths: tuple[float, ...]) -> float:
        self._start(lengths)
        return self._objective.value()

    def allow_shear(self) -> None:
        """Add a shear to a built-in kernel, if the rows are enough to tell."""
        width = self._like.shape[1]
        if self._parts and width > 1 and len(self._patch_rows.y) >= _ROWS_PER_SHEAR * width**2:
            self._kernel = ShearedKernel(self._kernel, self._like.new_zeros(width, width))
            self._shears = [self._kernel.shear]

    def metric(self) -> np.ndarray:
        return 1 / reaches(self._kernel, self._like)

    def take_patches(self) -> None:
        chosen, patch = patches(untied(self._rows.x), self.metric(), MOST_PATCHES, ALONE)
        self._patch_rows = self._rows[chosen.own]
        partition = unstitched_partition(patch[-1] + 1, self._like)
        asked = self._options.n_inducing_points or TUNING_INDUCING
        n_inducing = min(TUNING_INDUCING, asked, 2 * patch[-1] + 8)
        self._model = self.build(self._patch_rows, patch, partition, n_inducing)
        self._objective = Objective(self._model, self._options.resources)

    def build(
        self, rows: Rows, region: np.ndarray, partition: Partition, n_inducing: int
    ) -> PatchworkGP:
        """A model at the present hyperparameters, for rows in the order of their regions.

        Through a link, it holds working rows, and ``link`` takes the variance that suits them.
        """
        pooled = {"w": 0 * rows.y, "multiplicity": rows.counts} if (rows.counts != 1).any() else {}
        width = rows.x.shape[1]
        inputs = partition.cuts.new_tensor(with_columns(rows.x, width, score=region, **pooled))
        x = covariates_of(inputs, width)
        points = inducing_points(x, n_inducing, self._tensor(1 / self.metric()))
        groups = torch.zeros(width, dtype=torch.long, device=x.device)
        trend = TrendKernel(self._kernel, points, nn.Identity(), groups).to(x)
        likelihood = PatchworkLikelihood(partition, noise_constraint=log_scale(_LEAST_NOISE))
        assert trend.basis is not None
        if self._model is None:
            likelihood.noise = max(self._options.noise, 2 * _LEAST_NOISE)
            trend.basis.log_deviation.data.fill_(-1)
        else:
            likelihood.noise = self._model.likelihood.noise[0]
            trend.basis.log_deviation.copy_(self._lines)
        kernel = PatchworkKernel(trend, partition, shared=True)
        model = PatchworkGP(inputs, inputs.new_tensor(rows.y), likelihood, kernel)
        if not self.link.family.is_linear:
            likelihood.noise = 1.0
            self.link = linearise(model, rows, self.link, self._options.resources)
        return model

    @property
    def _lines(self) -> nn.Parameter:
        return self._objective.model.covar_module.base_kernel.basis.log_deviation

    def _penalty(self) -> Tensor:
        model, rows = self._objective.model, self._patch_rows
        value = kernels.penalty(self._parts) + registered_priors(model)
        value = value + (self._lines + 2).square().sum() / 8
        value = value + sum((shear / _SHEAR_SPREAD).square().sum() / 2 for shear in self._shears)
        if rows.scatter.sum() <= _NO_SCATTER or not self.link.family.is_linear:
            return value
        repeats, scatter = (self._tensor(part) for part in (rows.repeats, rows.scatter))
        return value + scatter_loss(repeats, scatter, model.likelihood.noise[0])

    def tune(self, max_iter: int) -> bool:
        objective, n_rows = self._objective, max(1, round(self._patch_rows.counts.sum()))
        noise = kernels.noise_knob(objective.model.likelihood, n_rows)
        knobs = [noise] * self.link.family.is_linear + [Knob(self._lines, 1.0)]
        knobs += kernels.knobs(self._parts, n_rows)
        knobs += [Knob(shear, min(0.2, 3 / math.sqrt(n_rows)), 4) for shear in self._shears]
        if not self._parts:
            knobs += [Knob(p, 0.3, 12) for p in self._kernel.parameters() if p.requires_grad]
        verbose, tolerance = self._options.resources.verbose, 0.05 + n_rows / 16000
        with workers(len(objective.batches), self._options.device) as pool:
            settled = minimise(objective, knobs, self._penalty, pool, max_iter, verbose, tolerance)
        self.n_steps += objective.n_calls
        return settled
