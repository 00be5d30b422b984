"""How the averages run along a covariate or the dose, and which covariates move them most."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.stats import rankdata

from ppk_torch.data.wording import listing
from ppk_torch.errors import InputError
from ppk_torch.fitted.effects import effect_means, weighted_effects
from ppk_torch.fitted.fit import require_rows
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.fitted.outcomes import outcomes_under, weighted_outcomes
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.events import unseen_events
from ppk_torch.inference.groups import as_numbers, is_continuous, level_groups
from ppk_torch.inference.shared_errors import shared_covariance, summed_effects
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import warn_if_extrapolated
from ppk_torch.inference.unseen import method_for
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.other_rows import padded

BANDWIDTH = 0.04  # of the Gaussian window, as a share of the rows
BACKGROUND_ROWS = 500
_USUAL_POINTS, _USUAL_RANGE, _MOST_DOSES = 25, (0.05, 0.95), 1000
# The posterior variance of a mean over rows hardly depends on which rows those are.
_VARIANCE_CELLS, _CHUNK_CELLS = 250_000, 5_000_000
PREDICTIONS = 12_000
FEWEST_ROWS, MOST_ROWS = 100, 1000


def effect_curves(
    rows: Subjects, asked: Request, covariates: Sequence[Any], n_points: int = 20
) -> list[pd.DataFrame]:
    """For each covariate, the average effect of the rows near each of its values.

    All the curves share one pass over the rows.
    """
    columns = [rows.column(name, "covariate") for name in covariates]
    windows = [_windows(rows, column, n_points) for column in columns]
    weights = np.hstack([window for _, window in windows])
    if rows.is_training and rows.sample.sampling.weights is not None:
        weights *= rows.weights(None).clip(1e-12)[:, None]
        weights /= weights.sum(0)
    index = pd.RangeIndex(weights.shape[1])
    if method_for(rows, asked.method, columns) == "posterior":
        found = Estimates(index, *summed_effects(rows, weights))
    else:
        observed = leave_one_out(rows.contrast)
        signal = observed.signal(asked.clip)
        influence = weights * (signal[:, None] - signal @ weights)
        found = Estimates(index, signal @ weights, *sandwich(influence, observed.sampling))
        slopes = observed.slopes("all", asked.clip)[0]
        found = found.widened(unseen_events(observed, weights * slopes[:, None]))
    curves, start = [], 0
    for values, _ in windows:
        curves.append(found.part(slice(start, start + len(values)), values).band(asked.alpha))
        start += len(values)
    return curves


def effect_curve(rows: Subjects, asked: Request, covariate: Any, n_points: int) -> pd.DataFrame:
    return effect_curves(rows, asked, [covariate], n_points)[0]


def partial_dependence(
    rows: Subjects, asked: Request, covariate: Any, n_points: int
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
    values, windows = _windows(rows, rows.table[name], n_points)
    # A row that holds each value lends its encoded columns, whatever the column's type.
    encoder = rows.sample.encoder
    own = np.array([source == name for source in encoder.partition_names])
    encoded = rows.x[windows.argmax(axis=0)]
    background = rows.x[rows.typical(BACKGROUND_ROWS)]
    x = np.where(own, encoded[:, None, :], background).reshape(-1, len(own))
    x = encoder.redated(x, [name], len(values))
    shares = block_diag(*[np.full((len(background), 1), 1 / len(background))] * len(values))
    found = Estimates(values, *weighted_effects(rows.contrast, x, shares))
    everybody = np.full((len(rows), 1), 1 / len(rows))
    return found.widened(shared_covariance(rows, everybody)).band(asked.alpha)


def _windows(rows: Subjects, column: pd.Series, n_points: int) -> tuple[pd.Index, np.ndarray]:
    """`_windows_over` the rows that have weight."""
    counted = rows.weights(None) > 0
    values, weights = _windows_over(column[counted], n_points)
    return values, weights if counted.all() else padded(weights, counted, 0)


def _windows_over(column: pd.Series, n_points: int) -> tuple[pd.Index, np.ndarray]:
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


def dose_response(rows: Subjects, doses: Any = None) -> Estimates:
    """The posterior of the mean over these rows. Training rows add their sampling error."""
    contrast, sample, shards = rows.contrast, rows.sample, rows.shards
    sample.treatment.require("dose_response")
    rows.require_every_covariate("A dose response")
    if doses is None:
        require_rows(contrast.fit, "dose_response without doses")
        low, high = (shards.quantile(sample.t, level) for level in _USUAL_RANGE)
        doses = np.unique(np.linspace(low, high, _USUAL_POINTS))
    if not 1 <= np.size(doses) <= _MOST_DOSES:
        raise InputError(f"doses has {np.size(doses):,} values. Give from 1 to {_MOST_DOSES:,}.")
    doses = sample.treatment.encode(doses, np.size(doses))
    warn_if_extrapolated(contrast.fit, rows.x, doses)
    weights = rows.weights(None)
    shares = (weights / shards.sum(weights.sum()))[:, None]
    parts = np.array_split(rows.x, 1 + max(shards.gather(len(rows))) * len(doses) // _CHUNK_CELLS)
    outcomes = np.concatenate([outcomes_under(contrast, part, doses) for part in parts])
    mean, x, own = shards.sum((shares * outcomes).sum(0)), rows.x, shares
    if shards.count(x) * len(doses) > _VARIANCE_CELLS:
        some = rows.subsample()
        contrast, x = some.contrast, some.x[some.typical(_VARIANCE_CELLS // len(doses))]
        own = np.full((len(x), 1), 1 / len(x))
    covariance = weighted_outcomes(contrast, x, own, doses)[1]
    index = pd.Index(doses, name=sample.treatment.name)
    if not rows.is_training:
        return Estimates(index, mean, covariance + shared_covariance(rows, shares))
    influence = shares * (outcomes - mean)
    return Estimates(index, mean, *sandwich(influence, sample.sampling)).widened(covariance)


def covariate_importance(rows: Subjects) -> pd.DataFrame:
    """Shuffle each covariate, and measure how far the estimated effects move.

    Half the mean squared change is Jansen's estimate of the total variance due to a covariate,
    interactions included. The encoded columns of one covariate move together.
    """
    sources, names = rows.sample.encoder.sources, rows.covariates
    n_rows = int(np.clip(PREDICTIONS // (len(names) + 1), FEWEST_ROWS, MOST_ROWS))
    x = rows.x[rows.described(n_rows)]
    donors = x[np.random.default_rng(0).permutation(len(x))]
    shuffled = [np.where([source == name for source in sources], donors, x) for name in names]
    stacked = np.vstack([x, *shuffled])
    effects = effect_means(rows.contrast.fit, rows.contrast.pair, stacked).reshape(-1, len(x))
    variance = ((effects[1:] - effects[0]) ** 2).mean(axis=1) / 2
    table = pd.DataFrame(
        {"share": variance / (variance.sum() or 1), "spread": np.sqrt(variance)},
        index=pd.Index(names, name="covariate"),
    )
    return table.sort_values("share", ascending=False, kind="stable")
