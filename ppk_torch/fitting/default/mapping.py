"""Moves a learned model from the chain onto a tree, where that was asked for or earns its place.

Where near rows are alike, f gains a short-range process, which thin slices of a score could not
see, in as many columns as matter. θ gains one in the few where the map was first seen, and
the trend gives up its own attempts at that map.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ppk_torch.fitting.default.clusters import anchors
from ppk_torch.fitting.default.learner import Learned, Learner
from ppk_torch.fitting.default.local_confounding import borrowed_map, enriched
from ppk_torch.fitting.default.map_search import find_map
from ppk_torch.fitting.default.map_tuner import LEAST_GAIN, Map, MapTuner, Process, Unexplained
from ppk_torch.fitting.default.mapped import Mapped
from ppk_torch.fitting.default.residual import log_bayes_factor
from ppk_torch.fitting.default.structure import ENDLESS
from ppk_torch.fitting.default.terms import BASELINE, CERTAIN, Term
from ppk_torch.fitting.default.training_rows import TrainingRows
from ppk_torch.fitting.inducing import ROWS_PER_POINT, even_places
from ppk_torch.fitting.options import Options
from ppk_torch.fitting.partitions import axes_on, named_columns, tree_sizes
from ppk_torch.gp.basis import ramp_products
from ppk_torch.gp.features import trends_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.regions.partition import to_regions, tree_partition
from ppk_torch.runtime.routes import look_up, places
from ppk_torch.study.sample import Sample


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
        asked, known = self.options.partition, map_columns(self.given, self.rows.names)
        named = named_columns(asked, self.sample.encoder) if isinstance(asked, tuple) else ()
        named = tuple(self._axes.searchsorted(named).tolist())
        fixed = tuple(j for j in named if j < self._x.shape[1]) if named else known
        shards = self.sample.shards
        found = None
        if not self.options.optimizer:
            if known and set(known) == set(fixed):
                found = self._given_map(known)
                learned = self._beneath(learned, found, [])
        elif fixed or not (named or (asked == "auto" and self.given is not None)):
            learned, found = self._tuned(learned, fixed)
            if found is None and not fixed:
                found = borrowed_map(
                    self.rows.input_map, self._whole, self._unexplained(learned), shards
                )
        if found is None:
            return None if asked == "auto" else self._cut(learned, named or known, None)
        if len(named) > len(fixed):  # a score is among the axes, and has no length scale
            mapped = self._cut(learned, named, None)
        else:
            mapped = self._cut(learned, found.columns, found)
        if self.options.optimizer and self.rows.input_map.local is not None:
            return enriched(partial(self._with_maps, mapped), found)
        return self._with_maps(mapped, found)

    @property
    def _x(self) -> Tensor:
        return self.rows.working.covariates[:, : len(self.rows.input_map.kept)]

    @property
    def _axes(self) -> np.ndarray:
        """The columns of `_x` and then the two scores, as `Axes` numbers them."""
        return np.r_[self.rows.input_map.kept, self.sample.x.shape[1] + np.arange(2)]

    def _whole(self) -> np.ndarray:
        """`_x` with any columns that a screen set aside, as the scores and the regions take it."""
        return self.rows.pools.first(self.rows.input_map.warp(self.sample.x))

    def _given_map(self, columns: tuple[int, ...]) -> Map:
        assert self.given is not None
        row = self.given.iloc[0]

        def process(part: str) -> Process | None:
            lengths = row.filter(like=f"lengthscale_{part}_map").to_numpy(copy=True)
            return Process(lengths, row[f"outputscale_{part}_map"]) if len(lengths) else None

        baseline = process("baseline")
        assert baseline is not None
        return Map(columns, baseline, process("effect"))

    def _unexplained(self, learned: Learned) -> Unexplained:
        assert learned.leftover is not None
        rows, residual, loads = learned.rows, learned.leftover.residual, learned.leftover.loads
        root, counts, scatter = loads[:, BASELINE], torch.ones_like(residual), 0 * residual
        if learned.structure.is_linear and (within := rows.within()) is not None:
            counts, scatter = rows.counts, within * root.square() / rows.counts
        w = loads[:, 0] / root
        return Unexplained(self._x, residual / root, root.square(), w, counts, scatter)

    def _tuned(self, learned: Learned, fixed: tuple[int, ...]) -> tuple[Learned, Map | None]:
        """The map that the residuals ask for, if any, and the trend that goes with it."""
        left, options = self._unexplained(learned), self.options
        if (seen := fixed or self._sighted(left)) is None:
            return learned, None
        tuner, found = MapTuner.first(left, seen, not fixed, options)
        # Rows that cannot tell whether the effect is local too must leave that in doubt.
        found = tuner.with_effect(found, len(seen)) if seen else found
        if tuner.gain(found) < LEAST_GAIN:
            return learned, None
        terms, learned = learned.terms, self._beneath(learned, found, [])
        tuner = MapTuner.on(self._unexplained(learned), found, options)
        found = tuner.tune(found)
        on_map = [term for term in terms if _lies_on(term, found.effect_columns)]
        if borders := _paying(on_map, tuner, found):
            learned = self._beneath(replace(learned, terms=terms), found, borders)
            found = MapTuner.on(self._unexplained(learned), found, options).tune(found)
        _leave_noise(
            learned.model, found, self._nugget(learned) if learned.structure.is_linear else None
        )
        return learned, found

    def _nugget(self, learned: Learned) -> float:
        """All that the trend leaves, over the noise. On a chain, remainders may hold most of it."""
        noise = learned.rows.noise(learned.model)
        return 1 / float(self.sample.shards.mean(noise * self._unexplained(learned).precision))

    def _sighted(self, left: Unexplained) -> tuple[int, ...] | None:
        loads = torch.stack([left.w, torch.ones_like(left.w)], 1)
        scores = loads * (left.residual * left.precision)[:, None]
        expected = self.options.partition == "tree"
        return find_map(left.x.cpu().numpy(), scores.cpu().numpy(), self.sample.shards, expected)

    def _beneath(self, learned: Learned, found: Map, borders: list[Term]) -> Learned:
        """The trend without its own attempts at the effect's map, other than these ``borders``."""
        if not (columns := found.effect_columns):
            return learned
        others = [term for term in learned.terms if not _lies_on(term, columns)]
        return self.learner.beneath_map(learned, columns, [*borders, *others])

    def _cut(self, learned: Learned, columns: tuple[int, ...], found: Map | None) -> Mapped:
        """With the rows on a tree in these columns, whose boxes suit any map ``found`` on them."""
        options, before = self.options, self.rows.input_map
        warped = before.warp(self.sample.x)
        x = self.rows.pools.first(warped)
        shards, n_regions = self.sample.shards, options.n_regions
        if found and n_regions == "auto":
            n_regions = found.n_regions(shards.count(x))
        sizes = tree_sizes(shards.count(x), n_regions, options.n_boundary_points)
        columns = tuple(self._axes[list(columns)].tolist())
        axes = axes_on(columns, self.sample, warped)
        del warped
        regions = before.regions.on_tree(x, axes, found.reach if found else None, *sizes, shards)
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

    def _with_maps(self, mapped: Mapped, found: Map) -> Mapped:
        learned, shards = mapped.learned, self.sample.shards
        rank = self.options.n_inducing_points or found.rank(learned.rows.count_rows())
        wanted = even_places(learned.rows.count_rows(), ROWS_PER_POINT * rank)
        x = shards.placed(places(shards, learned.rows.regions), wanted)(self._x)
        effect = None
        if found.effect is not None:
            free = learned.structure.modifying[list(found.effect_columns)].cpu().numpy()
            lengths = np.where(free, found.effect.lengths, math.exp(ENDLESS))
            effect = Process(lengths, found.effect.variance).trend(x, found.effect_columns, rank)
        maps = effect, found.baseline.trend(x, found.columns, rank)
        names = [self.rows.names[j] for j in found.columns]
        labels = {**learned.structure.labels, "lengthscale_map": names}
        structure = replace(learned.structure, maps=maps, labels=labels)
        return replace(mapped, learned=replace(learned, structure=structure))


