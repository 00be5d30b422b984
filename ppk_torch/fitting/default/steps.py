"""The steps of a default fit, in order."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ppk_torch.families.link import Link
from ppk_torch.fitted.fit import Mix, Origins, Tuned
from ppk_torch.fitted.input_map import SCORE_INPUTS
from ppk_torch.fitting.agreement import follow_lead
from ppk_torch.fitting.default import directions
from ppk_torch.fitting.default.averaging import Averaging
from ppk_torch.fitting.default.doubt import Doubt
from ppk_torch.fitting.default.learner import Learned, Learner
from ppk_torch.fitting.default.mapping import Mapper, at_mode, map_columns
from ppk_torch.fitting.default.rank import earned_ranks
from ppk_torch.fitting.default.relevance import usual_slopes
from ppk_torch.fitting.default.structure import Structure
from ppk_torch.fitting.default.tails import tail_terms
from ppk_torch.fitting.default.terms import Term
from ppk_torch.fitting.default.training_rows import TrainingRows
from ppk_torch.fitting.default.tuner import TUNING_ROWS, Tuner
from ppk_torch.fitting.hyperparameters import (
    assign_table,
    read_hyperparameters,
    table_by_region,
    to_table,
)
from ppk_torch.fitting.inducing import even_subsample, most_inducing_points
from ppk_torch.fitting.options import Options, Recipe
from ppk_torch.gp.features import Features, trends_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.regions.partition import chain_partition, to_regions
from ppk_torch.solver.density import Density
from ppk_torch.solver.mixture import Mixture
from ppk_torch.study.sample import Sample

# A function with steps in it would keep a smooth model busy, so the search for them comes early.
_FIRST_STEPS = 20


def tune_default(sample: Sample, link: Link, options: Options) -> tuple[Tuned, Mix, bool]:
    rows = TrainingRows.of(sample, link, options)
    options = replace(options, recipe=_safe_recipe(options.recipe, rows, sample.y))
    shards = sample.shards
    n_rows = rows.working.count_rows()
    n_regions = len(rows.input_map.regions.cuts) + 1
    chosen = even_subsample(len(rows.working), TUNING_ROWS, shards)
    structure = Structure.of(rows, chosen(rows.working.covariates), sample.x.shape[1], options)
    tuner, table = Tuner(structure, rows.working[chosen], n_regions), None
    if options.hyperparameters is not None:
        table = _usable(read_hyperparameters(options.hyperparameters), rows.names)
        tuner.start_from(table_by_region(_for_chain(table, rows.names, options), n_regions))
    learner = Learner(structure, tuner, rows.working, chosen)
    whole, ranks = n_rows <= TUNING_ROWS, [most_inducing_points(n_rows)] * structure.n_trends
    if structure.n_curved_shapes:
        ranks[2:] = tuner.ranks[2:]
    if options.optimizer:
        learned, settled = _tune(tuner, learner, options.max_iter, whole)
    else:
        learned, settled = learner.from_sample(whole), True
    if not whole:
        learned, information = learner.from_all_rows(learned)
    learned = learner.divided(learned)
    mapped = Mapper(sample, rows, learner, options, table)(learned) if options.may_branch else None
    learned = mapped.learned if mapped else learned
    if options.n_inducing_points:
        ranks = [options.n_inducing_points] * structure.n_trends
    elif not whole:
        ranks = earned_ranks(learned, information)
    learned, doubt = _with_allowances(learned, len(rows.input_map.directions))
    if mapped:
        mapped = at_mode(replace(mapped, learned=learned), ranks)
        learned, model, route = mapped.learned, mapped.model(ranks), mapped.route
    else:
        chain = chain_partition(options.tensor(rows.pseudo_inputs), n_regions, shards)
        route = to_regions(learned.rows.regions, n_regions, shards)
        model = learned.model_on(chain, slice(None), ranks, route)
    follow_lead(shards, model.covar_module.base_kernel, model.likelihood)
    origins = None
    if rows.counts is not None:
        pool = route.back(shards.positions(len(model.train_targets)))
        origins = Origins(rows.pools.spread(pool), rows.counts)
    labels = learned.structure.labels
    if table is not None and not options.optimizer:
        assign_table(model, table, labels)
    tuned = Tuned(
        input_map=mapped.input_map if mapped else rows.input_map,
        propensities=rows.scores,
        model=model,
        link=learned.rows.link,
        hyperparameters=to_table(model, labels),
        guess=None if structure.gaussian else rows.pools.spread(learned.rows.guess.cpu().numpy()),
        origins=origins,
        notes=mapped.notes if mapped else (),
    )
    return tuned, partial(_mix, model, learned.terms, learned.structure, doubt), settled


def _with_allowances(learned: Learned, n_directions: int) -> tuple[Learned, list[Doubt]]:
    """The tails among the terms, and each effect's doubt."""
    structure, terms, doubts = learned.structure, list(learned.terms), []
    for load in structure.effects:
        slopes = usual_slopes(structure, learned.model, learned.terms, load)
        doubts.append(Doubt.of(learned, slopes, n_directions, load))
        # A link bends the effect as it is, and would blow up a hinge's noise.
        if structure.options.recipe.tails and structure.gaussian:
            terms += tail_terms(learned, slopes, load)
    return replace(learned, terms=terms), doubts


