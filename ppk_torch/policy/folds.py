"""Whose outcomes choose a rule, and whose judge it.

The rule that is returned is chosen on all the rows, which therefore cannot judge it. So the same
procedure runs on each half of them, and each half judges the other's rule.
"""

from typing import NamedTuple

import numpy as np

from ppk_torch.data.ordering import shuffled_rows
from ppk_torch.data.sampling import turns_by_treatment
from ppk_torch.diagnostics.validation import MOST_ROWS, half_fit, other_half_fit
from ppk_torch.fitted.contrast import Contrasts
from ppk_torch.fitted.effects import effect_means
from ppk_torch.fitted.fit import Fit
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.study.levels import as_queried

# A refit sees at most MOST_ROWS. Beyond this, half of the rows' own signals say more than it does.
MANY_ROWS = 100_000


class Choosers(NamedTuple):
    """The `effects` (J, m) of J treatments at some training `rows` (m,)."""

    rows: np.ndarray
    effects: np.ndarray


class Fold(NamedTuple):
    """``judges`` (n,) is true at the rows whose outcomes the ``choosers`` know nothing of."""

    choosers: Choosers
    judges: np.ndarray


def all_rows(contrasts: Contrasts, clip: float, is_cross_fitted: bool) -> Choosers:
    """What all the outcomes say of the effects, in the way of the `folds` if those are to judge."""
    sample = contrasts[0].sample
    if is_cross_fitted and sample.n_rows > MANY_ROWS:
        return _signals(contrasts, sample.weights > 0, clip)
    return _predicted(contrasts, contrasts[0].fit, as_queried(sample))


def folds(contrasts: Contrasts, clip: float) -> list[Fold]:
    """Two folds, of which one judges each row. Clusters are kept whole."""
    fit, sample = contrasts[0].fit, contrasts[0].sample
    units = sample.sampling.units(shuffled_rows(sample.x, sample.t, sample.y))
    first = turns_by_treatment(units, sample.t) % 2 == 1  # so both halves have each arm
    if sample.n_rows > MANY_ROWS:
        counted = sample.weights > 0
        return [Fold(_signals(contrasts, counted & ~own, clip), own) for own in (first, ~first)]
    halves = half_fit(fit), other_half_fit(fit)
    in_first, in_second = (np.isin(units, units[half.learning]) for half in halves)
    first = (first | in_second) & ~in_first
    return [
        Fold(_predicted(contrasts, half.fit, half.x), judges)
        for half, judges in zip(halves, (first, ~first), strict=True)
    ]


def _predicted(contrasts: Contrasts, by: Fit, x: np.ndarray) -> Choosers:
    """Covariates reveal no outcome, so the judges' rows may be among these."""
    sample = contrasts[0].sample
    order = shuffled_rows(sample.x, sample.t, sample.y)
    rows = order[sample.weights[order] > 0][:MOST_ROWS]
    return Choosers(rows, np.array([effect_means(by, own.pair, x[rows]) for own in contrasts]))


def _signals(contrasts: Contrasts, rows: np.ndarray, clip: float) -> Choosers:
    signals = [leave_one_out(own).signal(clip)[rows] for own in contrasts]
    return Choosers(np.flatnonzero(rows), np.array(signals))
