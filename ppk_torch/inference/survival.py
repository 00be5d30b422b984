"""Survival curves by arm and group, and the posterior of the gain in outliving the horizon."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.isotonic import isotonic_regression

from ppk_torch.data.frames import as_series
from ppk_torch.data.ordering import spread
from ppk_torch.data.vectors import finite_numbers
from ppk_torch.errors import InputError
from ppk_torch.fitted import survival
from ppk_torch.fitted.contrast import Contrasts, arm_labels
from ppk_torch.fitted.fit import require_rows
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.groups import Groups
from ppk_torch.inference.subjects import Subjects
from ppk_torch.inference.support import arms_fall_short
from ppk_torch.inference.thin_arms import unsupported_arms
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.censoring import imputation_of, require_times
from ppk_torch.treatments.influence import CLIP

_MOST_TIMES, MOST_GROUPS = 200, 50
# The posterior variance of a mean over rows hardly depends on which rows those are.
_VARIANCE_ROWS = 500
_ENDS = ["estimate", "lower", "upper", "band_lower", "band_upper"]


def survival_curves(
    contrasts: Contrasts, X: Any, times: Any, by: Any, alpha: float
) -> pd.DataFrame:
    sample = contrasts[0].sample
    require_times(sample, "survival_curve")
    intervals = imputation_of(sample).intervals
    index = pd.Index(
        intervals.edges if times is None else _read_times(times, intervals.horizon), name="time"
    )
    reader = intervals.reader(index.to_numpy())
    tables: dict[Any, dict[Any, pd.DataFrame]] = {}
    for contrast, label in zip(contrasts, arm_labels(contrasts)[1:], strict=True):
        rows = Subjects.read(contrast, X)
        rows.require_every_covariate("A survival curve")
        groups = _few(rows.groups(by, "all"))
        found = (_doubly_robust if rows.is_training else _modelled)(rows, groups, reader)
        for group, both in zip(groups.labels, found, strict=True):
            for side, arm in enumerate((contrast.control, label)):
                own = both.part(slice(side * len(index), (1 + side) * len(index)), index)
                tables.setdefault(group, {}).setdefault(arm, _possible(own.band(alpha)))
    by_group = {group: pd.concat(own, names=["arm"]) for group, own in tables.items()}
    return by_group["all"] if by is None else pd.concat(by_group, names=groups.labels.names)


def posterior_gains(rows: Subjects, groups: Groups, weights: np.ndarray) -> Estimates:
    """Each group's mean gain in the chance of outliving the horizon."""
    require_rows(rows.contrast.fit, "scale='survival'")
    rows.require_every_covariate("scale='survival'")
    mean, covariance = _moments(
        rows, _few(groups), weights, survival.horizon_reader(rows.contrast.fit)
    )
    gains = np.kron([-1, 1], np.eye(len(groups.labels)))
    found = Estimates(groups.labels, gains @ mean, gains @ covariance @ gains.T)
    return found.blanked(groups.totals(weights) == 0)


def _doubly_robust(rows: Subjects, groups: Groups, reader: np.ndarray) -> list[Estimates]:
    """For each group, the control's curve and then the treated one."""
    observed, weights = leave_one_out(rows.contrast), rows.weights(None)
    arms = [(weights > 0) & observed.has_outcome & (observed.side == side) for side in (0, 1)]
    unknown = unsupported_arms(rows, groups, arms, True, "pass the rows as X")
    seen, before, after, own = survival.held_out_chances(rows.contrast, reader)
    on_effect, on_control = observed.slopes("all", CLIP)
    residual = np.nan_to_num(seen - own, copy=False)
    is_clipped = rows.shards.any((weights > 0) & observed.equation("all", CLIP).clipped)
    is_within = rows.needs_own_levels(is_subgroup=len(groups.labels) > 1, is_clipped=is_clipped)
    for curves, slope in ((before, on_control), (after, on_control + on_effect)):
        if is_within:
            curves += _within(residual, slope, groups, weights)
        else:
            curves += slope[:, None] * residual
    signals, found = np.hstack([before, after]), []
    del seen, before, after, own, residual
    for code, total in enumerate(groups.totals(weights)):
        shares = weights * (groups.codes == code) / (total or np.nan)
        mean = rows.shards.sum(shares @ signals)
        errors = sandwich(shares[:, None] * (signals - mean), observed.sampling)
        both = Estimates(pd.RangeIndex(len(mean)), mean, *errors)
        if total and arms_fall_short(rows.contrast):
            both = both.widened(_modelled_group(rows, groups, code, weights, reader).covariance)
        found.append(both.blanked(unknown[:, code].repeat(reader.shape[1])))
    return found