def _leave_noise(model: PatchworkGP, found: Map, nugget: float | None) -> None:
    """Take what the map explains from the remainders, and from any noise that is not fixed."""
    for trend in trends_of(model):
        trend.raw_remainder_scale += math.log(found.noise_share)
    if nugget is not None:
        model.likelihood.noise *= found.noise_share * nugget


def map_columns(table: pd.DataFrame | None, names: list[str]) -> tuple[int, ...]:
    """The covariates on which a table of hyperparameters has a map, in the table's order."""
    known = {f"lengthscale_baseline_map[{name}]": j for j, name in enumerate(names)}
    return tuple(known[column] for column in (() if table is None else table) if column in known)


def _paying(terms: list[Term], tuner: MapTuner, found: Map) -> list[Term]:
    """The terms that still pay beside a tuned map, such as a jump at a border."""
    if not terms:
        return []
    values = ramp_products(tuner.left.x, torch.stack([term.factors for term in terms]))
    w = tuner.left.w
    loads = torch.stack([torch.ones_like(w) if term.load else w for term in terms], 1)
    gram = tuner.objective(found)[0].density((values - values.mean(0)) * loads).gram
    evidence = log_bayes_factor(gram[-1, :-1].square() / (gram.diagonal()[:-1] + 1e-12))
    pairs = zip(terms, evidence.tolist(), strict=True)
    return [term for term, own in pairs if own + term.log_prior_odds > CERTAIN]


def _lies_on(term: Term, columns: tuple[int, ...]) -> bool:
    return term.load <= BASELINE and set(term.columns) <= set(columns)
