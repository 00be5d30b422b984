"""Learns the trend's structure: first on the sample, then from every row, in a few passes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ppk_torch.fitting.agreement import follow_lead
from ppk_torch.fitting.default import newton
from ppk_torch.fitting.default.averaging import SHIFTS, varying_features
from ppk_torch.fitting.default.histograms import AllRows, Bins
from ppk_torch.fitting.default.hyperpriors import variance_knobs, variance_penalty
from ppk_torch.fitting.default.relevance import focused_lengthscale, usual_slopes
from ppk_torch.fitting.default.residual import Residual
from ppk_torch.fitting.default.review import damped, faint_shapes, review
from ppk_torch.fitting.default.sketch import Leftover, Sketch
from ppk_torch.fitting.default.structure import Structure
from ppk_torch.fitting.default.terms import BASELINE, CERTAIN, Term, TermSearch, is_last
from ppk_torch.fitting.default.tuner import Tuner
from ppk_torch.fitting.default.working_rows import WorkingRows
from ppk_torch.gp.features import trends_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.optimisers.lbfgs import minimise
from ppk_torch.optimisers.objective import flat_gradient
from ppk_torch.regions.partition import Partition, unstitched_partition
from ppk_torch.runtime.progress import progress_bar
from ppk_torch.runtime.routes import Route
from ppk_torch.runtime.shards import Picked
from ppk_torch.runtime.threads import Workers

_PASSES, _MOST_RAMPS, _UNSEEN_ROWS = 4, 24, 4.0
_LEAST_GAIN, _CLUSTER_STEPS = 1.0, 3


@dataclass(frozen=True)
class Learned:
    """``model`` holds the hyperparameters, with the table's own regions."""

    structure: Structure
    model: PatchworkGP
    rows: WorkingRows
    terms: list[Term]
    leftover: Leftover | None = None

    def information(self, load: int = 0) -> float:
        """About the precision of a constant in the effect with this place among the trends."""
        inputs, columns = self.rows.data()[0], self.rows.columns
        w = columns.further[:, load - BASELINE - 1] if load else columns.w
        assert w is not None
        return float(
            self.rows.shards.sum((w.square() / self.model.likelihood.noise_at(inputs)).sum())
        )

    def model_on(
        self,
        partition: Partition,
        regions: Tensor | slice | None,
        ranks: Sequence[int],
        route: Route | None = None,
    ) -> PatchworkGP:
        """Of the rows, in the partition's precision. They may first take a ``route``.

        The other arguments are `Structure.rebuild`'s.
        """
        inputs, targets = (part.to(partition.cuts) for part in self.rows.data())
        data = (route.forth(inputs), route.forth(targets)) if route else (inputs, targets)
        return self.structure.rebuild(
            self.model, regions, data, partition, ranks, self.terms, self.rows.shards
        )


