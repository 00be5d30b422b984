"""A long table of units and periods, checked, and turned into each unit's changes."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.learning import learn
from ppk_torch.data.sampling import Sampling, cluster_codes
from ppk_torch.data.vectors import refuse_gaps, subject
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import ALONE
from ppk_torch.treatments.protocol import Assigned, Label

_MOST_PERIODS, _FEWEST_UNITS = 500, 4
# A step this many times the shortest is nearer to two than to one. Months differ by far less.
_SKIPPING = 1.5


class Places(NamedTuple):
    """Where each of n rows stands. Periods count from 0."""

    unit: np.ndarray
    period: np.ndarray
    previous: np.ndarray  # the period of the unit's row before, or the row's own if it is unused
    start: np.ndarray  # the first period in which the unit is seen treated, or infinity
    slack: np.ndarray  # how many periods just before that it has no row for

    @classmethod
    def of(cls, further: np.ndarray | None) -> Self:
        assert further is not None
        return cls(*further.T)

    def elapsed(self, period: np.ndarray) -> np.ndarray:
        """The periods since the start, which is taken to be midway through any slack."""
        return (period - self.start + self.slack / 2).clip(0)


class Rollout(NamedTuple):
    """``rows`` have changes for outcomes, `Places` for further columns, and weight 0 if unused."""

    rows: Assigned
    periods: tuple[Label, ...]
    notes: list[str]


def read_rollout(rows: Assigned, unit: pd.Series, period: pd.Series, name: str) -> Rollout:
    """``name`` is that of the treatment, whose codes are 0 and 1."""
    codes, (time, labels) = cluster_codes(unit), _read_periods(period)
    periods = _plain(labels)
    refuse_gaps(unit, codes < 0, "unit")
    order = np.lexsort((time, codes))
    units, time, t = codes[order], time[order], rows.t[order]
    follows = np.r_[False, units[1:] == units[:-1]]

    def refuse(wrong: np.ndarray, problem: str, remedy: str) -> None:
        if wrong.any():
            row = order[wrong.argmax()]
            where = wording.rows(unit.index, np.isin(np.arange(len(order)), order[wrong]))
            raise InputError(
                f"{problem}, as for {unit.name} {wording.show(unit.iloc[row])} in "
                f"{period.name} {wording.show(period.iloc[row])} ({where}). {remedy}"
            )

    refuse(
        follows & (time == np.roll(time, 1)),
        "A unit and period are repeated",
        "Keep one row for each, or average them. Name larger groups of units with cluster=.",
    )
    refuse(
        follows & (t < np.roll(t, 1)),
        f"{subject(name, 'treatment')} switches off",
        "A unit must stay treated once it starts. Leave out its rows from there on, or code the "
        "treatment as having ever had it.",
    )
    clusters = units if rows.sampling.clusters is None else rows.sampling.clusters[order]
    refuse(
        follows & (clusters != np.roll(clusters, 1)),
        "A unit lies in two clusters",
        "Give all of a unit's rows the same cluster.",
    )
    start, slack = np.full(units.max() + 1, np.inf), np.zeros(units.max() + 1)
    starts = (t == 1) & ~(follows & (np.roll(t, 1) == 1))
    start[units[starts]] = time[starts]
    slack[units[starts & follows]] = (time - np.roll(time, 1) - 1)[starts & follows]

    weights, y = rows.sampling.row_weights(len(t))[order], rows.y[order]
    seen = (weights > 0) & ~np.isnan(y)
    n_untreated = np.bincount(units, seen & (t == 0))[units]
    has_controls = _spans_two_clusters(time, clusters, seen & (t == 0) & (n_untreated > 1))
    has_past = np.bincount(units, seen & has_controls & (t == 0))[units] > 0
    kept = np.flatnonzero(seen & has_controls & has_past)
    continues = units[kept[1:]] == units[kept[:-1]]
    used, before = kept[1:][continues], kept[:-1][continues]
    _require_comparison(units[used], t[used], name)
    previous, changes, counts = time.copy(), np.zeros(len(t)), np.zeros(len(t))
    previous[used], counts[used] = time[before], weights[used]
    now, then, change = time[used], time[before], y[used] - y[before]
    level = _period_levels(now, then, (counts * (t == 0))[used], change)
    changes[used] = (change - level[now] + level[then]) / (now - then)

    back = order.argsort()
    further = np.column_stack(Places(units, time, previous, start[units], slack[units]))[back]
    sampling = Sampling.of(counts[back], clusters[back], ALONE)
    left_out = {
        "have no outcome": (weights > 0) & np.isnan(y),
        "are of periods whose untreated units are fewer than two, or of one cluster": seen
        & ~has_controls,
        "are of units that are never seen untreated": seen & has_controls & ~has_past,
    }
    notes: list[str] = [
        wording.Remark(f"{own.sum():,} of the rows {reason}, and are left out.")
        for reason, own in left_out.items()
        if own.any()
    ]
    if n_vague := int(np.count_nonzero(slack)):
        notes.append(
            f"For {wording.count(n_vague, 'unit')} the row before the first treated one is absent, "
            "so the start is not known. They count in the average, but not by time since "
            "treatment. To date them, add those rows with an empty outcome."
        )
    if (steps := _steps(labels)).max() >= _SKIPPING * steps.min():
        earlier, later = periods[steps.argmax() :][:2]
        notes.append(
            f"{subject(period.name, 'period')} is unevenly spaced, as from {earlier} to {later}, "
            "but each step counts as one period in the time since treatment. If periods were "
            "skipped, add their rows with an empty outcome."
        )
    arranged = rows._replace(y=changes[back], sampling=sampling, further=further)
    return Rollout(arranged, periods, notes)


def first_rows(rows: Assigned, n_gaps: np.ndarray) -> np.ndarray:
    """(n,), for each row, the first of its unit's untreated rows with the fewest gaps."""
    places = Places.of(rows.further)
    order = np.lexsort((places.period, n_gaps, rows.t, places.unit))
    return order[places.unit[order].searchsorted(places.unit)]


