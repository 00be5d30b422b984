"""Columns in the user's units, turned into groups or into the terms of a regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import Shards

MISSING = "(missing)"
MAX_LEVELS = 12
MAX_GROUPS = 1000
MAX_INDICATORS = 30


@dataclass(frozen=True)
class Groups:
    """`codes` (n,) gives each row's position in `labels`."""

    codes: np.ndarray
    labels: pd.Index
    shards: Shards

    def totals(self, values: np.ndarray | None = None) -> np.ndarray:
        return self.shards.bincount(self.codes, values, len(self.labels))

    def smaller_arm(self, side: np.ndarray, used: np.ndarray | bool = True) -> np.ndarray:
        """For each group, how many ``used`` rows the smaller of its two sides has."""
        return np.minimum(*(self.totals(used & (side == arm)) for arm in (0, 1)))

    def columns(self, values: np.ndarray) -> sparse.csr_array:
        """(n, q), each row's value in the column of its group."""
        places = np.arange(len(values)), self.codes
        return sparse.csr_array((values, places), (len(values), len(self.labels)))

    def shares(self, weights: np.ndarray) -> sparse.csr_array:
        """(n, q), each row's share of its group's weight. A group without weight has none."""
        return self.columns(weights / self.totals(weights).clip(1e-300)[self.codes])


