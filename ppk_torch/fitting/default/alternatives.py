"""The terms over which the effects are averaged: those that a search finds, and their like."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ppk_torch.fitting.default.averaging import SIZES, Averaging, resized
from ppk_torch.fitting.default.candidates import corners, padded
from ppk_torch.fitting.default.dictionary import NARROWEST
from ppk_torch.fitting.default.learner import Learned, Learner
from ppk_torch.fitting.default.residual import supported
from ppk_torch.fitting.default.terms import BASELINE, Term, TermSearch, View
from ppk_torch.gp.basis import COLUMN, HIGH, LOW, ramp_products
from ppk_torch.gp.features import trends_of

# The prior chance of a factor's shape, by how many of the covariate's two ends its ramp reaches:
# one of eight or so steps, one of the few hinges, or the line.
_SHAPES = (0.03, 0.12, 0.3)
# The odds of one more factor.
_ANOTHER_FACTOR = 0.5
# These bound the cost: the terms taken from each proposer, and those that the final model holds.
_OFFERED, _MOST_TERMS = 20, 64
# A term's size is its deviation over the rows, or its largest value over this. So a term that
# acts in few rows is not expected to be huge there.
_PEAK = 6.0
# Other places for a ramp's ends, in widths from its start: beside it, in each half, and around it.
_MOVES = ((-1, 0), (0, 0.5), (0.5, 1), (1, 2), (-1, 2))


def with_alternatives(learner: Learner, learned: Learned) -> Learned:
    """With, in place of the effects' terms, all that the average should weigh."""
    structure, search = learned.structure, learner.search
    if not structure.options.recipe.averaging or not len(search.dictionary.factors):
        return learned
    bare = replace(learned, terms=[term for term in learned.terms if term.load == BASELINE])
    # A smooth shape can imitate a step well enough to hide it, so this search runs without them.
    sketch = learner.sketch(bare)
    [factors] = resized(trends_of(sketch.model), len(sketch.scales), SIZES[:1])
    scales = sketch.scales * factors
    bare = replace(bare, leftover=sketch.leftover(scales))
    view = learner.view(bare, sketch, learner.bins(bare.rows))
    searched = structure.options.recipe.searched_terms
    found, pools = search.run(view, bare.terms, structure.effects) if searched else ([], [])
    lines = padded(search.dictionary.factors[search.dictionary.lines])
    terms = list(bare.terms)
    for load in structure.effects:
        first = [term.factors for term in found if term.load == load]
        known = [term.factors for term in learned.terms if term.load == load]
        known += [view.whole.move_cuts(factors, load, 0.0) for factors in first]
        offered = [pool.likeliest(_OFFERED) for pool in pools if pool.load == load]
        # Sorted, since rounding may reorder a proposer's near ties, and the draws follow the order.
        others = torch.cat([lines, *offered, *(each[None] for each in known)]).unique(dim=0)
        near = [other for factors in first + known for other in _near(factors)]
        options = torch.stack([*first, *others, *near])
        places = torch.arange(len(options), device=options.device)
        # A term's neighbours are nearly that term, so together they count as little more than one.
        log_shares = -math.log(len(_MOVES)) * (places >= len(options) - len(near)).double()
        new = _as_terms(options, log_shares, places < len(first), load, view, search)
        terms += [term for term in new if structure.modifying[term.columns].all()]
    return _pruned(learner, replace(learned, terms=terms))


def _near(factors: Tensor) -> list[Tensor]:
    """The term's other corners, and the term with one factor's cut points moved."""
    found = corners([factors])
    for place in range(int(factors[:, HIGH].isfinite().sum())):
        low, high = factors[place, [LOW, HIGH]].tolist()
        for start, stop in _MOVES:
            moved = factors.clone()
            # Exact at 0 and 1, since an end that is the covariate's own makes a ramp a hinge.
            moved[place, LOW] = low * (1 - start) + high * start
            moved[place, HIGH] = low * (1 - stop) + high * stop
            if (high - low) * (stop - start) > NARROWEST:
                found.append(moved)
    return found


def _as_terms(
    factors: Tensor,
    log_shares: Tensor,
    starts: Tensor,
    load: int,
    view: View,
    search: TermSearch,
) -> list[Term]:
    """Those of T ``factors`` that differ, and rest on enough rows, as terms of size 1."""
    values = ramp_products(search.sample, factors)
    centres = values.mean(0)
    values -= centres
    sizes = torch.maximum(values.std(0), values.abs().amax(0) / _PEAK)
    usable = supported((values * view.loads[:, load, None]).square()) & (sizes > NARROWEST)
    directions = values / values.norm(dim=0)
    repeated = ((directions.mT @ directions).abs() > 1 - 1e-9).tril(-1).any(1)
    n_effects = view.loads.shape[1] - 1
    priors = _log_shape_priors(factors, search) + log_shares - math.log(n_effects)
    excess = view.whole.excess(factors, centres, load)
    return [
        Term(
            factors[i],
            load,
            centre=float(centres[i]),
            deviation=1 / float(sizes[i]),
            log_prior_odds=float(priors[i]),
            excess=float(excess[i]),
            starts=bool(starts[i]),
        )
        for i in (usable & ~repeated).nonzero()[:, 0].tolist()
    ]


def _log_shape_priors(factors: Tensor, search: TermSearch) -> Tensor:
    """(T,), of each term's number of factors and their shapes, given their covariates."""
    columns = factors[..., COLUMN].long()
    least, most = (ends[columns] for ends in search.sample.aminmax(dim=0))
    n_ends = (factors[..., LOW] < least + NARROWEST).long() + (
        factors[..., HIGH] > most - NARROWEST
    )
    shapes = least.new_tensor(_SHAPES)[n_ends]
    shapes = shapes.where(search.dictionary.many_valued[columns], 1) * _ANOTHER_FACTOR
    return shapes.log().where(factors[..., HIGH].isfinite(), 0).sum(1) - math.log(_ANOTHER_FACTOR)


def _pruned(learner: Learner, learned: Learned) -> Learned:
    """With the terms that an average over the trend alone uses most."""
    fixed = [term for term in learned.terms if term.load == BASELINE]
    if len(learned.terms) - len(fixed) <= _MOST_TERMS:
        return learned
    sketch = learner.sketch(learned)
    averaging = Averaging(trends_of(sketch.model), learned.terms, learned.structure)
    scales = torch.nn.functional.pad(sketch.scales, (0, 1), value=1)
    mixture = averaging(sketch.sums()[0].gram * scales * scales[:, None])
    optional = averaging.optional()
    held = (mixture.scales[:, list(optional)] > 0).cpu().numpy()
    weights = mixture.weights.cpu().numpy()
    usual = held[weights.argmax()]
    terms = list(optional.values())
    likeliest = np.argsort(-(weights @ held + usual).round(9), kind="stable")[:_MOST_TERMS]
    kept = [replace(terms[i], starts=bool(usual[i])) for i in likeliest if held[:, i].any()]
    return replace(learned, terms=fixed + kept)
