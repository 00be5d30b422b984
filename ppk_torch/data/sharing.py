"""What the processes show one another, to read their shards of a table alike."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.parsing import Conventions, Kind, Parsed, parse
from ppk_torch.data.text import Labels, stem
from ppk_torch.errors import InputError
from ppk_torch.runtime.grouping import Grouping
from ppk_torch.runtime.shards import ALONE, Picked, Shards

_MOST_VALUES, _ROWS_OF_EACH = 2000, 10
# Rows are checked in runs, since copies and the rows of a cluster tend to stand together.
_CHECKED_ROWS, _RUN, _EXTREMES = 50_000, 50, 11


def same_columns(frame: pd.DataFrame, named: bool, shards: Shards) -> tuple[pd.DataFrame, bool]:
    """The frame with the columns of the first shard that has rows. An empty one need have none."""
    if shards.alone:
        return frame, named
    heads = shards.gather((frame.iloc[:0], named, len(frame)))
    rank = next((rank for rank, head in enumerate(heads) if head[2]), 0)
    first, named, _ = heads[rank]
    if len(frame) and (odd := sorted(set(first.columns) ^ set(frame.columns))):
        raise InputError(
            f"The shards of rank {rank} and rank {shards.rank} differ in the columns "
            f"{wording.listing(odd)}. Give every rank the same columns."
        )
    return frame[first.columns] if len(frame) else first.copy(), named


def examples(column: pd.Series, shards: Shards) -> pd.Series:
    """A few rows of each of the column's values, or of values from all over its range."""
    if shards.alone:
        return column
    try:
        codes = pd.factorize(column, sort=True)[0]
    except TypeError:  # cells of several types
        codes = pd.factorize(column.map(str, na_action="ignore"), sort=True)[0]
    shown = np.r_[-1, np.linspace(0, codes.max(initial=0), _MOST_VALUES).round()]
    rows = np.flatnonzero(np.isin(codes, shown))
    rows = rows[pd.Series(rows).groupby(codes[rows]).cumcount().to_numpy() < _ROWS_OF_EACH]
    return shards.joined(column.iloc[rows].set_axis(row_names(column.index[rows], shards)))


def row_names(index: pd.Index, shards: Shards) -> pd.Index:
    """Labels that tell one rank's rows from another's."""
    return pd.Index([f"{label} of rank {shards.rank}" for label in index], dtype=object)


def parse_alike(
    column: pd.Series, conventions: Conventions, expect: Kind | None, shards: Shards
) -> Parsed:
    """Read a column, with its kind and conventions settled on examples from every shard."""
    if shards.alone or shards.all(column.dtype.kind in "fiub"):
        return parse(column, conventions, expect)
    if expect is None and shards.any(isinstance(column.dtype, pd.CategoricalDtype)):
        return Parsed("category")
    found = parse(examples(column, shards), conventions, expect)
    if found.kind == "category":
        return found
    settled = Conventions(
        found.conventions.decimal or conventions.decimal,
        found.conventions.date_order or conventions.date_order,
    )
    return replace(found, values=parse(column, settled, found.kind).values)


def label_groups(
    column: pd.Series, shards: Shards, matching: Callable[[Any], str] = stem
) -> tuple[Grouping, np.ndarray]:
    """Rows by a hash of their label, which no process need list, and which rows have none."""
    found = Labels(column, ALONE, matching)
    marks = pd.util.hash_array(np.array([*found.keys, ""], dtype=object), categorize=False)
    return Grouping.of(shards, marks[found.codes]), found.codes < 0


def checked_rows(columns: list[np.ndarray], shards: Shards) -> Picked:
    """The rows that are searched for slips: an even subsample, and these columns' extremes."""
    start, total = shards.span(len(columns[0]))
    runs = (start + np.arange(len(columns[0]))) // _RUN
    chosen = runs % (1 + total // _CHECKED_ROWS) == 0
    for column in columns if len(chosen) else ():
        most = min(_EXTREMES, len(column)) - 1
        for values in (column, -column):
            chosen[np.argpartition(values, most)[: most + 1]] = True
    return Picked(shards, np.flatnonzero(chosen), slice(None))
