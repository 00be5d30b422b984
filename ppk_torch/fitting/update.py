"""A fit with a further batch of rows, under the structure that it has learned.

The encoding, the scores, the cuts, the terms and the variances stay. Through a link, each row
stays linearised where the model put it when it arrived.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ppk_torch.data import rounding
from ppk_torch.data.ordering import row_keys
from ppk_torch.data.sampling import Sampling
from ppk_torch.data.wording import join
from ppk_torch.errors import DataWarning, InputError, PPKWarning
from ppk_torch.families.link import merged
from ppk_torch.fitted.fit import Fit, Origins, require_one_process
from ppk_torch.fitted.queries import posterior, predictor, to_numpy, to_tensor
from ppk_torch.fitting.default.training_rows import know_more
from ppk_torch.fitting.later_assignment import MISFIT, baseline_shift, own_assignment, scores_fit
from ppk_torch.fitting.pooling import Pools
from ppk_torch.gp.columns import covariates_of, joined_inputs, with_columns
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.runtime.autograd import lasting
from ppk_torch.runtime.grouping import Grouping
from ppk_torch.runtime.shards import ALONE
from ppk_torch.runtime.warning import warn
from ppk_torch.solver.trend_posterior import TrendPosterior, trend_moments
from ppk_torch.study import other_rows
from ppk_torch.study.batches import cluster_numbers, joined
from ppk_torch.study.preparation import unnamed_kinds
from ppk_torch.study.sample import Sample

# With this many times the rows, a fit would find terms that the structure lacks.
_OUTGROWN = 2
_OUTGROWN_NOTE = "The rows have outgrown the model's structure"
# The Newton step after one of this size, on the link's scale, would be about its square.
_SETTLED = 0.2
_MOST_STEPS = 5


def require_updatable(fit: Fit, arguments: Sequence[str] = ()) -> None:
    """``arguments`` are those of further kinds of study that came with the batch."""
    require_one_process(fit, "partial_fit")
    fit.sample.treatment.require("partial_fit")
    if fit.sample.family is not None:
        raise InputError(
            "partial_fit cannot be combined with event=, as new rows change how the earlier ones "
            "stand for those that were lost. Fit again on all the rows."
        )
    if kinds := [*arguments, *unnamed_kinds(fit.parameters)]:
        raise InputError(f"partial_fit cannot take {join(kinds)}. Fit again on all the rows.")


@lasting()
@torch.no_grad()
def updated(fit: Fit, batch: Sample) -> Fit:
    """The fit that is conditioned on its own rows and the ``batch``. It is itself unchanged."""
    family, rows = fit.link.family, batch.in_fit
    if objection := family.objection(batch.y[rows], batch.outcome_name, ALONE):
        raise InputError(f"The model's family is {family.name!r}, but in this batch {objection}")
    if fit.preset == "paper" and (_weights(fit, batch)[rows] != 1).any():
        raise InputError("preset='paper' cannot be combined with sample_weight. Leave it out.")
    is_usual = scores_fit(fit, batch.assigned)
    scores = _propensities(fit, batch, is_usual)
    by_batch = _scores_know_more(fit)
    own = batch.at(rows)
    origins = fit.origins or _origins(fit)
    count_per_weight = origins.counts.sum() / fit.sample.weights[fit.sample.in_fit].sum()
    counts = _weights(fit, batch)[rows] * count_per_weight
    clusters = None if fit.sample.sampling.clusters is None else cluster_numbers(own)
    pools = Pools.of(own.x, own.t, row_keys(own.x), Sampling(counts, clusters, ALONE))
    # f is the mean outcome under the first rows' chances, so those go on centring the treatment.
    given = pools.mean(scores[rows]) if by_batch else None
    inputs = to_tensor(fit, fit.input_map(pools.first(own.x), pools.first(own.t), given))
    if clusters is not None:
        inputs = _in_clusters(fit, inputs, pools.first(clusters), pools.counts())
    if not (is_usual or by_batch):
        batch = replace(batch, offsets=np.full(len(rows), _own_level(fit, own, pools, inputs)))
    sample = joined(fit.sample, batch)
    if not is_usual and batch.known_scores is None:
        sample = replace(sample, randomized=False)
    whole = replace(
        fit,
        sample=sample,
        propensities=np.concatenate([fit.propensities, scores]),
        origins=_extended(origins, pools, len(fit.model.train_targets), rows),
        n_learned=fit.n_rows_learned,
        resources=fit.resources.after_fit(),
    )
    whole = replace(whole, notes=_notes(whole))
    found = _conditioned(fit, whole, inputs, pools, batch)
    for note in set(found.notes) - set(fit.notes):
        warn(note, PPKWarning)
    return found


def _conditioned(fit: Fit, whole: Fit, inputs: Tensor, pools: Pools, batch: Sample) -> Fit:
    """The ``whole``, with a model that has the batch's pools, about their mode."""
    link, rows, width = fit.link, batch.in_fit, fit.model.covar_module.n_covariates
    given = pools.mean(batch.outcomes.y[rows]), pools.counts()
    y, counts = (inputs.new_tensor(part, dtype=torch.float64) for part in given)
    guess, load = _guess(fit, inputs)
    for _ in range(_MOST_STEPS):
        working = link.working(y, guess, load)
        columns = {"multiplicity": counts * working.weight}
        columns |= {} if link.plain else {"stretch": working.stretch}
        own = with_columns(inputs.double(), width, **columns).to(inputs)
        found = replace(whole, model=_with_rows(fit.model, own, working.response.to(inputs)))
        if fit.guess is not None:
            by_row = other_rows.padded(pools.spread(to_numpy(guess)), rows, 0)
            found = replace(found, guess=np.vstack([fit.guess, by_row]))
        posterior(found)
        before, (guess, load) = guess, _guess(found, inputs)
        if (guess - before)[:, 1].square().mean() < _SETTLED**2:
            break
    return found


