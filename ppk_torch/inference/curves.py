"""The effect along one covariate, with a simultaneous band."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.stats import rankdata

from ppk_torch.data.wording import listing
from ppk_torch.errors import InputError
from ppk_torch.fitted.effects import weighted_effects
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.groups import as_numbers, is_continuous, level_groups
from ppk_torch.inference.subjects import Estimand, Subjects
from ppk_torch.runtime.shards import ALONE

BANDWIDTH = 0.04  # of the Gaussian window, as a share of the rows
BACKGROUND_ROWS = 500


def effect_curves(
    rows: Subjects, asked: Estimand, covariates: Sequence[Any], n_points: int = 20
) -> list[pd.DataFrame]:
    """For each covariate, the average effect of the rows near each of its values.

    All the curves share one pass over the rows.
    """
    windows = [_windows(rows.column(name, "covariate"), n_points) for name in covariates]
    weights = np.hstack([window for _, window in windows])
    if rows.is_training and rows.sample.sampling.weights is not None:
        weights *= rows.weights(None).clip(1e-12)[:, None]
        weights /= weights.sum(0)
    index = pd.RangeIndex(weights.shape[1])
    if rows.method(asked.method) == "posterior":
        found = Estimates(index, *weighted_effects(rows.contrast, rows.x, weights))
    else:
        observed = leave_one_out(rows.contrast)
        signal = observed.signal(asked.clip)
        influence = weights * (signal[:, None] - signal @ weights)
        found = Estimates(index, signal @ weights, *sandwich(influence, observed.sampling))
    curves, start = [], 0
    for values, _ in windows:
        curves.append(found.part(slice(start, start + len(values)), values).band(asked.alpha))
        start += len(values)
    return curves


def effect_curve(rows: Subjects, asked: Estimand, covariate: Any, n_points: int) -> pd.DataFrame:
    return effect_curves(rows, asked, [covariate], n_points)[0]


def partial_dependence(
    rows: Subjects, asked: Estimand, covariate: Any, n_points: int
) -> pd.DataFrame:
    """The average effect when every row is given each value in turn, the rest unchanged."""
    if asked.method not in ("auto", "posterior"):
        raise InputError(
            f"method is {asked.method!r}, but hold_others=True asks about rows that were not "
            "observed. Use method='posterior'."
        )
    name = rows.name(covariate)
    if name is None:
        raise InputError(
            "hold_others=True changes an input of the model, so covariate must name one of "
            f"{listing(rows.table.columns)}."
        )
    values, windows = _windows(rows.table[name], n_points)
    # A row that holds each value lends its encoded columns, whatever the column's type.
    own = np.array([source == name for source in rows.sample.encoder.sources])
    encoded = rows.x[windows.argmax(axis=0)]
    background = rows.x[rows.typical(BACKGROUND_ROWS)]
    x = np.where(own, encoded[:, None, :], background).reshape(-1, len(own))
    shares = block_diag(*[np.full((len(background), 1), 1 / len(background))] * len(values))
    return Estimates(values, *weighted_effects(rows.contrast, x, shares)).band(asked.alpha)


def _windows(column: pd.Series, n_points: int) -> tuple[pd.Index, np.ndarray]:
    """The q values to report, and (n, q) weights that peak at rows with each and sum to one."""
    if not isinstance(n_points, Integral) or n_points < 2:
        raise InputError(f"n_points is {n_points!r}, but a curve needs a whole number from 2.")
    if not is_continuous(column, ALONE):
        groups = level_groups(column, ALONE)
        sizes = groups.totals()
        shown = np.sort(np.argsort(-sizes, kind="stable")[:n_points])
        return groups.labels[shown], (groups.codes[:, None] == shown) / sizes[shown]
    numbers = as_numbers(column)
    seen = np.flatnonzero(~np.isnan(numbers))
    # Windows are even in quantiles, so each holds a like share of rows however skewed the column.
    level = (rankdata(numbers[seen]) - 0.5) / len(seen)
    positions = ((np.arange(n_points) + 0.5) / n_points * len(seen)).astype(int)
    centres = np.argsort(level, kind="stable")[positions]
    centres = centres[np.unique(level[centres], return_index=True)[1]]
    weights = np.zeros((len(column), len(centres)))
    weights[seen] = np.exp(-0.5 * ((level[:, None] - level[centres]) / BANDWIDTH) ** 2)
    return pd.Index(column.iloc[seen[centres]], name=column.name), weights / weights.sum(axis=0)
