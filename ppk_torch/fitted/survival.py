"""Rows' chances of outliving each time.

The regression of the hazard gives a curve its shape. Its log odds are then shifted, so that the
curve's area is the mean lifetime that the model expects. So the area between two curves is the
effect.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ppk_torch.fitted.contrast import Contrast, training_chances
from ppk_torch.fitted.fit import Fit
from ppk_torch.fitted.held_out import cross_fitted, leave_one_out
from ppk_torch.fitted.loss import training_outcome_chances
from ppk_torch.fitted.outcomes import outcomes_under, weighted_outcomes
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.pieces import by_pieces
from ppk_torch.study.censoring import followed, imputation_of
from ppk_torch.study.other_rows import padded
from ppk_torch.treatments.influence import CrossFitted

_MOST_STEPS, _LONGEST_STEP, _SETTLED = 12, 1.5, 1e-7


class Curves(NamedTuple):
    """(n, K) each: the hazard in each interval, and the chance of outliving it."""

    hazards: np.ndarray
    alive: np.ndarray

    def slopes(self, weights: np.ndarray) -> np.ndarray:
        """(n, K, m), of ``alive @ weights`` in each interval's log odds."""
        later = (self.alive[..., None] * weights)[:, ::-1].cumsum(1)[:, ::-1]
        return -self.hazards[..., None] * later


def curves(fit: Fit, x: np.ndarray, t: np.ndarray, lifetimes: np.ndarray) -> Curves:
    """Of rows with the coded treatments ``t`` and these mean ``lifetimes``."""
    model = imputation_of(fit.sample)
    intervals, logits = model.intervals, model.events.logits(x, _had(fit, t))
    for _ in range(_MOST_STEPS):
        hazards = expit(logits) * model.events.active
        found = Curves(hazards, np.cumprod(1 - hazards, 1))
        gap = lifetimes - intervals.lifetimes(found.alive)
        if np.abs(gap).max(initial=0) < _SETTLED * intervals.horizon:
            break
        slope = (found.alive * hazards.cumsum(1)) @ intervals.widths
        logits -= (gap / slope.clip(1e-300)).clip(-_LONGEST_STEP, _LONGEST_STEP)[:, None]
    return found


def chances(
    fit: Fit, x: np.ndarray, t: np.ndarray | float, lifetimes: np.ndarray, reader: np.ndarray
) -> np.ndarray:
    """(n, m), of outliving the times of `Intervals.reader`."""

    def of(*rows: np.ndarray) -> np.ndarray:
        return 1 - (1 - curves(fit, *rows).alive) @ reader

    return by_pieces(of, x, np.broadcast_to(t, len(x)), lifetimes)


def held_out_chances(contrast: Contrast, reader: np.ndarray) -> list[np.ndarray]:
    """At the training rows, (N, m) each: whether they outlived each time, as imputed, and their
    chances of that without their own outcome, under each of the pair and under their own treatment.
    """
    fit, sample, rows = contrast.fit, contrast.sample, leave_one_out(contrast)
    model = imputation_of(sample)
    seen = by_pieces(lambda *own: 1 - (1 - model.curves(*own)) @ reader, *followed(sample))
    lifetimes = rows.control_outcome, rows.control_outcome + rows.effect
    before, after = (
        chances(fit, sample.x, t, own, reader)
        for t, own in zip(contrast.pair, lifetimes, strict=True)
    )
    own = np.where((sample.t == contrast.pair[1])[:, None], after, before)
    other = rows.has_outcome & ~np.isin(sample.t, contrast.pair)
    own[other] = chances(fit, sample.x[other], sample.t[other], rows.predicted[other], reader)
    return [padded(seen, sample.in_fit, np.nan), before, after, own]


@remembered
def at_the_horizon(contrast: Contrast) -> CrossFitted:
    """As `leave_one_out`, with whether a row outlived the horizon for its outcome."""
    sample = contrast.sample
    seen, *predicted = (
        own[:, 0] for own in held_out_chances(contrast, horizon_reader(contrast.fit))
    )
    rows, of_an_outcome = sample.assigned._replace(y=seen), training_outcome_chances(sample)
    return cross_fitted(contrast, rows, training_chances(contrast), predicted, of_an_outcome)


def horizon_reader(fit: Fit) -> np.ndarray:
    intervals = imputation_of(fit.sample).intervals
    return intervals.reader(np.array([intervals.horizon]))


def mean_chances(
    contrast: Contrast, x: np.ndarray, shares: np.ndarray, reader: np.ndarray
) -> np.ndarray:
    """(2, q, m), sums over rows with ``shares`` (n, q), under each treatment of the pair."""
    lifetimes = outcomes_under(contrast, x, contrast.pair).T
    each = (
        chances(contrast.fit, x, *own, reader) for own in zip(contrast.pair, lifetimes, strict=True)
    )
    return contrast.sample.shards.sum(np.stack([shares.T @ own for own in each]))


def chance_covariance(
    contrast: Contrast, x: np.ndarray, shares: np.ndarray, reader: np.ndarray
) -> np.ndarray:
    """That of `mean_chances`, flattened, by the delta method.

    The areas have the model's posterior, and the shapes that of the regression of the hazard.
    """
    fit, model = contrast.fit, imputation_of(contrast.sample)
    lifetimes, on_areas, on_shapes = outcomes_under(contrast, x, contrast.pair).T, [], []
    size = shares.shape[1] * reader.shape[1]
    for code, own in zip(contrast.pair, lifetimes, strict=True):
        t = np.full(len(x), code)
        found = curves(fit, x, t, own)
        slopes, area = found.slopes(reader), found.slopes(model.intervals.widths[:, None])
        by_area = slopes.sum(1) / area.sum(1).clip(max=-1e-300)
        slopes -= area * by_area[:, None]
        columns = model.events.terms(x, _had(fit, t))
        by_column = columns[..., None] * np.einsum(
            "kd,nkm->ndm", model.events.shapes, slopes, optimize=True
        )
        gradient = np.einsum("nq,ncm->cqm", shares, np.hstack([slopes, by_column]), optimize=True)
        on_shapes.append(gradient.reshape(len(gradient), -1))
        on_areas.append((shares[..., None] * by_area[:, None]).reshape(len(x), size))
    areas = weighted_outcomes(contrast, x, np.hstack(on_areas), contrast.pair)[1]
    own_weights = np.r_[:size, 3 * size : 4 * size]
    gradient = contrast.sample.shards.sum(np.hstack(on_shapes))
    return areas[np.ix_(own_weights, own_weights)] + gradient.T @ model.events.covariance @ gradient


def _had(fit: Fit, t: np.ndarray) -> np.ndarray:
    return imputation_of(fit.sample).scaled(fit.sample.treatment.columns(t))
