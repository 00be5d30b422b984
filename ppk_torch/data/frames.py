"""Any table or vector that a caller passes, as a pandas object with named columns."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.limits import MAX_DESIGN_COLUMNS
from ppk_torch.data.text import key
from ppk_torch.errors import InputError


def _unwrap(data: Any) -> Any:
    """Leave other libraries' containers behind, without importing those libraries."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if hasattr(data, "detach"):  # torch
        data = data.detach().cpu()
        if "sparse" in str(data.layout):
            data = _densified(data.shape, data.to_dense)
        return (data.double() if data.is_floating_point() else data).numpy()
    if hasattr(data, "collect_schema") and hasattr(data, "collect"):  # a lazy polars frame
        data = data.collect()
    if hasattr(data, "to_pandas"):  # polars, Arrow
        return data.to_pandas()
    if hasattr(data, "toarray"):  # scipy.sparse
        return _densified(data.shape, data.toarray)
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(data)
    if hasattr(data, "__array__") and not isinstance(data, np.ma.MaskedArray):
        data = np.asarray(data)
        return data.astype(data.dtype.newbyteorder("="), copy=False)
    return data


def _densified(shape: tuple[int, ...], densify: Callable[[], Any]) -> Any:
    """A sparse matrix as a dense one, unless that would be too wide or too large."""
    n_rows, n_columns = shape[0], math.prod(shape[1:])
    if n_columns > MAX_DESIGN_COLUMNS:
        raise InputError(
            f"The sparse matrix has {n_columns:,} columns, and the limit is "
            f"{MAX_DESIGN_COLUMNS:,}. Choose fewer, or reduce them with scikit-learn's "
            "TruncatedSVD."
        )
    # Imported here because it loads torch, which reading a file does not need.
    from ppk_torch.runtime.memory import CPU, require_memory

    work = f"Making a sparse matrix of {n_rows:,} rows and {n_columns:,} columns dense"
    require_memory(8 * n_rows * n_columns, CPU, work, "Pass fewer columns or rows.")
    return densify()


def as_frame(X: Any) -> tuple[pd.DataFrame, bool]:
    """The table with unique text names, and whether those names are the caller's own."""
    data = _unwrap(X)
    if data is None or isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise InputError(f"X must be a table of covariates, but is a {type(X).__name__}.")
    try:
        frame = pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"X must be a table with a row for each unit and a column for each covariate: {error}"
        ) from error
    positions = list(range(frame.shape[1]))
    named = isinstance(data, Mapping) or list(frame.columns) != positions
    names = [_name(column) for column in frame.columns] if named else [f"x{j}" for j in positions]
    frame = frame.copy(deep=False)
    frame.columns = pd.Index(names, dtype=object)
    return _without_copies(frame), named


def blank_frame(outcomes: Any) -> pd.DataFrame:
    """A table without columns, with a row for each of the ``outcomes``, and any index of theirs."""
    data = _unwrap(outcomes)
    if not pd.api.types.is_list_like(data):
        raise InputError(f"y must be a value for each row, but is a {type(outcomes).__name__}.")
    return pd.DataFrame(index=as_frame(data)[0].index)


def _name(column: Any) -> str:
    return " ".join(map(str, column)).strip() if isinstance(column, tuple) else str(column)


def _without_copies(frame: pd.DataFrame) -> pd.DataFrame:
    repeated = frame.columns.duplicated()
    if not repeated.any():
        return frame
    first = frame.loc[:, ~repeated]
    for j in np.flatnonzero(repeated):
        if not frame.iloc[:, j].equals(first[frame.columns[j]]):
            raise InputError(
                f"Two columns are named {frame.columns[j]!r} but hold different values. "
                "Rename one of them."
            )
    return first


def as_series(values: Any, role: str, n_rows: int) -> pd.Series:
    """A vector of ``n_rows`` values, under its own name if it has one, else under its role."""
    data = _unwrap(values)
    if data is None:
        raise InputError(f"No {role} was given. Pass one value for each row of X.")
    if isinstance(data, str | bytes):
        raise InputError(
            f"The {role} is the text {data!r}, but must be a value for each row. Pass the column "
            f"itself, as in table[{data!r}]."
        )
    try:
        frame = pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"The {role} must be one value for each row of X: {error}") from error
    if frame.shape[1] > 1:
        raise InputError(f"The {role} has shape {frame.shape}, but must be a single column.")
    if len(frame) != n_rows or (n_rows and frame.shape[1] == 0):
        raise InputError(
            f"X has {wording.count(n_rows, 'row')}, but the {role} has {len(frame):,}. "
            "Pass one value for each row."
        )
    column = frame.iloc[:, 0] if frame.shape[1] else pd.Series([], dtype=float)
    return column.rename(column.name if isinstance(column.name, str) and column.name else role)


def shared_index(n_rows: int, **arguments: Any) -> pd.Index:
    """The index that all pandas arguments have. Rows are paired by position, so they must agree."""
    indexes = [
        (name, value.index)
        for name, value in arguments.items()
        if isinstance(value, pd.DataFrame | pd.Series)
    ]
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise InputError(
                f"The indexes of {indexes[0][0]} and {name} differ "
                f"({wording.listing(indexes[0][1], 3)} against {wording.listing(index, 3)}), so "
                "their rows may not belong together. Align them with .loc, or pass "
                f"{name}.to_numpy() to pair rows by position."
            )
    return indexes[0][1] if indexes else pd.RangeIndex(n_rows)


def reordered(index: pd.Index, other: pd.Index | None) -> bool:
    """Whether two indexes have the same labels in different orders."""
    if other is None or len(index) != len(other) or index.equals(other):
        return False
    return index.nlevels == other.nlevels and bool(index.isin(other).all())


def loose_key(name: str) -> str:
    """A column's name in any letter case, with spaces or underscores between its words."""
    return key(name.replace("_", " "))


def find_column(name: str, columns: Iterable[str]) -> str | None:
    """The column of that name, or else the only one that differs in case or spacing alone."""
    names = list(columns)
    if name in names:
        return name
    for fold in (key, loose_key):
        alike = [other for other in names if fold(other) == fold(name)]
        if len(alike) == 1:
            return alike[0]
    return None


def require_column(name: str, columns: Iterable[str]) -> str:
    names = list(columns)
    found = find_column(name, names)
    if found is None:
        raise InputError(wording.no_such_column(name, names))
    return found
