"""Tables to standardised design matrices, and back."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import calendar, dates, wording
from ppk_torch.data.covariates import Category, Quantity, Unused
from ppk_torch.data.frames import as_frame, find_column
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.runtime.warning import warn

# Every stationary kernel is zero long before this many standard deviations, and squares of it
# stay finite in float32.
_FARTHEST = 1e12
# The source of the design columns that describe a training row's cluster.
CLUSTER = "(cluster)"
# The source of the design column that holds a training row's period.
PERIOD = "(period)"
# The one design column of a study without covariates, which is 0 in every row.
BLANK = "(no covariates)"


@dataclass(frozen=True, eq=False)
class Design:
    """Encoded rows.

    Attributes:
        x: (n, p) float64, on the training rows' scale.
        unseen: (n,) the rows with a level, or a gap, that no training row had.
        table: the covariates as read, in the user's units.
        complete: whether every covariate was there.
    """

    x: np.ndarray
    unseen: np.ndarray
    table: pd.DataFrame
    complete: bool = True


@dataclass(frozen=True)
class Encoder:
    """What was learned about each input column, and each design column's centre and scale.

    ``named`` says whether the training table had names of its own to match by. Any design columns
    beyond the inputs' describe a training row's cluster or its period, as ``beyond`` says, and are
    0 in other rows.
    """

    inputs: tuple[Quantity | Category | Unused, ...]
    centre: tuple[float, ...]
    scale: tuple[float, ...]
    named: bool
    beyond: str = CLUSTER

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the input columns, those left out included."""
        return tuple(covariate.name for covariate in self.inputs)

    def given_names(self) -> np.ndarray:
        """scikit-learn's ``feature_names_in_``."""
        if not self.named:
            raise AttributeError("feature_names_in_ is not set, because X had no column names.")
        return np.array(self.covariates, dtype=object)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the design columns, such as "age" and "city=Köln"."""
        own = [name for covariate, _ in self.blocks() for name in covariate.columns] or [BLANK]
        count = self.n_cluster_columns
        if self.beyond == PERIOD:
            return *own, "the period"
        return *own, *(
            "the cluster's treatment" + f", arm {1 + j}" * (count > 1) for j in range(count)
        )

    @property
    def listing_order(self) -> list[int]:
        """The design columns as answers list them, with an ordered category's in its order."""
        places = list(range(len(self.centre)))
        for covariate, span in self.blocks():
            if isinstance(covariate, Category) and len(covariate.levels) > 2 and covariate.order:
                ranks = np.argsort([covariate.order.index(own) for own in covariate.labels])
                places[span.start : span.start + len(ranks)] = (span.start + ranks).tolist()
        return places

    @property
    def sources(self) -> tuple[str, ...]:
        """The covariate that each design column comes from."""
        own = [covariate.name for covariate, _ in self.blocks() for _ in covariate.columns]
        return *(own or [BLANK]), *[self.beyond] * self.n_cluster_columns

    @property
    def used(self) -> tuple[str, ...]:
        """The names of the input columns that were not left out."""
        return tuple(covariate.name for covariate, _ in self.blocks())

    @property
    def n_cluster_columns(self) -> int:
        width = sum(len(covariate.columns) for covariate, _ in self.blocks())
        return len(self.centre) - max(width, 1)

    def with_cluster_columns(self, scale: np.ndarray) -> "Encoder":
        centre = (0.0,) * len(scale)
        return replace(self, centre=self.centre + centre, scale=(*self.scale, *scale.tolist()))

    def with_period(self, centre: float, scale: float) -> "Encoder":
        return replace(
            self, centre=(*self.centre, centre), scale=(*self.scale, scale), beyond=PERIOD
        )

    @property
    def continuous(self) -> np.ndarray:
        """(p,) which design columns are numbers with more than two values."""
        flags = np.zeros(len(self.centre), dtype=bool)
        for covariate, span in self.blocks():
            flags[span.start] = isinstance(covariate, Quantity) and covariate.continuous
        return flags

    @property
    def summaries(self) -> np.ndarray:
        """(p,) which design columns sum up a category's levels."""
        flags = np.zeros(len(self.centre), dtype=bool)
        for covariate, span in self.blocks():
            if isinstance(covariate, Category):
                flags[span.stop - len(covariate.summaries) : span.stop] = True
        return flags

    @property
    def flags(self) -> np.ndarray:
        """(p,) which design columns are an input's, and have two values."""
        of_inputs = np.arange(len(self.centre)) < len(self.centre) - self.n_cluster_columns
        of_inputs &= bool(self.inputs)
        return of_inputs & ~(self.continuous | self.summaries | self.cyclic)

    @property
    def cyclic(self) -> np.ndarray:
        """(p,) which design columns are a date's place in a cycle of the calendar."""
        flags = np.zeros(len(self.centre), dtype=bool)
        for _, span in self._dates():
            flags[span.start + 1 : span.stop] = True
        return flags

    @property
    def partition_names(self) -> tuple[str, ...]:
        """Each design column as ``partition`` names it: by its covariate, unless it is a cycle."""
        return tuple(np.where(self.cyclic, self.names, self.sources).tolist())

    def redated(self, x: np.ndarray, moved: Collection[str], n_steps: int) -> np.ndarray:
        """(m, p) design rows in which the ``moved`` covariates step across their ranges.

        A date's cycles follow it where the steps are fine enough to show them, and otherwise stay.
        """
        x = x.copy()
        for date, span in self._dates():
            if date.name in moved:
                days = x[:, span.start] * self.scale[span.start] + self.centre[span.start]
                block = (np.column_stack(date.expand(days)) - self.centre[span]) / self.scale[span]
                follows = calendar.resolved(date.cycles, (date.high - date.low) / n_steps)
                x[:, span] = np.where([False, *follows], block, x[:, span])
        return x

    def _dates(self) -> Iterator[tuple[Quantity, slice]]:
        """Each date that has cycles, with the columns of its time and of those."""
        for covariate, span in self.blocks():
            if isinstance(covariate, Quantity) and covariate.cycles:
                yield covariate, slice(span.start, span.start + 1 + len(covariate.cycles))

    @property
    def constants(self) -> dict[str, Unused]:
        """The columns that had one value in every training row, by name."""
        return {c.name: c for c in self.inputs if isinstance(c, Unused) and c.only is not None}

    def blocks(self) -> Iterator[tuple[Quantity | Category, slice]]:
        """Each covariate in use, with its design columns."""
        start = 0
        for covariate in self.inputs:
            if not isinstance(covariate, Unused):
                stop = start + len(covariate.columns)
                yield covariate, slice(start, stop)
                start = stop

    def transform(self, X: Any, enough: tuple[str, ...] | None = None) -> Design:
        """Encode new rows: a DataFrame by its column names, an array by position.

        If some covariates are ``enough``, any other may be absent, and is then at its mean.
        """
        if not self.inputs:
            n_rows = len(as_frame(X)[0])
            blank = pd.DataFrame(index=pd.RangeIndex(n_rows))
            return Design(np.zeros((n_rows, len(self.centre))), np.zeros(n_rows, bool), blank)
        columns = self._match(X, enough)
        n_rows = len(next(iter(columns.values())))
        x = np.zeros((n_rows, len(self.centre)))
        unseen = np.zeros(n_rows, dtype=bool)
        table: dict[str, Any] = {name: np.full(n_rows, np.nan) for name in self.covariates}
        table |= {name: _as_array(columns[name]) for name in columns.keys() - set(self.used)}
        for covariate, span in self.blocks():
            if (column := columns.get(covariate.name)) is None:
                continue
            encoded = covariate.encode(column, covariate.read(column))  # type: ignore[arg-type]
            scaled = (encoded.block - self.centre[span]) / self.scale[span]
            x[:, span] = scaled
            if enough is None or covariate.name in enough:
                unseen |= encoded.unseen
            table[covariate.name] = encoded.values
            for message in encoded.warnings:
                warn(message, DataWarning)
        for name, constant in self.constants.items():
            if name in columns and (departure := constant.departure(columns[name])):
                warn(departure, DataWarning)
        np.nan_to_num(x, copy=False).clip(-_FARTHEST, _FARTHEST, out=x)
        return Design(x, unseen, pd.DataFrame(table), set(self.used) <= set(columns))

    def decode(self, x: np.ndarray) -> pd.DataFrame:
        """(m, p) design rows as a table of the covariates in use, each category a valid one."""
        raw = np.asarray(x, dtype=np.float64) * self.scale + self.centre
        return pd.DataFrame(
            {covariate.name: covariate.decode(raw[:, span]) for covariate, span in self.blocks()}
        )

    def describe(self) -> pd.DataFrame:
        """A row for each input column, with ``read_as``, ``missing`` and ``detail``."""
        return pd.DataFrame(
            {
                "read_as": ["left out" if isinstance(c, Unused) else c.kind for c in self.inputs],
                "missing": [covariate.n_missing for covariate in self.inputs],
                "detail": [covariate.describe() for covariate in self.inputs],
            },
            index=pd.Index(self.covariates, name="column"),
        )

    def _match(self, X: Any, enough: tuple[str, ...] | None) -> dict[str, pd.Series]:
        frame, named = as_frame(X)
        if frame.shape == (0, 0):
            frame, named = pd.DataFrame(columns=list(self.covariates)), True
        needed = enough or self.used
        if named:
            exact = set(frame.columns)
            spare = exact.difference(self.covariates)
            found = {n: n if n in exact else find_column(n, spare) for n in self.covariates}
            absent = [name for name in needed if found[name] is None]
            if not absent:
                return {
                    name: _named(frame[own], name) for name, own in found.items() if own is not None
                }
            if self.named:
                raise InputError(
                    f"The model needs {wording.count(len(absent), 'column')} that the data lack: "
                    f"{wording.listing(absent, 8)}. The data have "
                    f"{wording.listing(frame.columns, 8)}."
                )
        if enough and frame.shape[1] == len(enough):
            return _by_position(frame, enough)
        if frame.shape[1] != len(self.inputs):
            hint = " For a single row, pass X[[i]] or X.iloc[[i]]." if frame.shape[1] == 1 else ""
            raise InputError(
                f"X has {wording.count(frame.shape[1], 'column')}, but the model was fitted on "
                f"{len(self.inputs):,} ({wording.listing(self.covariates)}).{hint}"
            )
        return _by_position(frame, self.covariates)


def _by_position(frame: pd.DataFrame, names: tuple[str, ...]) -> dict[str, pd.Series]:
    return {name: _named(own, name) for name, (_, own) in zip(names, frame.items(), strict=True)}


def _named(column: pd.Series, name: str) -> pd.Series:
    """Renaming makes a copy, which on a single row costs more than its encoding."""
    return column if column.name == name else column.rename(name)


def _as_array(column: pd.Series) -> np.ndarray:
    """The cells, with dates in UTC, since pandas cannot give the end of 9999 by a local clock."""
    return dates.as_datetimes(column) if column.dtype.kind == "M" else column.to_numpy()