def _within(
    residual: np.ndarray, slope: np.ndarray, groups: Groups, weights: np.ndarray
) -> np.ndarray:
    """(n, m), an arm's corrections, about each group's level, with weights that sum to its size."""
    counts = weights * slope
    reach = groups.totals(counts).clip(1e-300)
    levels = groups.shards.sum(groups.columns(counts).T @ residual) / reach[:, None]
    scaled = slope * (groups.totals(weights) / reach)[groups.codes]
    return levels[groups.codes] + scaled[:, None] * (residual - levels[groups.codes])


def _modelled(rows: Subjects, groups: Groups, reader: np.ndarray) -> list[Estimates]:
    weights = rows.weights(None)
    return [
        _modelled_group(rows, groups, code, weights, reader) for code in range(len(groups.labels))
    ]


def _modelled_group(
    rows: Subjects, groups: Groups, code: int, weights: np.ndarray, reader: np.ndarray
) -> Estimates:
    one = Groups(0 * groups.codes, groups.labels[[code]], groups.shards)
    mean, covariance = _moments(rows, one, weights * (groups.codes == code), reader)
    return Estimates(pd.RangeIndex(len(mean)), mean, covariance)


def _moments(
    rows: Subjects, groups: Groups, weights: np.ndarray, reader: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By side, group and time."""
    used = np.flatnonzero(weights > 0)
    shares = groups.shares(weights)[used]
    mean = survival.mean_chances(rows.contrast, rows.x[used], shares, reader).ravel()
    some = np.zeros(len(weights), dtype=bool)
    for code in range(len(groups.labels)):
        own = used[groups.codes[used] == code]
        some[own[spread(rows.x[own], _VARIANCE_ROWS, shards=rows.shards).own]] = True
    shares = groups.shares(weights * some)[np.flatnonzero(some)].toarray()
    return mean, survival.chance_covariance(rows.contrast, rows.x[some], shares, reader)


def _possible(table: pd.DataFrame) -> pd.DataFrame:
    """The nearest curves that never rise and are chances. None is then further from the truth."""
    if table[_ENDS].isna().any(axis=None):
        return table
    ends = {name: isotonic_regression(table[name], increasing=False).clip(0, 1) for name in _ENDS}
    return table.assign(**ends)


def _few(groups: Groups) -> Groups:
    if len(groups.labels) > MOST_GROUPS:
        raise InputError(
            f"by makes {len(groups.labels):,} groups, but chances of survival are worked out for "
            f"at most {MOST_GROUPS} at a time. Merge some, or ask about each part of X in turn."
        )
    return groups


def _read_times(times: Any, horizon: float) -> np.ndarray:
    listed = times if pd.api.types.is_list_like(times) else [times]
    found = np.unique(finite_numbers(as_series(listed, "times", len(listed)), "times", ALONE))
    if not (1 <= len(found) <= _MOST_TIMES and found[0] >= 0 and found[-1] <= horizon):
        raise InputError(
            f"times must be from 1 to {_MOST_TIMES} numbers between 0 and the horizon, "
            f"{horizon:,.10g}. For later times, fit with a later horizon."
        )
    return found
