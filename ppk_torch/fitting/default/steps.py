"""The steps of a default fit, in order."""

from dataclasses import replace

from ppk_torch.families.link import Link
from ppk_torch.fitted.fit import Mix, Origins, Tuned
from ppk_torch.fitting.agreement import follow_lead
from ppk_torch.fitting.data_units import with_standardised_kernels
from ppk_torch.fitting.default.alternatives import with_alternatives
from ppk_torch.fitting.default.averaging import Averaging
from ppk_torch.fitting.default.given import for_chain, given_table
from ppk_torch.fitting.default.learner import Learned, Learner
from ppk_torch.fitting.default.mapped import Mapped, at_mode
from ppk_torch.fitting.default.mapping import Mapper
from ppk_torch.fitting.default.rank import earned_ranks, with_earned_ramps
from ppk_torch.fitting.default.structure import Structure
from ppk_torch.fitting.default.training_rows import TrainingRows
from ppk_torch.fitting.default.tuner import TUNING_ROWS, Tuner
from ppk_torch.fitting.default.variances import tune_clusters
from ppk_torch.fitting.hyperparameters import assign_table, table_by_region, to_table
from ppk_torch.fitting.inducing import even_subsample
from ppk_torch.fitting.options import Options, Recipe
from ppk_torch.gp.features import trends_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.regions.partition import chain_partition, to_regions
from ppk_torch.study.sample import Sample

# A function with steps in it would keep a smooth model busy, so the search for them comes early.
_FIRST_STEPS = 20


def tune_default(sample: Sample, link: Link, options: Options) -> tuple[Tuned, Mix, bool]:
    """The model, how it is averaged, and whether the tuning settled."""
    rows = TrainingRows.of(sample, link, options)
    options = replace(options, recipe=_safe_recipe(options.recipe, rows, sample))
    chosen = even_subsample(len(rows.working), TUNING_ROWS, sample.shards)
    options = with_standardised_kernels(options, sample.encoder, rows.input_map.warp, link.unit)
    structure = Structure.of(rows, chosen(rows.working.covariates), options)
    tuner = Tuner(structure, rows.working[chosen], rows.n_regions)
    if (table := given_table(options, rows.names, structure.is_linear)) is not None:
        tuner.start_from(table_by_region(for_chain(table, rows.names, options), rows.n_regions))
    learner = Learner(structure, tuner, rows.working)

    learned = learner.start(tuner)
    settled = True
    if options.optimizer:
        learned, settled = _tune(learner, tuner, learned)
    learned = _find_terms(learner, learned)
    mapped = Mapper(sample, rows, learner, options, table)(learned) if options.may_branch else None
    ranks = earned_ranks(mapped.learned if mapped else learned)
    if mapped:
        mapped = at_mode(mapped, ranks)
        learned = learner.without_regions(mapped.learned)
    learned = with_alternatives(learner, learned)
    model, origins = _on_regions(learned, rows, mapped, ranks)

    if table is not None and not options.optimizer:
        assign_table(model, table, learned.structure.labels)
    linear = link.family.is_linear
    tuned = Tuned(
        input_map=mapped.input_map if mapped else rows.input_map,
        propensities=rows.scores,
        model=model,
        link=learned.rows.link,
        hyperparameters=to_table(model, learned.structure.labels),
        guess=None if linear else rows.pools.spread(learned.rows.guess.cpu().numpy()),
        origins=origins,
        notes=mapped.notes if mapped else (),
    )
    return tuned, Averaging(trends_of(model), learned.terms, learned.structure), settled


def _tune(learner: Learner, tuner: Tuner, start: Learned) -> tuple[Learned, bool]:
    """The hyperparameters: the kernels' on the sample, then the variances on the thinned table.

    More rows would hardly move those, and the average still sizes them by all the rows.
    """
    max_iter = start.structure.options.max_iter
    learned = learner.linearised(start)
    if start.structure.n_cluster_processes:
        sketch = learner.sketch(learned)
        tune_clusters(sketch, learned.rows)
        tuner.take_clusters(sketch.model)
    tuner.rebuild(learned.rows, rough=True)
    tuner.tune(min(_FIRST_STEPS, max_iter))
    learned = learner.tuned(learned, tuner)
    learned = learner.settle(learner.with_scale(learner.linearised(learned), any_tilt=True))
    tuner.rebuild(learned.rows, learned.terms)
    settled = tuner.tune(max_iter)
    learned = learner.on_table(learner.tuned(learned, tuner), thinned=True)
    learned = learner.with_variances(with_earned_ramps(learned))
    return replace(start, model=learned.model), settled


def _find_terms(learner: Learner, start: Learned) -> Learned:
    """On all the rows, and from no terms, so that the hyperparameters alone fix the result."""
    learned = learner.with_scale(learner.linearised(start), any_tilt=True)
    if learner.thins:  # the first steps and the plain terms need only some
        learned = learner.settle(learner.on_table(learned, thinned=True))
    learned = learner.settle(with_earned_ramps(learner.on_table(learned)))
    return learner.with_scale(learned, any_tilt=False)


def _on_regions(
    learned: Learned, rows: TrainingRows, mapped: Mapped | None, ranks: list[int]
) -> tuple[PatchworkGP, Origins | None]:
    """The model on the map's tree, or else on the chain, and where it holds each row."""
    options, shards = learned.structure.options, learned.rows.shards
    if mapped:
        model, route = replace(mapped, learned=learned).model(ranks), mapped.route
    else:
        chain = chain_partition(options.tensor(rows.pseudo_inputs), rows.n_regions, shards)
        route = to_regions(learned.rows.regions, rows.n_regions, shards)
        model = learned.model_on(chain, slice(None), ranks, route)
    follow_lead(shards, model.covar_module.base_kernel, model.likelihood)
    if rows.counts is None:
        return model, None
    pool = route.back(shards.positions(len(model.train_targets)))
    return model, Origins(rows.pools.spread(pool), rows.counts)


def _safe_recipe(recipe: Recipe, rows: TrainingRows, sample: Sample) -> Recipe:
    """Without the parts that these data would mislead."""
    # Where the scores know more, only w = t − e is free of whatever else they depend on.
    if not rows.input_map.assignment.has_arms or rows.scores_know_more:
        recipe = replace(recipe, learned_centring=False)
    y, shards = sample.y, sample.shards
    if rows.working.link.family.is_linear and shards.mean(y == shards.quantile(y, 0.5)) > 0.5:
        # Gaussian noise that may vary would vanish wherever the tuning sees only the tied value.
        recipe = replace(recipe, noise_slopes=False, regional_tuning=False)
    return recipe
