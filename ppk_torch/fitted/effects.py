"""A contrast's effects at rows of the design matrix, as float64 arrays in the outcome's units.

A ``pair`` takes the place of the contrast's own. Each of its codes may be one for each row.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.fitted.contrast import Contrast, contrasts_of, training_chances
from ppk_torch.fitted.fit import Fit, Moments, require_one_process
from ppk_torch.fitted.modifiers import modified_effects
from ppk_torch.fitted.queries import inputs_at, predictor, steps_between, to_numpy, to_tensor
from ppk_torch.gp.columns import with_columns
from ppk_torch.gp.distribution import ExactNormal
from ppk_torch.runtime.memo import is_remembered, remember, remembered
from ppk_torch.runtime.routes import places
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.levels import as_queried
from ppk_torch.treatments.protocol import Pair, RowPair

_SPREAD_ROWS, _MOST_CONTRASTS = 200, 50


def effects(
    contrast: Contrast,
    x: np.ndarray,
    unseen: np.ndarray | None = None,
    stitched: bool = True,
    pair: RowPair | None = None,
) -> Moments:
    """The effects' means and variances. Rows with an ``unseen`` level get a larger variance."""
    fit, pair = contrast.fit, pair or contrast.pair
    mean, variance = map(to_numpy, _moments(fit, pair, x, stitched))
    variance = variance + _unmoved(fit, pair, x, lambda: variance)
    return mean, variance + _added_variance(fit, pair, unseen)


def effect_means(fit: Fit, pair: RowPair, x: np.ndarray) -> np.ndarray:
    """The effects' means (n,), at less cost than with their variances."""
    if fit.sample.modifiers is not None:
        return to_numpy(_moments(fit, pair, x)[0])
    inputs = inputs_at(fit, x, pair[0])
    return to_numpy(predictor(fit).effect_means(inputs, steps_between(fit, *pair)))


@remembered
def training_effects(contrast: Contrast) -> Moments:
    return effects(contrast, as_queried(contrast.sample))


def training_effects_at(contrast: Contrast, rows: np.ndarray) -> Moments:
    """The effects' means and variances at some training rows, without paying for the others."""
    if len(rows) < len(contrast.sample.y):
        return effects(contrast, as_queried(contrast.sample)[rows])
    mean, variance = training_effects(contrast)
    return mean[rows], variance[rows]


def share_training_effects(contrast: Contrast) -> None:
    """Work out `training_effects` with each process doing its own regions. All must call it."""
    fit = contrast.fit
    # One process may have them already, from a summary, and the others still need its share.
    wanted = fit.resources.group.size > 1 or not is_remembered(training_effects, contrast)
    if wanted and fit.sample.modifiers is None and not fit.is_sharded:
        inputs = inputs_at(fit, as_queried(fit.sample), contrast.pair[0])
        moments = predictor(fit).effects(inputs, steps_between(fit, *contrast.pair), shared=True)
        mean, variance = map(to_numpy, moments)
        variance = variance + _unmoved(fit, contrast.pair, as_queried(fit.sample), lambda: variance)
        remember(
            training_effects, contrast, (mean, variance + _added_variance(fit, contrast.pair, None))
        )


def joint_effects(fit: Fit, x: np.ndarray, unseen: np.ndarray | None) -> Moments:
    """The means (n, J) and covariances (n, J, J) of the treatment's J usual contrasts."""
    (before, *_), after = np.transpose(fit.sample.treatment.pairs)
    inputs = inputs_at(fit, x, before)
    if fit.sample.modifiers is None:
        found = predictor(fit).joint_effects(inputs, steps_between(fit, before, after))
    else:
        found = modified_effects(fit, before, *after).moments(inputs)
    mean, covariance = map(to_numpy, found)
    for j, pair in enumerate(fit.sample.treatment.pairs):
        covariance[:, j, j] += _unmoved(fit, pair, x, covariance[:, j, j].copy)
        covariance[:, j, j] += _added_variance(fit, pair, unseen)
    return mean, covariance


