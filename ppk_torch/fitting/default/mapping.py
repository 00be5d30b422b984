"""Moves a learned model from the chain onto a tree, where that was asked for or earns its place.

Where the tree's columns make a map, θ and f each gain a short-range process on them, which thin
slices of a score could not see. The trend then gives up its own attempts at that map.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from torch import Tensor

from ppk_torch.fitted.input_map import InputMap
from ppk_torch.fitted.queries import condition
from ppk_torch.fitting.default.clusters import anchors
from ppk_torch.fitting.default.learner import Learned, Learner
from ppk_torch.fitting.default.map_search import find_map
from ppk_torch.fitting.default.map_tuner import MapTuner
from ppk_torch.fitting.default.structure import ENDLESS
from ppk_torch.fitting.default.terms import BASELINE, Term
from ppk_torch.fitting.default.training_rows import TrainingRows
from ppk_torch.fitting.inducing import ROWS_PER_POINT, even_places, inducing_points
from ppk_torch.fitting.options import Options
from ppk_torch.fitting.partitions import axes_on, named_columns, tree_sizes
from ppk_torch.fitting.shrinkage import stitching_shortfall
from ppk_torch.gp.basis import COLUMN, HIGH
from ppk_torch.gp.features import Features, trends_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.trend_kernel import TrendKernel
from ppk_torch.regions.partition import Partition, to_regions, tree_partition
from ppk_torch.runtime.routes import Route, look_up, places
from ppk_torch.runtime.shards import ALONE
from ppk_torch.solver.mixture import Mixture
from ppk_torch.study.sample import Sample

# The standard errors that a map must show in the search, unless a tree was asked for.
_CLEAR, _LIKELY = 6.0, 3.5
_LEAST_GAIN = 10.0
_MOST_RANK = 256
# The step after one of this size, on the link's scale, would be about its square.
_NEWTON_STEPS, _SETTLED = 5, 0.2


@dataclass(frozen=True)
class Mapped:
    """``learned`` has the rows in the tree's regions."""

    learned: Learned
    input_map: InputMap
    partition: Partition
    route: Route  # of the rows, to their regions

    def model(self, ranks: Sequence[int]) -> PatchworkGP:
        model = self.learned.model_on(self.partition, None, ranks, self.route)
        shortfall = stitching_shortfall(model, self.route.shards)
        kernel = model.covar_module.base_kernel
        for name, trend in kernel.named_children():
            if name.startswith("effect"):
                trend.raw_remainder_scale += shortfall
        return model