class Learner:
    """``chosen`` picks from the ``table`` the rows that the ``tuner`` has."""

    def __init__(
        self, structure: Structure, tuner: Tuner, table: WorkingRows, chosen: Picked
    ) -> None:
        self._structure, self._tuner, self._table, self._chosen = structure, tuner, table, chosen
        self._options, self._recipe = structure.options, structure.options.recipe
        self.gaussian, self.clustered = structure.gaussian, bool(structure.n_cluster_processes)
        self._search = TermSearch(
            structure.sample, torch.stack([*map(structure.allowed, range(structure.n_trends))])
        )
        self._partition = unstitched_partition(len(tuner.block_of_region), structure.x)

    def _sketch(self, learned: Learned, regions: Tensor | slice = slice(None)) -> Sketch:
        model = learned.model_on(self._partition, regions, self._tuner.ranks)
        return Sketch(model, self._options.resources, learned.rows.shards)

    def _start(self) -> tuple[Sketch, WorkingRows]:
        start = Learned(self._structure, self._tuner.model, self._table[self._chosen], [])
        sketch = self._sketch(start, self._tuner.block_of_region)
        rows = newton.settle(sketch, start.rows)
        if self._judges_clusters:
            for _ in range(_CLUSTER_STEPS):
                sketch.judge_clusters(rows)
                sketch.observe(*rows.data())
            self._tuner.take_clusters(sketch.model)
        return sketch, rows

    @property
    def _judges_clusters(self) -> bool:
        return self.clustered and bool(self._options.optimizer)

    def guess_rows(self) -> WorkingRows:
        """The sample, about a first guess at the fit."""
        return (
            self._start()[1] if self.clustered or not self.gaussian else self._table[self._chosen]
        )

    def from_sample(self, last: bool) -> Learned:
        """Starts from no terms and no guess, so that the hyperparameters alone fix the result."""
        sketch, rows = self._start()
        if self._weighs_scales:
            rows = newton.settle(sketch, newton.weigh_scales(sketch, rows))
        learned = Learned(self._structure, sketch.model, rows, [])
        searched = self._recipe.searched_terms
        terms = self._search.run(*_search_space(sketch, 1.0, sketch.scales)) if searched else []
        learned = replace(learned, terms=terms)
        if terms and (last or not self.gaussian):
            sketch = self._sketch(learned)
            learned = replace(learned, rows=newton.settle(sketch, rows))
        if not last:
            return learned
        if searched and self._recipe.averaging and self._recipe.rival_terms:
            learned = replace(learned, terms=terms + self._rivals(sketch, terms))
        return replace(learned, leftover=sketch.leftover())

    def divided(self, learned: Learned) -> Learned:
        """A small table is its own sample, of which every process has had a copy."""
        if learned.rows.shards == self._table.shards or learned.leftover is None:
            return learned
        start = self._table.shards.span(len(self._table))[0]
        own = itemgetter(slice(start, start + len(self._table)))
        rows = learned.rows.taking(own, self._table.shards)
        return replace(learned, rows=rows, leftover=learned.leftover.at(own))

    def beneath_map(self, learned: Learned, columns: tuple[int, ...], terms: list[Term]) -> Learned:
        """With these terms alone, and kernels that leave the map's ``columns`` to its own."""
        structure, model = replace(learned.structure, unseen=columns), learned.model
        regions: Tensor | slice = slice(None)
        if self._options.optimizer and not learned.structure.unseen:
            tuner = Tuner(structure, learned.rows[self._chosen], self._partition.n_regions)
            tuner.rebuild(learned.rows[self._chosen], [term for term in terms if term.log_odds > 0])
            tuner.tune(self._options.max_iter)
            model, regions = tuner.model, tuner.block_of_region
        sketch = self._sketch(Learned(structure, model, learned.rows, terms), regions)
        if self._options.optimizer and self._table.count_rows() > len(structure.sample):
            self._tune_variances(sketch)
        return Learned(structure, sketch.model, learned.rows, terms, sketch.leftover())

    def _rivals(self, sketch: Sketch, terms: list[Term]) -> list[Term]:
        """Terms that would pay if the effect's smooth shapes were small. The averaging decides.

        Shapes that were tuned to imitate a step leave too little of it for the search to find.
        """
        varying = varying_features(trends_of(sketch.model), len(sketch.scales)).double()
        scales = sketch.scales * (SHIFTS[0] * varying).exp()
        slopes = {
            load: usual_slopes(self._structure, sketch.model, terms, load)
            for load in self._structure.effects
        }
        return self._search.rivals(*_search_space(sketch, 1.0, scales), terms, slopes)

    @property
    def _weighs_scales(self) -> bool:
        return self._recipe.additive_scale and not self.gaussian

    def from_all_rows(self, sampled: Learned) -> tuple[Learned, Tensor]:
        """And each load's information, the sum of load² / noise over the rows."""
        terms = [term for term in sampled.terms if term.log_odds > CERTAIN]
        learned = replace(sampled, model=self._tuner.model, terms=terms)
        learned = replace(learned, model=self._sketch(learned, self._tuner.block_of_region).model)
        learned = replace(learned, rows=self._first_guess(learned))
        bins = Bins(self._table.covariates, self._structure.sample, self._table.shards)
        with progress_bar("Learning", _PASSES, "passes", self._options.resources.verbose) as bar:
            for number in range(_PASSES):
                learned, information, finished = self._pass(learned, bins, number)
                bar.update()
                if finished:
                    break
        return learned, information

    def _first_guess(self, sampled: Learned) -> WorkingRows:
        table = replace(self._table, link=sampled.rows.link)
        if self.gaussian:
            return table
        small, large = self._sketch(sampled), self._sketch(replace(sampled, rows=table))
        fitted = large.fitted(small.coefficients(small.scales)[0])
        return table.about(large.processes(fitted), large.effect_loads)

    def _pass(self, learned: Learned, bins: Bins, number: int) -> tuple[Learned, Tensor, bool]:
        sure = [term for term in learned.terms if term.log_odds > 0]
        sketch, rows = self._sketch(replace(learned, terms=sure)), learned.rows
        if self._judges_clusters and number == 0:  # the sample may hold one row of each
            sketch.judge_clusters(rows)
            sketch.observe(*rows.data())
        if self._weighs_scales and number == 1:
            rows = newton.weigh_scales(sketch, rows, any_tilt=False)
        if self._options.optimizer:
            self._tune_variances(sketch)
        if self._options.optimizer and number == 1:
            sketch = self._focused(sketch, Learned(learned.structure, sketch.model, rows, sure))
        terms, scales, places = review(sketch, sure)
        loads = sketch.loads * sketch.sums()[1].sqrt()[:, None]
        information = rows.shards.sum(loads.square().sum(0))
        # The first search looks beneath the faint shapes, and the next pass weighs the two.
        damping = faint_shapes(sketch, information) if number == 0 else scales[:0]
        both = [sketch.coefficients(s)[0] for s in (scales, damped(scales, damping))]
        fitted, plain = sketch.fitted(torch.stack(both))
        residual = sketch.residual(fitted)
        whole = AllRows(
            bins, sketch.residual(plain).float(), loads[:, : self._structure.n_trends].float()
        )
        own = [float(both[1][i]) * deviation for i, deviation in places]
        if self._judges_clusters:
            sketch.judge_clusters(rows)
        elif self._options.optimizer and self.gaussian:
            sketch.judge_noise(rows.excess(residual, sketch.noise))

        stepped, leftover = newton.step(sketch, rows, fitted), Leftover(residual, loads)
        learned = Learned(learned.structure, sketch.model, stepped, terms, leftover)
        # The sample can misjudge a term, so the last pass only reviews those already found.
        if self._recipe.searched_terms and number < _PASSES - 1:
            sample = self._sketch(replace(learned, rows=rows[self._chosen]))
            share = information / (sample.loads.square() * sample.sums()[1][:, None]).sum(0)
            space, basis, _ = _search_space(sample, share.sqrt(), damped(sample.scales, damping))
            unchanged = Residual(basis.basis, torch.zeros_like(basis.values), _UNSEEN_ROWS)
            targets = (self._chosen(fitted) - rows.shards.mean(fitted))[:, : space.shape[1]] * space
            doubtful = number > 0 and self._recipe.averaging
            found = self._search.run(space, unchanged, targets, terms, whole, doubtful)
            moved = [
                replace(term, factors=whole.move_cuts(term.factors, term.load, coefficient))
                for term, coefficient in zip(terms, own, strict=True)
            ]
            learned = replace(learned, terms=moved + found[len(terms) :])
        if number == 0 and self._recipe.ramps:
            learned = replace(learned, structure=_with_earned_ramps(learned, information))
        finished = number > 0 and is_last(learned.terms[len(terms) :])
        return learned, information, finished

    def _focused(self, sketch: Sketch, learned: Learned) -> Sketch:
        """With the effect's kernel on the covariates that matter, if all the rows prefer that."""
        if isinstance(self._options.kernels[0], Kernel) or not self._recipe.focus:
            return sketch
        if (lengthscale := focused_lengthscale(sketch, self._structure)) is None:
            return sketch
        model = self._sketch(learned).model
        trends_of(model)[0].base_kernel.base_kernel.lengthscale = lengthscale
        other = self._sketch(replace(learned, model=model))
        self._tune_variances(other)
        before, after = (one.sums()[0].absorb(one.scales).log_value(0) for one in (sketch, other))
        return other if after > before + _LEAST_GAIN else sketch

    def _tune_variances(self, sketch: Sketch) -> None:
        model, options, density = sketch.model, self._options, sketch.sums()[0]

        @torch.enable_grad()
        def objective(parameters: Sequence[Tensor], _: Workers) -> tuple[Tensor, Tensor]:
            loss = -density.absorb(sketch.scales).log_value(0)
            return loss.detach(), flat_gradient([loss], parameters)

        knobs = variance_knobs(model, self._structure)
        minimise(
            objective,
            knobs,
            lambda: variance_penalty(model, self._structure),
            Workers(),
            options.max_iter,
            tolerance=1.0,
        )
        follow_lead(sketch.shards, model.covar_module.base_kernel)


