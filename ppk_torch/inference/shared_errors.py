"""Errors that new rows have in common, and that therefore do not cancel in an average.

The posterior takes a row's covariates as given. Each column adds one error for all of its rows that

    lack a value: as large as the change in the effect when a training value stands in
    have a new level: as large as the effects' spread
    lie beyond the range: the effects' own size, times the distance over that range, up to 1
"""

from collections.abc import Iterator

import numpy as np

from ppk_torch.data.covariates import Category
from ppk_torch.data.ordering import shuffled, spread
from ppk_torch.fitted.effects import effect_means, effect_spread, weighted_effects
from ppk_torch.fitted.fit import Moments
from ppk_torch.fitted.new_rows import profile
from ppk_torch.inference.subjects import Subjects
from ppk_torch.study.profile import N_TYPICAL, amounts


def summed_effects(rows: Subjects, weights: np.ndarray) -> Moments:
    """The means and the covariance of q sums of the rows' effects, with ``weights`` (n, q)."""
    mean, covariance = weighted_effects(rows.contrast, rows.x, weights, rows.own_pair())
    return mean, covariance + shared_covariance(rows, weights)


def shared_covariance(rows: Subjects, weights: np.ndarray) -> np.ndarray:
    """(q, q), what the errors add to such sums. The ``weights`` may be sparse."""
    covariance = np.zeros((weights.shape[1],) * 2)
    for error in _errors(rows):
        total = rows.shards.sum(weights.T @ error)
        covariance += np.outer(total, total)
    return covariance


def _errors(rows: Subjects) -> Iterator[np.ndarray]:
    """Each error's standard deviation in each row, (n,)."""
    fit, pair, shards = rows.contrast.fit, rows.contrast.pair, rows.shards
    if rows.unseen is None or not (rows.crowding or shards.any(rows.unseen)):
        return
    for own, (covariate, span) in zip(profile(fit), fit.sample.encoder.blocks(), strict=True):
        if own.name not in rows.covariates:
            continue
        codes = own.cells.of(rows.table)
        crowded = rows.crowding.get(own.name)
        gap = len(own.cells) - 1
        if (crowded == gap or not own.counts[gap]) and shards.any(lacking := codes == gap):
            x = _some(rows, rows.x[lacking])
            x, filled = np.tile(x, (2, N_TYPICAL // len(x), 1))
            typical = own.typical[shuffled(np.arange(N_TYPICAL), N_TYPICAL)]
            filled[:, span] = typical[: len(x)]
            change = effect_means(fit, pair, filled) - effect_means(fit, pair, x)
            yield lacking * np.sqrt(np.mean(change**2))
        if isinstance(covariate, Category):
            # Among many rare levels, new ones are usual, and each has an error of its own.
            is_news = crowded == gap - 1 or not covariate.pooled
            if is_news and shards.any(new := rows.unseen & (codes == gap - 1)):
                yield new * np.sqrt(effect_spread(fit, pair))
        elif crowded is not None and own.cells.is_beyond(crowded) and covariate.varies:
            values, (low, high) = amounts(rows.table[own.name]), own.cells.edges[[0, -1]]
            distance = np.nan_to_num(np.abs(values - values.clip(low, high)) / (high - low))
            usual = np.mean(effect_means(fit, pair, _some(rows, rows.x)))
            yield distance.clip(max=1) * np.sqrt(usual**2 + effect_spread(fit, pair))


def _some(rows: Subjects, x: np.ndarray) -> np.ndarray:
    """A small subsample, which every process has in the same order."""
    return spread(x, N_TYPICAL, shards=rows.shards)(x)