@dataclass(frozen=True)
class Mapper:
    """``given`` holds the user's hyperparameters, if any."""

    sample: Sample
    rows: TrainingRows
    learner: Learner
    options: Options
    given: pd.DataFrame | None

    def __call__(self, learned: Learned) -> Mapped | None:
        """None keeps the chain."""
        cut_on = self._columns(learned)
        columns = tuple(j for j in cut_on if j < self._x.shape[1])
        tuner = MapTuner(self._x, columns, self.options) if columns else None
        if tuner is None or not self._earns(tuner, learned, columns):
            return None if self.options.partition == "auto" else self._cut(learned, cut_on, None)
        rivals = [term for term in learned.terms if _lies_on(term, columns)]
        others = [term for term in learned.terms if not _lies_on(term, columns)]
        learned = self.learner.beneath_map(learned, columns, others)
        if self.options.optimizer:
            tuner.tune(learned)
            if borders := tuner.vouched_for(rivals):
                learned = self.learner.beneath_map(learned, columns, [*borders, *others])
                tuner.tune(learned)
            for trend in trends_of(learned.model):
                trend.raw_remainder_scale += math.log(tuner.noise_share)
            if learned.structure.gaussian:
                learned.model.likelihood.noise *= tuner.noise_share
        mapped = self._cut(learned, cut_on, tuner.reach if cut_on == columns else None)
        return self._with_maps(mapped, tuner, columns)

    @property
    def _x(self) -> Tensor:
        return self.rows.working.covariates[:, : self.sample.x.shape[1]]

    def _columns(self, learned: Learned) -> tuple[int, ...]:
        asked, known = self.options.partition, map_columns(self.given, self.rows.names)
        if isinstance(asked, tuple):
            return named_columns(asked, self.sample.encoder)
        if known or not self.options.optimizer or (asked == "auto" and self.given is not None):
            return known
        assert learned.leftover is not None
        pulls = learned.leftover.loads[:, :2] * learned.leftover.residual[:, None]
        strength, columns = find_map(self._x.cpu().numpy(), pulls.cpu().numpy(), self.sample.shards)
        return columns if strength > (_CLEAR if asked == "auto" else _LIKELY) else ()

    def _earns(self, tuner: MapTuner, learned: Learned, columns: tuple[int, ...]) -> bool:
        if self.options.optimizer:
            return tuner.tune(learned) > _LEAST_GAIN
        if self.given is None or map_columns(self.given, self.rows.names) != columns:
            return False
        for kernel, part in zip(tuner.kernels, ("effect", "baseline"), strict=True):
            lengths = self.given.filter(like=f"lengthscale_{part}_map").iloc[0].to_numpy(copy=True)
            kernel.base_kernel.lengthscale = self._x.new_tensor(lengths)
            kernel.outputscale = self._x.new_tensor(self.given[f"outputscale_{part}_map"].iloc[0])
        return True

    def _cut(self, learned: Learned, columns: tuple[int, ...], reach: np.ndarray | None) -> Mapped:
        options, before, x = self.options, self.rows.input_map, self._x.cpu().numpy()
        shards = self.sample.shards
        sizes = tree_sizes(shards.count(x), options.n_regions, options.n_boundary_points)
        axes = axes_on(columns, self.sample, before.warp(self.sample.x))
        regions = before.regions.on_tree(x, axes, reach, *sizes, shards)
        input_map = replace(before, regions=regions)
        points, sides = regions.seams(x, self.sample.encoder.continuous, shards=shards)
        lifted = options.tensor(input_map.lift(points[:, None])[:, 0])
        homes, n_regions = regions.of(x), len(regions.cuts) + 1
        if (clusters := learned.rows.clusters) is not None:
            homes = look_up(shards, homes, anchors(clusters, shards))
        learned = replace(learned, rows=learned.rows.in_regions(homes))
        return Mapped(
            learned,
            input_map,
            tree_partition(lifted, sides, n_regions),
            to_regions(homes, n_regions, shards),
        )

    def _with_maps(self, mapped: Mapped, tuner: MapTuner, columns: tuple[int, ...]) -> Mapped:
        learned, maps = mapped.learned, []
        rank = self.options.n_inducing_points or min(
            _MOST_RANK, 16 + mapped.partition.n_regions // 2
        )
        shards = self.sample.shards
        wanted = even_places(learned.rows.count_rows(), ROWS_PER_POINT * rank)
        some = shards.placed(places(shards, learned.rows.regions), wanted)
        x = some(self._x)[:, columns]
        barred = ~learned.structure.modifying[list(columns)]
        tuner.kernels[0].base_kernel.raw_lengthscale[:, barred] = ENDLESS
        for kernel in tuner.kernels:
            points = inducing_points(x, rank, kernel.base_kernel.lengthscale)
            maps.append(TrendKernel(kernel, points, active_dims=columns))
            Features(maps[-1:])[0, "constant"].scale[:] = 0  # the model has its constants already
        names = [self.rows.names[j] for j in columns]
        labels = {**learned.structure.labels, "lengthscale_map": names}
        structure = replace(learned.structure, maps=tuple(maps), labels=labels)
        return replace(mapped, learned=replace(learned, structure=structure))


def map_columns(table: pd.DataFrame | None, names: list[str]) -> tuple[int, ...]:
    """The covariates on which a table of hyperparameters has a map."""
    given = () if table is None else table.columns
    return tuple(j for j, name in enumerate(names) if f"lengthscale_effect_map[{name}]" in given)


def _lies_on(term: Term, columns: tuple[int, ...]) -> bool:
    used = term.factors[term.factors[:, HIGH].isfinite(), COLUMN]
    return term.load <= BASELINE and set(used.long().tolist()) <= set(columns)


def at_mode(mapped: Mapped, ranks: Sequence[int]) -> Mapped:
    """With the rows about the mode. A sketch has no map, so each step is a whole fit."""
    structure = mapped.learned.structure
    for _ in range(0 if structure.gaussian or structure.maps is None else _NEWTON_STEPS):
        model, before = mapped.model(ranks), mapped.learned.rows
        posterior = condition(model, structure.options.resources, Mixture.single)
        described = model.covar_module.describe(stitched=False, shards=ALONE)
        inputs = before.data()[0].to(model.train_targets)
        processes = posterior.means(described.processes(inputs)).double()
        rows = before.stepped(processes, described.effect_loads(inputs).double())
        mapped = replace(mapped, learned=replace(mapped.learned, rows=rows))
        if rows.shards.mean((rows.latent - before.latent).square()) < _SETTLED**2:
            break
    return mapped
