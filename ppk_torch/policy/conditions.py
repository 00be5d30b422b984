"""Conditions on one column in the user's units, and those that a search for a rule may try."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import dates
from ppk_torch.inference.groups import is_quantity, level_groups
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.profile import amounts

BINS = 64
_EVERY_SUBSET = 7


@dataclass(frozen=True)
class Condition:
    """A test that a column is `below` a number, or is one of some `levels`. Dates count in days.

    `missing` is whether a row without a value meets it, and `gaps` whether there were such rows.
    """

    column: str
    below: float | None = None
    levels: tuple[Any, ...] = ()
    missing: bool = False
    gaps: bool = False
    is_date: bool = False

    def holds(self, table: pd.DataFrame) -> np.ndarray:
        column = table[self.column]
        if self.below is None:
            return np.where(column.isna(), self.missing, column.isin(self.levels))
        values = amounts(column)
        return np.where(np.isnan(values), self.missing, values < self.below)

    def text(self, holds: bool) -> str:
        """The condition in words, or its opposite."""
        if self.below is None and not self.levels:
            return f"{self.column} is {'' if holds else 'not '}missing"
        if self.below is None:
            names = [*map(_label, self.levels), *["missing"] * self.missing]
            if len(names) == 1:
                return f"{self.column} is {'' if holds else 'not '}{names[0]}"
            return f"{self.column} is {'one' if holds else 'none'} of ({', '.join(names)})"
        limit = _moment(self.below) if self.is_date else _label(self.below)
        text = f"{self.column} {'<' if holds else '>='} {limit}"
        return f"({text} or missing)" if self.gaps and self.missing == holds else text


@dataclass(frozen=True)
class Candidates:
    """One column's rows in B bins, `codes` (n,), and the bins that meet C conditions, (C, B)."""

    codes: np.ndarray
    members: np.ndarray
    conditions: list[Condition]

    @classmethod
    def of(
        cls, column: pd.Series, is_label: bool, gains: np.ndarray, mass: np.ndarray
    ) -> "Candidates":
        """A column's candidates. ``gains`` (J, n) per ``mass`` (n,) put many levels in order."""
        if is_label or not is_quantity(column) or _is_flag(column):
            codes, members, conditions = _by_level(column, gains, mass)
        else:
            codes, members, conditions = _by_amount(column)
        return cls(codes.astype(np.uint8), members.astype(float), conditions)


def roundest(above: float, most: float, is_date: bool = False) -> float:
    """The number with fewest digits in (above, most], or the start of a year, month, day, ..."""
    if is_date:
        end = dates.from_days(np.array([most]))
        for unit in ("Y", "M", "D", "h", "m", "s"):
            start = dates.to_days(end.astype(f"datetime64[{unit}]").astype(end.dtype)).item()
            if above < start <= most:
                return start
        return most
    if above < 0 <= most:
        return 0.0
    first = -int(np.floor(np.log10(max(abs(above), abs(most)))))
    for decimals, size in itertools.product(range(first - 1, first + 17), (1, 2)):
        # Halves come before the other numbers with one digit more.
        step = 10.0**-decimals / size
        nearest = round((above + most) / 2 / step)
        for multiple in (nearest, nearest + 1):
            if above < (found := round(multiple * step, decimals + size - 1)) <= most:
                return found
    return most


def _is_flag(column: pd.Series) -> bool:
    values = amounts(column)
    return column.dtype.kind != "M" and bool(
        ((values == 0) | (values == 1) | np.isnan(values)).all()
    )


def _by_amount(column: pd.Series) -> tuple[np.ndarray, np.ndarray, list[Condition]]:
    values = amounts(column)
    absent = np.isnan(values)
    seen = np.sort(values[~absent])
    limits = np.unique(seen)
    if len(limits) > BINS:
        # Finer towards the ends, where a rule under a small budget cuts.
        places = (1 - np.cos(np.pi * np.arange(1, BINS) / BINS)) / 2 * len(seen)
        limits = np.unique(np.r_[seen[0], seen[places.astype(int)], seen[seen > seen[0]][0]])
    limits, gaps = limits[1:], bool(absent.any())
    codes = np.where(absent, len(limits) + 1, limits.searchsorted(values, side="right"))
    name, is_date, bins = str(column.name), column.dtype.kind == "M", np.arange(len(limits) + 2)
    conditions = [Condition(name, missing=True, gaps=True)] * gaps
    members = [bins == bins[-1]] * gaps
    for place, limit in enumerate(limits.tolist()):
        for missing in (False, True)[: 1 + gaps]:
            conditions.append(Condition(name, limit, (), missing, gaps, is_date))
            members.append((bins <= place) | (missing & (bins == bins[-1])))
    # A few numbers may be codes, whose order means nothing. Ties go to the limits, listed first.
    size = len(limits) + 1
    for count in range(1, size // 2 + 1) if size <= _EVERY_SUBSET and not is_date else ():
        for subset in itertools.combinations(range(size), count):
            if subset[-1] >= count and subset[0] < size - count:
                levels = tuple(np.r_[seen[0], limits][list(subset)].tolist())
                conditions.append(Condition(name, None, levels, False, gaps))
                members.append(np.isin(bins, subset))
    return codes, np.reshape(members, (-1, len(bins))), conditions


def _by_level(
    column: pd.Series, gains: np.ndarray, mass: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[Condition]]:
    """The bins are the commonest levels, then any others together. Those are never listed."""
    groups, gaps = level_groups(column, ALONE), bool(column.isna().any())
    kept = np.sort(np.argsort(-groups.totals(), kind="stable")[:BINS])
    places = np.full(len(groups.labels), len(kept))
    places[kept] = np.arange(len(kept))
    codes, size = places[groups.codes], places.max() + 1
    if size == 2:
        subsets: list[tuple[int, ...]] = [(1,)]
    elif size <= _EVERY_SUBSET:
        counts = range(1, size // 2 + 1)
        subsets = [own for k in counts for own in itertools.combinations(range(size)[::-1], k)]
    else:
        subsets = [(level,) for level in range(len(kept))]
        for own in gains:
            means = np.bincount(codes, own) / np.bincount(codes, mass).clip(1)
            order = np.argsort(means, kind="stable").tolist()
            for k in range(2, size - 1):
                sides = (side for side in (order[:k], order[k:]) if len(kept) not in side)
                subsets.append(tuple(min(sides, key=len)))
    of_missing, conditions = len(groups.labels) - 1 if gaps else -1, []
    for subset in subsets:
        chosen = kept[sorted(subset)]
        levels = tuple(groups.labels[chosen[chosen != of_missing]])
        conditions.append(Condition(str(column.name), None, levels, of_missing in chosen, gaps))
    members = [np.isin(np.arange(size), subset) for subset in subsets]
    return codes, np.reshape(members, (-1, size)), conditions


def _label(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    # A year is not written with a comma.
    return format(float(value), "," if abs(value) >= 1e4 else "").removesuffix(".0")


def _moment(days: float) -> str:
    return str(pd.Timestamp(dates.from_days(np.array([days]))[0])).removesuffix(" 00:00:00")
