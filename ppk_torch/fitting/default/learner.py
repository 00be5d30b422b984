"""One loop that finds the trend's terms and, through a link, its mode. It serves any rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ppk_torch.fitting.default import newton
from ppk_torch.fitting.default.clusters import with_split_clusters
from ppk_torch.fitting.default.histograms import AllRows, Bins
from ppk_torch.fitting.default.relevance import proposed_lengthscales
from ppk_torch.fitting.default.residual import Residual
from ppk_torch.fitting.default.review import review
from ppk_torch.fitting.default.sketch import COARSE_FROM, Leftover, Sketch
from ppk_torch.fitting.default.structure import Structure
from ppk_torch.fitting.default.terms import Term, TermSearch, View
from ppk_torch.fitting.default.tuner import Tuner
from ppk_torch.fitting.default.variances import tune_clusters, tune_variances
from ppk_torch.fitting.default.working_rows import WorkingRows
from ppk_torch.fitting.inducing import even_subsample
from ppk_torch.gp.features import trends_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.regions.partition import Partition, unstitched_partition
from ppk_torch.runtime.progress import progress_bar
from ppk_torch.runtime.routes import Route
from ppk_torch.runtime.shards import Picked

# Bounds the time of a loop whose every round finds more terms.
_MOST_ROUNDS = 4
# A sample may miss the few rows in which a term acts: about this many rows' information.
_UNSEEN_ROWS = 4.0
# The effective size of a thinned table, in samples.
_THINNED_SAMPLES = 6


@dataclass(frozen=True)
class Learned:
    """A trend's structure beside some rows. ``model`` holds the hyperparameters, by region."""

    structure: Structure
    model: PatchworkGP
    rows: WorkingRows
    terms: list[Term]
    leftover: Leftover | None = None

    def model_on(
        self, partition: Partition, regions: slice | None, ranks: Sequence[int], route: Route
    ) -> PatchworkGP:
        """Of the rows, in the partition's precision. They take the ``route`` to their regions.

        The other arguments are `Structure.rebuild`'s.
        """
        inputs, targets = (part.to(partition.cuts) for part in self.rows.data())
        inputs = with_split_clusters(inputs, self.rows.n_covariates, self.rows.shards)
        data = route.forth(inputs), route.forth(targets)
        return self.structure.rebuild(
            self.model, regions, data, partition, ranks, self.terms, self.rows.shards
        )


