"""Whether the rows support a comparison, or its effects are extrapolated."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ppk_torch.data.encoder import CLUSTER
from ppk_torch.data.ordering import spread
from ppk_torch.errors import OverlapWarning
from ppk_torch.fitted.contrast import Contrast, Contrasts, training_chances, training_sides
from ppk_torch.fitted.fit import Fit
from ppk_torch.fitted.loss import loss_problem
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.warning import warn
from ppk_torch.study.lookalikes import area_under_curve
from ppk_torch.treatments.influence import CLIP


def inverse_propensity_weights(contrast: Contrast, target: str = "all") -> np.ndarray:
    """The weights that make each side resemble the ``target``, and 0 in an arm not compared."""
    (after, either), side = training_chances(contrast), training_sides(contrast)
    floor = CLIP if target in ("all", "control") else 1e-12
    ceiling = 1 - (CLIP if target in ("all", "treated") else 1e-12)
    score = np.clip(after, floor, ceiling)
    tilt = {
        "all": 1 / np.maximum(either, CLIP),
        "treated": score,
        "control": 1 - score,
        "overlap": score * (1 - score),
    }[target]
    return contrast.sample.weights * (side >= 0) * tilt / np.where(side == 1, score, 1 - score)


@remembered
def overlap_problem(contrast: Contrast) -> str | None:
    """What is wrong with the overlap, in words, or None."""
    sample, counted = contrast.sample, contrast.sample.weights > 0
    chance = training_chances(contrast).after[counted]
    if problem := sample.treatment.poor_overlap(chance, contrast.pair, sample.shards):
        return problem + _culprit(contrast)
    return extrapolation(
        contrast.fit, sample.x if counted.all() else sample.x[counted], contrast.pair
    )


def arms_fall_short(contrast: Contrast) -> bool:
    """Whether overlap is so poor that one side, even weighted, stands for too few of the rows.

    The doubly robust correction cannot reach the other rows, so its variance leaves out how
    uncertain their effects are. With separated arms it would be close to zero. Nor can it reach
    kinds of row that have lost every outcome.
    """
    if loss_problem(contrast.sample):
        return True
    if overlap_problem(contrast) is None:
        return False
    sample, weights = contrast.sample, inverse_propensity_weights(contrast)
    totals = sample.shards.bincount(training_sides(contrast) == 1, weights, 2)
    return totals.min() < sample.treatment.least_reach * sample.n_rows


def extrapolation(fit: Fit, x: np.ndarray, asked: Iterable[Any]) -> str | None:
    """A warning of any coded treatments that many of the rows ``x`` could not have had."""
    return fit.input_map.assignment.extrapolation(
        partial(fit.input_map.warp, x), asked, fit.sample.shards
    )


def warn_about_overlap(contrasts: Contrasts) -> None:
    """Warn of the first contrast whose overlap is poor."""
    _warn(contrasts[0].fit, next(filter(None, map(overlap_problem, contrasts)), None))


def warn_if_extrapolated(fit: Fit, x: np.ndarray, asked: Iterable[Any]) -> None:
    _warn(fit, extrapolation(fit, x, asked))


def _warn(fit: Fit, problem: str | None) -> None:
    if problem:
        warn(f"{problem} {fit.sample.treatment.nouns.overlap_remedy}", OverlapWarning)


def _culprit(contrast: Contrast) -> str:
    """A sentence on the covariate that best tells the arms apart, if one clearly does."""
    some = spread(contrast.sample.x, 20_000, contrast.sample.t, shards=contrast.sample.shards)
    x, side = some(contrast.sample.x), some(training_sides(contrast))
    x, treated = x[side >= 0], side[side >= 0] == 1
    if treated.all() or not treated.any():
        return ""
    gap = np.abs(area_under_curve(x, treated) - 0.5)
    best = int(gap.argmax())
    chance = np.sqrt((1 / treated.sum() + 1 / (~treated).sum()) / 12)
    name = contrast.sample.encoder.sources[best]
    where = "by cluster" if name == CLUSTER else f"in {name!r}"
    return f" The arms differ most {where}." if gap[best] > 4 * chance else ""
