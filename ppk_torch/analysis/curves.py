"""The effect along one covariate, with a simultaneous band."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.stats import rankdata

from ppk_torch.analysis.columns import as_numbers, is_continuous, level_groups
from ppk_torch.analysis.doubly_robust import CLIP, Evidence
from ppk_torch.analysis.estimates import Estimates, sandwich
from ppk_torch.analysis.subjects import Subjects
from ppk_torch.data.wording import listing
from ppk_torch.errors import InputError

BANDWIDTH = 0.04  # of the Gaussian window, as a share of the rows
BACKGROUND_ROWS = 500


def effect_curves(
    rows: Subjects,
    covariates: Sequence[Any],
    n_points: int = 20,
    method: str = "posterior",
    alpha: float = 0.05,
    clip: float = CLIP,
) -> list[pd.DataFrame]:
    """For each covariate, the average effect of the rows near each of its values.

    All the curves share one pass over the rows.
    """
    windows = [_windows(rows.column(name, "covariate"), n_points) for name in covariates]
    weights = np.hstack([window for _, window in windows])
    if rows.is_training and rows.state.sample.sampling.weights is not None:
        weights *= rows.weights(None).clip(1e-12)[:, None]
        weights /= weights.sum(0)
    index = pd.RangeIndex(weights.shape[1])
    if rows.method(method) == "posterior":
        found = Estimates(index, *rows.state.weighted_effects(rows.x, weights))
    else:
        evidence = Evidence.leave_one_out(rows.state)
        scores = evidence.scores("all", clip).signal
        influence = weights * (scores[:, None] - scores @ weights)
        found = Estimates(index, scores @ weights, *sandwich(influence, evidence.sampling))
    curves, start = [], 0
    for values, _ in windows:
        curves.append(found.part(slice(start, start + len(values)), values).band(alpha))
        start += len(values)
    return curves


def partial_dependence(
    rows: Subjects,
    covariate: Any,
    n_points: int = 20,
    method: str = "posterior",
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The average effect when every row is given each value in turn, the rest unchanged."""
    if method not in ("auto", "posterior"):
        raise InputError(
            f"method is {method!r}, but hold_others=True asks about rows that were not observed. "
            "Use method='posterior'."
        )
    name = rows.name(covariate)
    if name is None:
        raise InputError(
            "hold_others=True changes an input of the model, so covariate must name one of "
            f"{listing(rows.table.columns)}."
        )
    values, windows = _windows(rows.table[name], n_points)
    # A row that holds each value lends its encoded columns, whatever the column's type.
    own = np.array([source == name for source in rows.state.sample.encoder.sources])
    encoded = rows.x[windows.argmax(axis=0)]
    background = rows.x[rows.typical(BACKGROUND_ROWS)]
    x = np.where(own, encoded[:, None, :], background).reshape(-1, len(own))
    shares = block_diag(*[np.full((len(background), 1), 1 / len(background))] * len(values))
    return Estimates(values, *rows.state.weighted_effects(x, shares)).band(alpha)


def _windows(column: pd.Series, n_points: int) -> tuple[pd.Index, np.ndarray]:
    """The q values to report, and (n, q) weights that peak at rows with each and sum to one."""
    if not isinstance(n_points, Integral) or n_points < 2:
        raise InputError(f"n_points is {n_points!r}, but a curve needs a whole number from 2.")
    if not is_continuous(column):
        groups = level_groups(column)
        sizes = groups.totals()
        shown = np.sort(np.argsort(-sizes, kind="stable")[:n_points])
        return groups.labels[shown], (groups.codes[:, None] == shown) / sizes[shown]
    numbers = as_numbers(column)
    seen = np.flatnonzero(~np.isnan(numbers))
    # Windows are even in rank, so each holds a like share of rows however skewed the column.
    rank = (rankdata(numbers[seen]) - 0.5) / len(seen)
    positions = ((np.arange(n_points) + 0.5) / n_points * len(seen)).astype(int)
    centres = np.argsort(rank, kind="stable")[positions]
    centres = centres[np.unique(rank[centres], return_index=True)[1]]
    weights = np.zeros((len(column), len(centres)))
    weights[seen] = np.exp(-0.5 * ((rank[:, None] - rank[centres]) / BANDWIDTH) ** 2)
    return pd.Index(column.iloc[seen[centres]], name=column.name), weights / weights.sum(axis=0)