def _for_chain(table: pd.DataFrame, names: list[str], options: Options) -> pd.DataFrame:
    """A fit on a tree learns its trend on the chain, whose regions are not the table's."""
    if options.partition == "auto" and not (options.may_branch and map_columns(table, names)):
        return table
    if options.partition == "propensity":
        return table
    return table.iloc[:1].filter(regex=r"^(?![a-z_]+_map\b)")


def _safe_recipe(recipe: Recipe, rows: TrainingRows, y: np.ndarray) -> Recipe:
    """Without the parts that these data would mislead."""
    if not rows.input_map.assignment.has_arms:
        recipe = replace(recipe, learned_centring=False)
    if rows.scores_know_more:
        # Only w = t − e is then free of whatever else the scores depend on.
        recipe = replace(recipe, learned_centring=False)
    shards = rows.working.shards
    if rows.working.link.family.is_linear and shards.mean(y == shards.quantile(y, 0.5)) > 0.5:
        # Gaussian noise that may vary would vanish wherever the tuning sees only the tied value.
        recipe = replace(recipe, noise_slopes=False, regional_tuning=False)
    return recipe


def _usable(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Without the columns for derived inputs that another table earned, and this one has not."""
    absent = [f"[{name}" for name in (*directions.NAMES, *SCORE_INPUTS) if name not in names]
    return table[[column for column in table if not any(name in str(column) for name in absent)]]


def _tune(tuner: Tuner, learner: Learner, max_iter: int, whole: bool) -> tuple[Learned, bool]:
    """``whole`` says that the sample is the whole table, so no later search follows."""
    if tuner.large or learner.clustered or not learner.gaussian:
        tuner.rebuild(learner.guess_rows(), rough=True)
    settled = tuner.tune(min(_FIRST_STEPS, max_iter)) and not (tuner.large or learner.clustered)
    learned = learner.from_sample(last=settled)
    if settled and all(term.log_odds < 1 for term in learned.terms):
        return learned, True
    tuner.rebuild(learned.rows, [term for term in learned.terms if term.log_odds > 0])
    settled = tuner.tune(max_iter)
    return learner.from_sample(last=True) if whole else learned, settled


def _mix(
    model: PatchworkGP, terms: list[Term], structure: Structure, doubt: list[Doubt], gram: Tensor
) -> Mixture:
    """Every component gives the other features their own prior, so those are absorbed first."""
    own = Features(trends_of(model)).size
    extra = len(gram) - 1 - own
    order = torch.tensor([*range(own, own + extra), *range(own), own + extra], device=gram.device)
    density = Density(gram[order][:, order], gram.new_zeros(())).absorb(gram.new_ones(extra))
    return _trend_mixture(model, terms, structure, doubt, density.gram).extended(extra)


def _trend_mixture(
    model: PatchworkGP, terms: list[Term], structure: Structure, doubt: list[Doubt], gram: Tensor
) -> Mixture:
    trends = trends_of(model)
    averaging = Averaging.of(trends, terms, linked=not structure.gaussian)
    mixture = averaging(gram) if structure.options.recipe.averaging else Mixture.single(gram)
    if not structure.options.recipe.doubt:
        return mixture
    roots = [each.root(gram, mixture, trends, structure.modifying) for each in doubt]
    return replace(mixture, extra_root=torch.cat(roots, 1))