def effect_distribution(
    contrast: Contrast, x: np.ndarray, unseen: np.ndarray, source: Tensor | None
) -> ExactNormal:
    """The effects' joint posterior. ``source`` is the table (..., n, columns), if a tensor."""
    fit, pair = contrast.fit, contrast.pair
    require_one_process(fit, "effect_distribution")
    shape = torch.Size([len(x)]) if source is None else source.shape[:-1]
    inputs = inputs_at(fit, x, pair[0], source).unflatten(0, shape)
    if fit.sample.modifiers is None:
        found = predictor(fit).effect_distribution(inputs, steps_between(fit, *pair))
    else:
        found = modified_effects(fit, *pair).distribution(inputs)
    more = _unmoved(fit, pair, x, lambda: to_numpy(found.variance).ravel())
    if not np.any(more := more + _added_variance(fit, pair, unseen)):
        return found
    extra = to_tensor(fit, np.full(len(x), more))
    return ExactNormal(found.mean, found.lazy_covariance_matrix.add_diagonal(extra.view(shape)))


def weighted_effects(
    contrast: Contrast, x: np.ndarray, weights: np.ndarray, pair: RowPair | None = None
) -> Moments:
    """The means and the covariance of the q sums of effects with ``weights`` (n, q).

    What rows add where an instrument moves them little is one error, which no average cancels.
    """
    fit, pair = contrast.fit, pair or contrast.pair
    inputs, given = inputs_at(fit, x, pair[0]), to_tensor(fit, weights)
    if fit.sample.modifiers is None:
        found = predictor(fit).weighted_sums(inputs, steps_between(fit, *pair)[None], given, True)
    else:
        after, which = np.unique(np.atleast_1d(pair[1]), return_inverse=True)
        _require_few_contrasts(len(after))
        modified = modified_effects(fit, pair[0], *after.tolist())
        found = modified.weighted_sums(inputs, given, to_tensor(fit, which), fit.sample.shards)
    mean, covariance = map(to_numpy, found)
    if np.ndim(more := _unmoved(fit, pair, x, lambda: to_numpy(_moments(fit, pair, x)[1]))):
        error = fit.sample.shards.sum(weights.T @ np.sqrt(np.maximum(more, 0)))
        covariance = covariance + np.outer(error, error)
    return mean, covariance


def jumps(contrast: Contrast, n_points: int = 20, stitched: bool = True) -> np.ndarray:
    """The effect below each boundary minus that above, at fresh points.

    (K − 1, n_points) in a chain, and (P, 1) in a tree.
    """
    fit = contrast.fit
    require_one_process(fit, "The jump between regions")
    if fit.n_regions == 1:
        return np.empty((0, n_points))
    regions, continuous = fit.input_map.regions, fit.sample.encoder.continuous
    warped = fit.input_map.warp(fit.sample.x)
    if regions.branches is None:
        points = regions.boundary_points(
            warped, continuous, n_points, spread=True, skip=fit.n_boundary_points, shards=ALONE
        ).reshape(-1, warped.shape[1])
        sides = np.repeat(np.arange(fit.n_regions - 1), n_points)[:, None] + np.arange(2)
    else:
        points, sides = regions.seams(warped, continuous, fresh=True, shards=ALONE)
        n_points = 1
    logit = regions.score(points)
    inputs = fit.input_map.of_warped(points, logit, 0 * logit + contrast.pair[0], None)
    width = fit.model.covar_module.n_covariates
    inputs = with_columns(np.tile(inputs, (2, 1)), width, score=sides.T.ravel())
    own = predictor(fit) if stitched else predictor(fit).unstitched()
    means = own.effect_means(to_tensor(fit, inputs), steps_between(fit, *contrast.pair))
    lower, upper = to_numpy(means).reshape(2, -1, n_points)
    return lower - upper


def effect_spread(fit: Fit, pair: Pair) -> float:
    """The variance that a new level adds: it could move an effect as far as any row does."""
    if fit.digest:
        weights = fit.digest.combination(*pair)
        return float(weights @ fit.digest.effect_spread @ weights)
    mean, variance = map(to_numpy, _moments(fit, pair, rows_along_the_score(fit)))
    return mean.var() + variance.mean()