class Learner:
    """The steps that learn a trend from a ``table``, or from the ``tuner``'s even sample of it."""

    def __init__(self, structure: Structure, tuner: Tuner, table: WorkingRows) -> None:
        self._structure = structure
        self._options, self._recipe = structure.options, structure.options.recipe
        self._ranks, self._table = tuner.ranks, table
        # An odd number of samples has the sample's rows among its own.
        n_samples = math.ceil(_THINNED_SAMPLES / min(1, table.effective_share())) | 1
        self._thinned = table.thinned(n_samples * len(structure.sample))
        self._large = table.count_rows() > COARSE_FROM
        self.thins = self._thinned is not table
        allowed = torch.stack([*map(structure.allowed, range(structure.n_trends))])
        self.search = TermSearch(structure.sample, allowed)
        self._partition = unstitched_partition(len(tuner.block_of_region), structure.x)

    def _rebuilt(self, learned: Learned, regions: Tensor | slice | None) -> PatchworkGP:
        """A model that only holds hyperparameters, and so shares the rows' tensors as they are."""
        rows = learned.rows
        return learned.structure.rebuild(
            learned.model,
            regions,
            (rows.inputs, rows.outcome),
            self._partition,
            self._ranks,
            learned.terms,
            rows.shards,
        )

    def sketch(self, learned: Learned) -> Sketch:
        """The sums of the learned trend over its rows."""
        model = self._rebuilt(learned, slice(None))
        return Sketch(model, self._options.resources, learned.rows, self._large)

    def start(self, tuner: Tuner) -> Learned:
        """On the sample, with no terms."""
        sample = self._table[self._sample_of(self._table)]
        return self.tuned(Learned(self._structure, tuner.model, sample, []), tuner)

    def tuned(self, learned: Learned, tuner: Tuner) -> Learned:
        """With the tuner's hyperparameters."""
        model = self._rebuilt(replace(learned, model=tuner.model), tuner.block_of_region)
        return replace(learned, model=model)

    def without_regions(self, learned: Learned) -> Learned:
        """With the mean of the regions' hyperparameters, as a tree's regions take them."""
        plain = replace(learned, structure=replace(learned.structure, maps=None))
        return replace(learned, model=self._rebuilt(plain, None))

    def linearised(self, learned: Learned) -> Learned:
        """With the rows about the trend's mode."""
        if learned.rows.link.family.is_linear:
            return learned
        return replace(learned, rows=newton.settle(self.sketch(learned), learned.rows))

    def on_table(self, sampled: Learned, thinned: bool = False) -> Learned:
        """With all the rows, or the ``thinned`` ones, about the guess that the sample gives."""
        table = self._thinned if thinned else self._table
        whole = replace(sampled, rows=replace(table, link=sampled.rows.link))
        if table.link.family.is_linear:
            return whole
        small = self.sketch(sampled)
        large = small.of_rows(whole.rows)
        fitted = large.fitted(small.coefficients(small.scales)[0])
        return replace(whole, rows=whole.rows.about(large.processes(fitted), large.effect_loads))

    def settle(self, learned: Learned) -> Learned:
        """Linearise, review the terms and propose more, until a round finds none."""
        bins = self.bins(learned.rows)
        verbose = self._options.resources.verbose
        with progress_bar("Learning", None, "rounds", verbose) as bar:
            for rounds_left in reversed(range(_MOST_ROUNDS)):
                sketch = self.sketch(learned)
                rows = newton.settle(sketch, learned.rows)
                kept, scales = review(sketch, learned.terms)
                left = sketch.leftover(scales)
                learned = replace(learned, rows=rows, terms=kept.terms, leftover=left)
                view = self.view(learned, sketch, bins)
                # A term is proposed by a sample's approximation, so none goes unreviewed.
                searching = self._recipe.searched_terms and rounds_left
                found = self.search.run(view, kept.terms)[0] if searching else []
                learned = replace(learned, terms=kept.placed(view.whole) + found)
                bar.update()
                if not found:
                    break
        return learned

    def with_scale(self, learned: Learned, any_tilt: bool) -> Learned:
        """With the scale on which a link's effect acts. The rows must be near their mode."""
        if learned.rows.link.family.is_linear or not self._recipe.additive_scale:
            return learned
        rows = newton.weigh_scales(self.sketch(learned), learned.rows, any_tilt)
        return replace(learned, rows=rows)

    def with_variances(self, learned: Learned) -> Learned:
        """With the variances and the effect's length scales that its rows make likeliest."""
        best, structure = self.sketch(learned), learned.structure
        rows = newton.settle(best, learned.rows)
        tune_clusters(best, rows)
        # A proposal has ranked the covariates by the same outcomes, and pays for that.
        to_beat = tune_variances(best, structure) + math.log(structure.x.shape[1]) / 2
        learned = replace(learned, model=best.model, rows=rows)
        for lengthscale in proposed_lengthscales(best, structure) if self._recipe.focus else ():
            model = self._rebuilt(learned, slice(None))
            trends_of(model)[0].base_kernel.base_kernel.lengthscale = lengthscale
            other = self.sketch(replace(learned, model=model))
            if (evidence := tune_variances(other, structure)) > to_beat:
                best, to_beat = other, evidence
        if best.clusters is None and structure.is_linear:
            best.judge_noise(rows)
        return replace(learned, model=best.model)

    def bins(self, rows: WorkingRows) -> Bins:
        return Bins(rows.covariates, self.search.sample, rows.shards)

    def view(self, learned: Learned, sketch: Sketch, bins: Bins) -> View:
        """What a search needs of the ``sketch``, and of what that leaves.

        How much of a term the trend already spans depends on the covariates alone, so the sample
        can tell. Its loads grow, so that it holds as much information as all the rows.
        """
        n_trends, shards = learned.structure.n_trends, learned.rows.shards
        assert learned.leftover is not None
        scales, fitted, left, loads = learned.leftover
        whole = AllRows(bins, left.float(), loads[:, :n_trends].float())
        pick = self._sample_of(learned.rows)
        sample = sketch.of_rows(learned.rows[pick])
        own = sample.whitened_loads()
        growth = (shards.sum(loads.square().sum(0)) / own.square().sum(0).clamp_min(1e-300)).sqrt()
        sizes = torch.tensor(sample.sizes, device=growth.device)
        features = sample.whitened()[:, :-1] * (scales * growth.repeat_interleave(sizes))
        unseen = _UNSEEN_ROWS * (1 - len(own) / bins.n_rows)
        residual = Residual.of(features, sample.without_clusters(features), unseen)
        shapes = pick(fitted) - shards.mean(fitted)
        return View((own * growth)[:, :n_trends], shapes[:, :n_trends], residual, whole)

    def _sample_of(self, rows: WorkingRows) -> Picked:
        return even_subsample(len(rows), len(self.search.sample), rows.shards)

    def beneath_map(self, learned: Learned, columns: tuple[int, ...], terms: list[Term]) -> Learned:
        """With these terms alone, and kernels that leave the map's ``columns`` to its own."""
        beneath = replace(
            learned, structure=replace(learned.structure, unseen=columns), terms=terms
        )
        if self._options.optimizer and not learned.structure.unseen:
            sample = learned.rows[self._sample_of(learned.rows)]
            tuner = Tuner(beneath.structure, sample, self._partition.n_regions)
            tuner.rebuild(sample, terms)
            tuner.tune(self._options.max_iter)
            beneath = self.tuned(beneath, tuner)
        if self._options.optimizer:
            beneath = self.with_variances(beneath)
        sketch = self.sketch(beneath)
        return replace(beneath, model=sketch.model, leftover=sketch.leftover(sketch.scales))
