"""Columns in the user's units, turned into groups or into the terms of a regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ppk_torch.errors import InputError

MISSING = "(missing)"
MAX_LEVELS = 12
MAX_GROUPS = 1000
MAX_INDICATORS = 30


@dataclass(frozen=True)
class Groups:
    """`codes` (n,) gives each row's position in `labels`."""

    codes: np.ndarray
    labels: pd.Index

    def totals(self, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.codes, values, minlength=len(self.labels))

    def indicators(self) -> np.ndarray:
        return self.codes[:, None] == np.arange(len(self.labels))


def places(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the weight of the rows with a lower value, and of those with no higher one."""
    level = np.unique(values, return_inverse=True)[1]
    running = np.r_[0, np.bincount(level, weights).cumsum()]
    return running[level], running[level + 1]


def is_quantity(column: pd.Series) -> bool:
    """Whether the values are amounts or times, as opposed to labels."""
    if types.is_bool_dtype(column):
        return False
    return types.is_numeric_dtype(column) or types.is_datetime64_any_dtype(column)


def is_continuous(column: pd.Series) -> bool:
    """Whether the column is a quantity with too many values to treat each as a group."""
    return is_quantity(column) and column.nunique() > MAX_LEVELS


def as_numbers(column: pd.Series) -> np.ndarray:
    """A quantity as floats, with NaN where it is missing and dates in years."""
    if types.is_datetime64_any_dtype(column):
        days = (column - pd.Timestamp("1970-01-01", tz=column.dt.tz)) / pd.Timedelta(days=1)
        return 1970 + days.to_numpy(dtype=float, na_value=np.nan) / 365.25
    values = column.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def level_groups(column: pd.Series) -> Groups:
    """A group for each value, in order, then one for the rows without a value."""
    try:
        codes, values = pd.factorize(column, sort=True)
    except TypeError:
        codes, values = pd.factorize(column.astype("string"), sort=True)
    return _with_missing(codes, list(values), column.name)


def quartile_groups(column: pd.Series) -> Groups:
    """Up to four groups of about equal size, each labelled by the range that it holds."""
    values = as_numbers(column)
    seen = ~np.isnan(values)
    edges = np.unique(np.quantile(values[seen], [0.25, 0.5, 0.75], method="lower"))
    # A value that fills the top quartiles has nothing above it, so it is cut from below.
    if edges[-1] == values[seen].max():
        edges[-1] = values[values < edges[-1]].max()
    codes = np.full(len(values), -1)
    codes[seen] = np.unique(np.searchsorted(edges, values[seen]), return_inverse=True)[1]
    ranges = column[seen].groupby(codes[seen]).agg(["min", "max"]).to_numpy()
    for digits in range(3, 18):
        ends = [[_short(value, digits) for value in pair] for pair in ranges]
        labels = [low if low == high else f"{low} to {high}" for low, high in ends]
        if len(set(labels)) == len(labels):
            break
    return _with_missing(codes, labels, column.name)


def make_groups(column: pd.Series) -> Groups:
    groups = quartile_groups(column) if is_continuous(column) else level_groups(column)
    _check_count(len(groups.labels))
    return groups


def cross(parts: list[Groups]) -> Groups:
    """A group for each combination that occurs."""
    if len(parts) == 1:
        return parts[0]
    stacked = np.column_stack([part.codes for part in parts])
    combinations, codes = np.unique(stacked, axis=0, return_inverse=True)
    _check_count(len(combinations))
    levels = [part.labels[used] for part, used in zip(parts, combinations.T, strict=True)]
    return Groups(codes.reshape(-1), pd.MultiIndex.from_arrays(levels))


def regression_terms(table: pd.DataFrame) -> pd.DataFrame:
    """Quantities in their own units, and an indicator for each level but the most common."""
    terms: dict[str, np.ndarray] = {}
    for name, column in table.items():
        if is_quantity(column):
            values = as_numbers(column)
            missing = np.isnan(values)
            if not missing.all():
                terms[str(name)] = np.where(missing, np.nanmean(values), values)
            if missing.any():
                terms[f"{name}: {MISSING}"] = missing
            continue
        groups = level_groups(column)
        reference, *others = np.argsort(-groups.totals(), kind="stable")
        for code in sorted(others[:MAX_INDICATORS]):
            label = f"{name}: {groups.labels[code]} vs {groups.labels[reference]}"
            terms[label] = groups.codes == code
        if rare := others[MAX_INDICATORS:]:
            label = f"{name}: (rare levels) vs {groups.labels[reference]}"
            terms[label] = np.isin(groups.codes, rare)
    return pd.DataFrame(terms, index=pd.RangeIndex(len(table)), dtype=float)


def _with_missing(codes: np.ndarray, labels: list[Any], name: Any) -> Groups:
    if (codes < 0).any():
        codes, labels = np.where(codes < 0, len(labels), codes), [*labels, MISSING]
    return Groups(codes, pd.Index(labels, name=name, tupleize_cols=False))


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