@remembered
def rows_along_the_score(fit: Fit) -> np.ndarray:
    shards, total = fit.sample.shards, fit.sample.n_rows
    order = places(shards, training_chances(contrasts_of(fit)[0]).after)
    return shards.placed(order, np.arange(0, total, max(1, total // _SPREAD_ROWS)))(fit.sample.x)


def _added_variance(fit: Fit, pair: RowPair, unseen: np.ndarray | None) -> np.ndarray | float:
    """What new levels, and the columns that a screen set aside, add to each row's variance."""
    variance, screen = _unseen_effect_variance(fit, pair, unseen), fit.input_map.screen
    if screen is None or fit.sample.modifiers is not None:
        return variance
    steps = to_numpy(steps_between(fit, *pair))[:, : len(screen.slope_variance)]
    return variance + (steps**2 @ screen.slope_variance).squeeze()


def _unseen_effect_variance(
    fit: Fit, pair: RowPair, unseen: np.ndarray | None
) -> np.ndarray | float:
    """What a new level adds to the variance of each row's effect between its two treatments."""
    if unseen is None or not fit.sample.shards.any(unseen):
        return 0.0
    by_row = _pair_by_row(pair, len(unseen))
    variance = np.zeros(len(unseen))
    for own in np.unique(fit.sample.shards.joined(np.unique(by_row[unseen], axis=0)), axis=0):
        rows = unseen & (by_row == own).all(1)
        variance += rows * effect_spread(fit, tuple(own.tolist()))
    return variance


def _unmoved(
    fit: Fit, pair: RowPair, x: np.ndarray, posterior: Callable[[], np.ndarray]
) -> np.ndarray | float:
    """The variance that a row adds to its effect if an instrument moves it little.

    The ``posterior`` lends it the effects of rows that are moved, so its variance is raised by the
    row's shortfall. It also takes the first stage as known, so the part that is the average's is
    raised to what that would be, with the first stage's error, were all rows like this one.
    """
    push = fit.input_map.assignment.push(partial(fit.input_map.warp, x))
    if push is None or not fit.sample.shards.count(x):
        return 0.0
    noise = float(fit.model.likelihood.noise.detach().mean()) * fit.link.unit**2
    inputs, slip = inputs_at(fit, x, pair[0]), to_tensor(fit, push.slip[None])
    spread = noise + to_numpy(predictor(fit).effect_means(inputs, slip)) ** 2
    excess = (spread / push.information.clip(1e-300) - noise / push.usual).clip(0)
    step = to_numpy(steps_between(fit, *pair))[:, 0]
    if not fit.sample.shards.any(push.shortfall > 1):
        return excess * step**2
    return excess * step**2 + posterior() * (push.shortfall - 1).clip(0)


def _pair_by_row(pair: RowPair, n_rows: int) -> np.ndarray:
    return np.column_stack([np.broadcast_to(end, n_rows) for end in pair])


def _require_few_contrasts(count: int) -> None:
    if count > _MOST_CONTRASTS:
        raise InputError(
            f"The rows make over {_MOST_CONTRASTS} different contrasts, but with effect_modifiers "
            f"one call takes at most {_MOST_CONTRASTS}. Round the doses, or join a panel's periods."
        )


def _moments(
    fit: Fit, pair: RowPair, x: np.ndarray, stitched: bool = True
) -> tuple[Tensor, Tensor]:
    inputs = inputs_at(fit, x, pair[0])
    if fit.sample.modifiers is None:
        own = predictor(fit) if stitched else predictor(fit).unstitched()
        return own.effects(inputs, steps_between(fit, *pair))
    by_row = _pair_by_row(pair, len(x))
    pairs = np.unique(fit.sample.shards.joined(np.unique(by_row, axis=0)[:_SPREAD_ROWS]), axis=0)
    _require_few_contrasts(len(pairs))
    moments = inputs.new_zeros(2, len(x), dtype=torch.float64)
    for before, after in pairs.tolist():
        if before != after:
            rows = to_tensor(fit, (by_row == [before, after]).all(1)).bool()
            found = modified_effects(fit, before, after).moments(inputs[rows])
            moments[:, rows] = torch.stack([part.flatten() for part in found])
    return moments[0], moments[1]
