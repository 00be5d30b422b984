"""f and θ at each training row, as they would be predicted without it.

Taking out an observation z of m with noise σ² moves the mean of any g by
−Cov(g, m) (z − E m) / (σ² − Var m), in posterior moments. A cluster's prior is such an observation,
of its own intercept or effect as 0. Without that and the row, only the differences among the
cluster's other rows remain, and those are independent of the row's error.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ppk_torch.families.link import merged
from ppk_torch.fitted.contrast import Contrast, training_chances
from ppk_torch.fitted.fit import Fit, Origins
from ppk_torch.fitted.loss import outcome_weights, training_outcome_chances
from ppk_torch.fitted.outcomes import outcomes_under
from ppk_torch.fitted.queries import predictor, to_numpy, to_tensor
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.routes import look_up
from ppk_torch.treatments.influence import Chances, CrossFitted
from ppk_torch.treatments.protocol import Assigned, Pair

# The share of a cluster's prior precision that stays, so that its processes stay identified.
_KEPT = 0.01


@remembered
def leave_one_out(contrast: Contrast) -> CrossFitted:
    """The training rows, beside their outcomes as predicted without the row or its cluster."""
    sample, in_fit = contrast.sample, contrast.sample.in_fit
    predicted = np.empty((3, len(in_fit)))
    predicted[:, in_fit] = _held_out_outcomes(contrast.fit, contrast.pair)
    if not sample.shards.all(in_fit):
        treatments = *contrast.pair, sample.t[~in_fit]
        predicted[:, ~in_fit] = outcomes_under(contrast, sample.x[~in_fit], treatments).T
    rows, chances = sample.assigned, training_chances(contrast)
    return cross_fitted(contrast, rows, chances, predicted, training_outcome_chances(sample))


def cross_fitted(
    contrast: Contrast,
    rows: Assigned,
    chances: Chances,
    predicted: Iterable[np.ndarray],
    of_an_outcome: np.ndarray | float,
) -> CrossFitted:
    """Rows beside their outcomes as ``predicted`` under each of the pair, then under their own.

    ``of_an_outcome`` is each row's chance of having one.
    """
    before, after, own = predicted
    input_map, pair = contrast.fit.input_map, contrast.pair
    side, effect = contrast.sample.treatment.sides(rows.t, pair, rows.further), after - before
    standing_for = outcome_weights(rows.y, of_an_outcome)
    found = CrossFitted(
        rows.y, side, chances.after, before, effect, rows.sampling, chances.either, standing_for
    )
    return input_map.weighting.cross_fitted(found, pair, partial(input_map.warp, rows.x), rows, own)


def _held_out_outcomes(whole: Fit, pair: Pair) -> list[np.ndarray]:
    """At the rows in the fit: under each treatment of the ``pair``, then under their own."""
    means, fit = _held_out_means(whole), _without_other_rows(whole)
    inputs, by_row = _training_inputs(fit)
    inputs = by_row(inputs)
    sample = fit.sample
    assignment, x = fit.input_map.assignment, partial(fit.input_map.warp, sample.x)
    observed = assignment.observed_loads(x, sample.t, sample.further)
    imposed = (assignment.loads(np.atleast_1d(t)) for t in (*pair, sample.t))
    steps = (to_tensor(fit, loads - observed) for loads in imposed)
    return [to_numpy(predictor(whole).outcome(means, inputs, step).value) for step in steps]


def _without_other_rows(fit: Fit) -> Fit:
    """The fit as it was tuned, on the rows with an outcome and a weight."""
    rows, input_map = fit.sample.in_fit, fit.input_map
    if (sample := fit.sample.at(rows)) is fit.sample:
        return fit
    scores = fit.propensities[rows]
    if sample.known_scores is None and sample.shards.any(fit.sample.lost):
        scores = input_map.assignment.propensities(input_map.warp(sample.x))
    return replace(
        fit,
        sample=sample,
        propensities=scores,
        guess=None if fit.guess is None else fit.guess[rows],
        origins=fit.origins and Origins(*(part[rows] for part in fit.origins)),
    )


def _training_inputs(fit: Fit) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The model's inputs, and a function from values at those to values at the training rows."""
    sample = fit.sample
    if fit.origins is None:
        inputs = to_tensor(fit, fit.input_map(sample.x, sample.t, fit.propensities))
        return inputs, lambda values: values
    inputs, pool = fit.model.train_inputs[0], fit.origins.pool
    if fit.is_sharded and sample.shards.alone:  # a subsample, which needs only its own
        wanted, pool = np.unique(pool, return_inverse=True)
        inputs = look_up(fit.resources.shards, inputs, wanted)
    return inputs, partial(look_up, sample.shards, positions=pool)


@remembered
def _held_out_means(whole: Fit) -> Tensor:
    """The means (N, 1 + L) of f and each θ at each row in the fit, as predicted without it."""
    fit = _without_other_rows(whole)
    inputs, by_row = _training_inputs(fit)
    n_rows, model = len(fit.sample.y), fit.model
    given = (
        fit.sample.outcomes.means(),
        np.zeros((n_rows, 2)) if fit.guess is None else fit.guess,
        np.ones(n_rows) if fit.origins is None else fit.origins.counts,
    )
    y, guess, counts = (inputs.new_tensor(part, dtype=torch.float64) for part in given)
    described = predictor(whole).described
    posterior = predictor(whole).posterior.without_extra_covariance()
    moments = posterior.joint_moments(described.processes(inputs, clusters=True))
    (means, covariance), inputs = (by_row(part.double()) for part in moments), by_row(inputs)
    del moments  # the pools' covariances, which are as large as the rows'
    effects, size = described.effect_loads(inputs).double(), 1 + described.n_effects
    working = fit.link.working(y, guess, merged(means[:, :size], effects)[1])
    shared = described.outcomes(inputs).loads[size:]
    loads = torch.column_stack([torch.ones_like(y), effects * working.stretch[:, None], *shared])  # type: ignore[list-item]
    pooled = model.covar_module.columns(inputs).multiplicity
    noise = model.likelihood.noise_at(inputs).detach() * (1 if pooled is None else pooled)
    # One Gaussian has Var m < σ². The spread between a mixture's components can exceed it.
    least: Tensor | float = 1e-9 if len(posterior.mixture.weights) == 1 else 1 / 20
    if fit.has_map:  # which may all but interpolate the rows
        rough = model.covar_module.base_kernel.baseline_map.base_kernel.outputscale.detach()
        least = least * noise / (noise + rough * counts * working.weight)
    observations = [(working.response, loads, noise / (counts * working.weight), least)]
    units = torch.eye(means.shape[1], dtype=y.dtype, device=y.device)
    for part in described.prior.components:
        if part.load >= size:
            prior = part.variance.double() / (1 - _KEPT)
            observations.append((0 * y, units[part.load].expand_as(means), prior, _KEPT))
    for number, (value, loads, noise, least) in enumerate(observations, 1):
        moves = (covariance @ loads[..., None])[..., 0]
        room = torch.maximum(noise - (moves * loads).sum(1), noise * least)
        means = means - moves * ((value - (means * loads).sum(1)) / room)[:, None]
        if number < len(observations):
            covariance.addcmul_(moves[:, :, None], (moves / room[:, None])[:, None])
    return means[:, :size]