def _means(fit: Fit, inputs: Tensor) -> Tensor:
    """(n, 1 + L), f and the effects. Where there is no map, the trend says enough at less cost."""
    own = predictor(fit)
    if own.described.prior.n_features and not fit.has_map:
        trend = TrendPosterior(own.described.prior, *trend_moments(own.posterior))
        own = replace(own, posterior=trend)
    return own.means(inputs).double()


def _guess(fit: Fit, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """f and the latent value (n, 2), and what multiplies θ. A linear family needs neither."""
    if fit.link.family.is_linear:
        zeros = inputs.new_zeros(len(inputs), 2, dtype=torch.float64)
        return zeros, zeros[:, 0]
    loads = predictor(fit).described.effect_loads(inputs).double()
    processes, load = merged(_means(fit, inputs), loads)
    return torch.stack([processes[:, 0], fit.link.latent(processes, load).value], 1), load


def _with_rows(model: PatchworkGP, inputs: Tensor, targets: Tensor) -> PatchworkGP:
    kernel = model.covar_module
    inputs = joined_inputs(model.train_inputs[0], inputs, kernel.n_covariates)
    targets = torch.cat([model.train_targets, targets])
    return PatchworkGP(inputs, targets, model.likelihood, kernel).eval()


def _weights(fit: Fit, batch: Sample) -> np.ndarray:
    """The batch's weights, in the unit in which the fit's have a mean of 1."""
    return batch.weights * (batch.weight_unit or 1) / (fit.sample.weight_unit or 1)


def _propensities(fit: Fit, batch: Sample, is_usual: bool) -> np.ndarray:
    if batch.known_scores is not None:
        return batch.known_scores
    if is_usual:
        return fit.input_map.weighting.propensities(fit.input_map.warp(batch.x))
    sides = (batch.treatment.sides(batch.t, pair, batch.further) for pair in batch.treatment.pairs)
    if not all(np.isin((0, 1), own).all() for own in sides):
        raise InputError(f"{MISFIT}, and lack an arm. Pass their chances as propensity_score.")
    warn(f"{MISFIT}. Averages weight them by chances that were estimated on them.", DataWarning)
    return own_assignment(fit, batch.assigned)[1]


def _scores_know_more(fit: Fit) -> bool:
    """Whether the first rows were centred on known scores that their covariates do not give."""
    if (known := fit.sample.known_scores) is None:
        return False
    first, input_map = slice(fit.n_rows_learned), fit.input_map
    modelled = input_map.assignment.propensities(input_map.warp(fit.sample.x[first]))
    return input_map.centred and know_more(known[first], modelled, ALONE)


def _own_level(fit: Fit, batch: Sample, pools: Pools, inputs: Tensor) -> float:
    """What a batch that was assigned in another way adds to every outcome, if it clearly does.

    The model would otherwise take that for an effect of the treatment.
    """
    expected = predictor(fit).outcome(_means(fit, inputs), inputs).value
    shift = baseline_shift(fit, batch.y - pools.spread(to_numpy(expected)), batch.sampling)
    if shift:
        warn(
            "This batch was assigned with other chances than the first rows, and its outcomes are "
            f"{rounding.number(abs(shift))} {'higher' if shift > 0 else 'lower'} than expected. "
            "That was set aside, so that it does not pass for an effect.",
            DataWarning,
        )
    return shift


def _in_clusters(fit: Fit, inputs: Tensor, clusters: np.ndarray, counts: np.ndarray) -> Tensor:
    """A cluster gets a process in each of its regions, whose variance is over its share there."""
    kernel = fit.model.covar_module
    regions, one = to_numpy(kernel.columns(inputs).region), np.ones(len(clusters))
    whole, piece = Grouping.of(ALONE, clusters), Grouping.of(ALONE, regions, clusters)
    load = np.sqrt(whole.within(one) / piece.within(one))
    if fit.sample.sampling.weights is not None:  # a cluster that counts less varies more
        load /= np.sqrt(whole.within(counts) / whole.within(one) / counts.mean())
    earlier = kernel.columns(fit.model.train_inputs[0]).cluster
    first = 0 if earlier is None else float(earlier.max()) + 1
    columns = {"cluster": first + clusters, "cluster_load": load}
    named = {name: to_tensor(fit, values) for name, values in columns.items()}
    return with_columns(inputs, kernel.n_covariates, **named)


def _origins(fit: Fit) -> Origins:
    """Of a model that has each row once. Rows are matched by covariates and treatment."""
    sample, rows, inputs = fit.sample, fit.sample.in_fit, fit.model.train_inputs[0]
    x = to_numpy(to_tensor(fit, fit.input_map.seen(fit.input_map.warp(sample.x[rows]))))
    load = fit.input_map.assignment.loads(sample.t[rows])
    columns = fit.model.covar_module.columns(inputs)
    assert columns.w is not None
    loads = to_numpy(torch.column_stack([columns.w, columns.further]))
    keys = row_keys(to_numpy(covariates_of(inputs, x.shape[1])))
    pool = np.empty(len(x), dtype=np.int64)
    pool[np.lexsort((row_keys(load), row_keys(x)))] = np.lexsort((row_keys(loads), keys))
    return Origins(other_rows.padded(pool, rows, 0), 1.0 * rows)


def _extended(origins: Origins, pools: Pools, first: int, rows: np.ndarray) -> Origins:
    added = pools.spread(first + np.arange(len(pools))), pools.weights
    parts = (
        np.r_[old, other_rows.padded(new, rows, 0)] for old, new in zip(origins, added, strict=True)
    )
    return Origins(*parts)


def _notes(fit: Fit) -> tuple[str, ...]:
    notes = tuple(note for note in fit.notes if not note.startswith(_OUTGROWN_NOTE))
    if fit.sample.n_rows < _OUTGROWN * fit.n_rows_learned:
        return notes
    return (
        *notes,
        f"{_OUTGROWN_NOTE}, which was learned on {fit.n_rows_learned:,} of these "
        f"{fit.sample.n_rows:,}. It may miss what they could show, and slows as its regions fill. "
        "Fit again on all of them.",
    )