def _spans_two_clusters(time: np.ndarray, clusters: np.ndarray, some: np.ndarray) -> np.ndarray:
    """(n,), true in periods where ``some`` rows are of two clusters. One alone shows no error."""
    counts = pd.Series(clusters[some]).groupby(time[some]).nunique()
    return np.isin(time, counts.index[counts > 1])


def _read_periods(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's period, from 0, and the periods' labels."""
    who, values = subject(column.name, "period"), column
    refuse_gaps(column, column.isna().to_numpy(), "period")
    is_ordered = isinstance(column.dtype, pd.PeriodDtype) or getattr(column.dtype, "ordered", False)
    if not (is_ordered or column.dtype.kind in "fiubM"):
        codes, distinct = pd.factorize(column)
        read = pd.Series(learn(pd.Series(distinct, name=column.name), False, ALONE).values)
        if read.dtype.kind not in "fM":
            read = pd.to_numeric(pd.Series(distinct), errors="coerce")
        if read.isna().any():
            read = pd.to_datetime(pd.Series(distinct), errors="coerce", format="ISO8601")
        if read.isna().any():
            raise InputError(
                f"{who} has values whose order is not plain, such as "
                f"{wording.listing(distinct[read.isna()][:3])}. Use numbers or dates."
            )
        values = read.iloc[codes]
    time, labels = pd.factorize(values, sort=True)
    if not 2 <= len(labels) <= _MOST_PERIODS:
        raise InputError(
            f"{who} has {wording.count(len(labels), 'value')}, but a panel needs from 2 to "
            f"{_MOST_PERIODS} periods. Check the column, or group it into longer periods."
        )
    return time, labels


def _plain(labels: pd.Index) -> tuple[Label, ...]:
    """The periods' labels as Python's numbers, or else as text."""
    if labels.dtype.kind not in "fiu":
        return tuple(labels.astype(str))
    return tuple(int(own) if own == int(own) else float(own) for own in labels)


def _steps(labels: pd.Index) -> np.ndarray:
    """The distance from each period to the next, in any one unit."""
    if isinstance(labels, pd.CategoricalIndex):
        return np.diff(labels.codes.astype(float))
    is_time = isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
    return np.diff(labels.astype("int64" if is_time else float).to_numpy())


def _period_levels(
    period: np.ndarray, previous: np.ndarray, weights: np.ndarray, changes: np.ndarray
) -> np.ndarray:
    """The level of each period whose differences best fit the ``changes``."""
    size = period.max() + 1
    links = np.bincount(period * size + previous, weights, size**2).reshape(size, size)
    links += links.T
    pull = np.bincount(period, weights * changes, size) - np.bincount(
        previous, weights * changes, size
    )
    return np.linalg.lstsq(np.diag(links.sum(0)) - links, pull)[0]


def _require_comparison(units: np.ndarray, t: np.ndarray, name: str) -> None:
    if not t.any():
        raise InputError(
            f"No unit is seen both before and after it starts {name!r}, in periods when two "
            "others, of different clusters, are untreated. The treatment must be 0 until a unit's "
            "start and 1 from then on, and some units must start later or never."
        )
    if len(np.unique(units)) < _FEWEST_UNITS or len(np.unique(units[t == 1])) < 2:
        raise InputError(
            f"A panel needs at least {_FEWEST_UNITS} units, of which 2 start the treatment, to "
            "judge how units vary. For one treated unit, use a synthetic control."
        )