def _search_space(
    sketch: Sketch, growth: Tensor | float, scales: Tensor
) -> tuple[Tensor, Residual, Tensor]:
    """The loads, residual and targets of a search. ``growth`` multiplies each load."""
    growths, whitened = sketch.loads.new_ones(len(sketch.sizes)) * growth, sketch.whitened()
    sizes = torch.tensor(sketch.sizes, device=growths.device)
    features = whitened[:, :-1] * (scales * growths.repeat_interleave(sizes))
    loads = (sketch.loads * sketch.sums()[1].sqrt()[:, None] * growths)[
        :, : len(trends_of(sketch.model))
    ]
    targets, alone = whitened[:, -1:], None
    if sketch.clusters is not None:
        alone = sketch.without_clusters(torch.cat([features, targets], 1))
    return loads, Residual.of(features, targets[:, 0], alone), targets.expand_as(loads)


def _with_earned_ramps(learned: Learned, information: Tensor) -> Structure:
    """A random walk's kth wave has about 1 / (1.6 k²) of its variance. Keep those that show."""
    counts, width = [], learned.structure.x.shape[1]
    for trend, total in zip(trends_of(learned.model), information, strict=False):
        assert trend.basis is not None
        signal = (2 * trend.basis.log_deviation[width:]).exp() * total
        counts.append([min(_MOST_RAMPS, max(2, round(math.sqrt(s)))) for s in signal.tolist()])
    return learned.structure.with_ramps(counts)