def weight_below(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the weight of the rows with a lower value, and of those with no higher one."""
    level = np.unique(values, return_inverse=True)[1]
    running = np.r_[0, np.bincount(level, weights).cumsum()]
    return running[level], running[level + 1]


def ranges_by(values: pd.Series, codes: np.ndarray, shards: Shards) -> pd.DataFrame:
    """The "min" and the "max" of the values with each code, over all the shards."""
    own = values.groupby(codes).agg(["min", "max"])
    return shards.joined(own).groupby(level=0).agg({"min": "min", "max": "max"})


def is_quantity(column: pd.Series) -> bool:
    """Whether the values are amounts or times, as opposed to labels."""
    if types.is_bool_dtype(column):
        return False
    return types.is_numeric_dtype(column) or types.is_datetime64_any_dtype(column)


def is_continuous(column: pd.Series, shards: Shards) -> bool:
    """Whether the column is a quantity with too many values to treat each as a group."""
    values = _distinct(column, shards, MAX_LEVELS + 1)
    return is_quantity(values) and values.nunique() > MAX_LEVELS


def _distinct(column: pd.Series, shards: Shards, most: int | None = None) -> pd.Series:
    """The values that every shard has, some perhaps twice."""
    return column if shards.alone else shards.joined(column.dropna().drop_duplicates().iloc[:most])


def as_numbers(column: pd.Series) -> np.ndarray:
    """A quantity as floats, with NaN where it is missing and dates in years."""
    if types.is_datetime64_any_dtype(column):
        days = (column - pd.Timestamp("1970-01-01", tz=column.dt.tz)) / pd.Timedelta(days=1)
        return 1970 + days.to_numpy(dtype=float, na_value=np.nan) / 365.25
    values = column.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def level_groups(column: pd.Series, shards: Shards) -> Groups:
    """A group for each value, in order, then one for the rows without a value."""
    known = _distinct(column, shards)
    try:
        codes, values = pd.factorize(known, sort=True)
    except TypeError:
        column = column.astype("string")
        codes, values = pd.factorize(known.astype("string"), sort=True)
    if not shards.alone:
        codes = pd.Index(list(values), dtype=object).get_indexer(column.astype(object))
    return _with_missing(codes, list(values), column.name, shards)


def quartile_groups(column: pd.Series, shards: Shards, counted: np.ndarray | bool = True) -> Groups:
    """Up to four groups with about as many ``counted`` rows, each labelled by their range."""
    values = as_numbers(column)
    seen = ~np.isnan(values) & counted
    quartiles = [shards.quantile(values[seen], level, "lower") for level in (0.25, 0.5, 0.75)]
    edges = np.unique(quartiles)
    # A value that fills the top quartiles has nothing above it, so it is cut from below.
    if edges[-1] == shards.ends(values[seen])[1]:
        edges[-1] = shards.ends(values[seen & (values < edges[-1])])[1]
    codes = np.where(np.isnan(values), -1, np.unique(edges).searchsorted(values))
    ranges = ranges_by(column[seen], codes[seen], shards).to_numpy()
    for digits in range(3, 18):
        ends = [[_short(value, digits) for value in pair] for pair in ranges]
        labels = [low if low == high else f"{low} to {high}" for low, high in ends]
        if len(set(labels)) == len(labels):
            break
    return _with_missing(codes, labels, column.name, shards)


def quartile_or_level_groups(column: pd.Series, shards: Shards) -> Groups:
    return (quartile_groups if is_continuous(column, shards) else level_groups)(column, shards)


def make_groups(column: pd.Series, shards: Shards, counted: np.ndarray | None = None) -> Groups:
    if is_continuous(column if counted is None else column[counted], shards):
        return quartile_groups(column, shards, True if counted is None else counted)
    if not shards.alone:  # before a list of ids could be sent round
        _check_count(column.nunique())
    groups = level_groups(column, shards)
    _check_count(len(groups.labels))
    return groups


def cross(parts: list[Groups]) -> Groups:
    """A group for each combination that occurs."""
    if len(parts) == 1:
        return parts[0]
    stacked, shards = np.column_stack([part.codes for part in parts]), parts[0].shards
    own, codes = np.unique(stacked, axis=0, return_inverse=True)
    _check_count(len(own))
    every = np.vstack([own, shards.joined(own)])
    combinations, place = np.unique(every, axis=0, return_inverse=True)
    _check_count(len(combinations))
    levels = [part.labels[used] for part, used in zip(parts, combinations.T, strict=True)]
    return Groups(place.ravel()[codes.ravel()], pd.MultiIndex.from_arrays(levels), shards)


def regression_terms(table: pd.DataFrame, shards: Shards) -> pd.DataFrame:
    """Quantities in their own units, and an indicator for each level but the most common."""
    terms: dict[str, np.ndarray] = {}
    for name, column in table.items():
        if is_quantity(_distinct(column, shards, 1)):
            values = as_numbers(column)
            missing = np.isnan(values)
            if not shards.all(missing):
                terms[str(name)] = np.where(missing, shards.mean(values[~missing]), values)
            if shards.any(missing):
                terms[f"{name}: {MISSING}"] = missing
            continue
        groups = level_groups(column, shards)
        reference, *others = np.argsort(-groups.totals(), kind="stable")
        for code in sorted(others[:MAX_INDICATORS]):
            label = f"{name}: {groups.labels[code]} vs {groups.labels[reference]}"
            terms[label] = groups.codes == code
        if rare := others[MAX_INDICATORS:]:
            label = f"{name}: (rare levels) vs {groups.labels[reference]}"
            terms[label] = np.isin(groups.codes, rare)
    return pd.DataFrame(terms, index=pd.RangeIndex(len(table)), dtype=float)


def _with_missing(codes: np.ndarray, labels: list[Any], name: Any, shards: Shards) -> Groups:
    if shards.any(codes < 0):
        codes, labels = np.where(codes < 0, len(labels), codes), [*labels, MISSING]
    return Groups(codes, pd.Index(labels, name=name, tupleize_cols=False), shards)


def _check_count(n_groups: int) -> None:
    if n_groups > MAX_GROUPS:
        raise InputError(
            f"by makes {n_groups:,} groups, but at most {MAX_GROUPS:,} are allowed. "
            "Merge the small ones, or use effect(X) for single rows."
        )


def _short(value: Any, digits: int) -> str:
    if isinstance(value, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(value).date() if digits == 3 else pd.Timestamp(value))
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"
