"""How one covariate becomes columns of the design matrix, before they are standardised."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ppk_torch.data import calendar, dates, wording
from ppk_torch.data.parsing import Conventions, Kind, Parsed, parse
from ppk_torch.data.text import Labels, Values, key, labels_at, match, stem
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import ALONE


@dataclass(frozen=True)
class Encoded:
    """One covariate of some rows: (n, width) ``block``, NaN where the average must stand in."""

    block: np.ndarray
    values: Values
    unseen: np.ndarray
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Quantity:
    """A number or a date: its value, and a flag if training rows lacked it.

    Dates count in days since 1970, and add their place in each of the calendar's ``cycles``, by the
    clock of the ``zone``. ``fill``, the median, stands in for a missing value. ``n_endless`` rows
    had a date that means "no end", which has a flag of its own and stands at the ``high`` end.
    """

    name: str
    kind: Kind
    low: float
    high: float
    fill: float
    n_missing: int
    continuous: bool
    remark: str = ""
    decimal: str | None = None
    date_order: str | None = None
    cycles: tuple[str, ...] = ()
    zone: str | None = None
    n_endless: int = 0

    @property
    def varies(self) -> bool:
        return self.high > self.low

    @property
    def columns(self) -> list[str]:
        names = [self.name] * self.varies + [f"{self.name}, {cycle}" for cycle in self.cycles]
        names += [f"{self.name} has no end"] * (self.n_endless > 0)
        return names + [f"{self.name} is missing"] * (self.n_missing > 0)

    def expand(self, values: np.ndarray) -> list[np.ndarray]:
        """The columns that follow from a value that is not missing."""
        places = calendar.places(values, self.cycles, self.zone) if self.cycles else []
        return [values] * self.varies + places

    def read(self, column: pd.Series) -> Parsed:
        return parse(column, Conventions(self.decimal, self.date_order), expect=self.kind)

    def encode(self, column: pd.Series, parsed: Parsed) -> Encoded:
        written = values = magnitudes(column, parsed)
        endless = np.zeros(len(column), dtype=bool)
        # An earlier model, whose range reaches them, took placeholders for dates like any other.
        if (
            self.kind == "date"
            and not dates.are_placeholders(np.array([self.low, self.high])).any()
        ):
            parsed, endless = without_placeholders(parsed)
            values = magnitudes(column, parsed)
        missing = np.isnan(values) & ~endless
        parts = self.expand(np.where(missing, self.fill, written))
        if self.varies:
            parts[0] = np.where(endless, self.high, parts[0])
        parts += [endless.astype(np.float64)] * (self.n_endless > 0)
        parts += [missing.astype(np.float64)] * (self.n_missing > 0)
        unseen = (missing & (self.n_missing == 0)) | (endless & (self.n_endless == 0))

        warnings = []
        if (unseen & missing).any():
            warnings.append(_never_missing(column, missing))
        if (unseen & endless).any():
            warnings.append(
                f"Column {self.name!r} has no end in {wording.rows(column.index, endless)}, unlike "
                "any training row. The latest date stands in, with wider intervals."
            )
        if self.zone not in (None, "UTC") and not calendar.zone_of(column, ALONE):
            warnings.append(
                f"Column {self.name!r} has no time zone, but in the training rows it had "
                f"{self.zone}. A date without an offset is read as UTC, so it may fall on another "
                f"hour or day there. If the dates are local, use dt.tz_localize({self.zone!r})."
            )
        # A long tail is expected to go on, so each side's margin grows with its reach.
        half = (self.high - self.low) / 2
        below, above = (max(half, 2 * abs(end - self.fill)) for end in (self.low, self.high))
        far = (values < self.low - below) | (values > self.high + above)
        if far.any():
            warnings.append(
                f"Column {self.name!r} is {wording.listing(self._shown(values[far][:4]), 3)} in "
                f"{wording.rows(column.index, far)}, far outside the training range "
                f"({self._range()}). Effects there are extrapolated."
            )
        return Encoded(np.column_stack(parts), readable(column, parsed), unseen, tuple(warnings))

    def decode(self, block: np.ndarray) -> np.ndarray:
        values = block[:, 0].copy() if self.varies else np.full(len(block), self.fill)
        if not self.continuous:
            values = np.where(values > (self.low + self.high) / 2, self.high, self.low)
        if n_flags := (self.n_missing > 0) + (self.n_endless > 0):
            values[(block[:, -n_flags:] > 0.5).any(axis=1)] = np.nan
        return dates.from_days(values) if self.kind == "date" else values

    def describe(self) -> str:
        extent = self._range() if self.continuous else self._range().replace(" to ", " or ")
        cycles = f"also by {wording.join(list(self.cycles))}" if self.cycles else ""
        clock = f" in {self.zone}" if self.zone else ""
        return "; ".join(
            filter(
                None, [extent + ", or no end" * (self.n_endless > 0), cycles + clock, self.remark]
            )
        )

    def _shown(self, values: np.ndarray) -> np.ndarray:
        return dates.from_days(values).astype("datetime64[D]") if self.kind == "date" else values

    def _range(self) -> str:
        ends = self._shown(np.array([self.low, self.high]))
        return " to ".join(str(end) if self.kind == "date" else f"{end:.7g}" for end in ends)


@dataclass(frozen=True)
class Category:
    """Labels: an indicator for each level, or a single one if there are two.

    The levels are ``labels``, then the ``pooled`` labels together, then "missing". Where many
    are pooled, ``summaries`` add columns by name, with a value for each label and then "missing".
    ``order`` lists all the labels as the user ordered them, for answers to do so too.
    """

    name: str
    labels: tuple[Any, ...]
    pooled: tuple[Any, ...]
    n_missing: int
    remark: str = ""
    summaries: dict[str, list[float]] = field(default_factory=dict)
    order: tuple[Any, ...] = ()

    @property
    def kind(self) -> Kind:
        return "category"

    @property
    def levels(self) -> list[str]:
        names = [f"{self.name}={label}" for label in self.labels]
        names += [f"{self.name} is rare"] * bool(self.pooled)
        return names + [f"{self.name} is missing"] * (self.n_missing > 0)

    @property
    def indicators(self) -> list[str]:
        return self.levels if len(self.levels) > 2 else self.levels[1:]

    @property
    def columns(self) -> list[str]:
        return self.indicators + [f"{self.name}, {summary}" for summary in self.summaries]

    def read(self, column: pd.Series) -> Labels:
        """The labels by their stems, but that an earlier model may know two with one stem."""
        known = set(map(key, (*self.labels, *self.pooled)))
        return Labels(column, ALONE, lambda own: key(own) if key(own) in known else stem(own))

    def _matches(self, found: Labels) -> list[int]:
        return match(found.keys, [key(label) for label in (*self.labels, *self.pooled)])

    def places(self, found: Labels) -> np.ndarray:
        """(n,): each row's place among the labels, the pooled ones and "missing", or −1."""
        of_missing = len(self.labels) + len(self.pooled) if self.n_missing else -1
        return np.array([*self._matches(found), of_missing], dtype=np.int64)[found.codes]

    def encode(self, column: pd.Series, found: Labels) -> Encoded:
        known = [*self.labels, *self.pooled]
        matches, place = self._matches(found), self.places(found)
        n_levels, unseen, missing = len(self.levels), place < 0, found.codes < 0
        level = np.where(missing, n_levels - 1, place.clip(max=len(self.labels)))
        indicators = level[:, None] == np.arange(n_levels <= 2, n_levels)
        summaries = (np.take(values, place) for values in self.summaries.values())
        block = np.column_stack([indicators.astype(np.float64), *summaries])
        block[unseen] = np.nan

        warnings = []
        if (unseen & missing).any():
            warnings.append(_never_missing(column, missing))
        if new := [label for label, i in zip(found.labels, matches, strict=True) if i < 0]:
            warnings.append(
                f"Column {self.name!r} has {wording.listing(new)} in "
                f"{wording.rows(column.index, unseen & ~missing)}, which the training rows did "
                "not have. Those rows are treated as an average level, with wider intervals."
            )
        spelt = [known[i] if i >= 0 else own for i, own in zip(matches, found.labels, strict=True)]
        values = labels_at(found.codes, spelt, self.order)
        return Encoded(block, values, unseen, tuple(warnings))

    def decode(self, block: np.ndarray) -> np.ndarray:
        flags, summaries = np.split(block, [len(self.indicators)], axis=1)
        level = flags.argmax(axis=1) if flags.shape[1] > 1 else (flags > 0.5).sum(1)
        labels = np.array([*self.labels, *self.pooled[:1], None], dtype=object)[level]
        if self.summaries:
            pooled = np.array(list(self.summaries.values())).T[len(self.labels) :]
            nearest = KDTree(pooled[: len(self.pooled)]).query(summaries)[1]
            rare = level == len(self.labels)
            labels[rare] = np.array(self.pooled, dtype=object)[nearest[rare]]
        return labels

    def describe(self) -> str:
        shown = [label for label in self.order if label in self.labels] or self.labels
        levels = f"{wording.count(len(shown), 'level')}: {wording.listing(shown)}"
        how = "partly pooled" if self.summaries else "pooled"
        pooled = f"{len(self.pooled):,} rare ones {how}" if self.pooled else ""
        return "; ".join(filter(None, [levels * bool(self.labels), pooled, self.remark]))


@dataclass(frozen=True)
class Unused:
    """A column that the model does not look at. If it was constant, that was its ``only`` value."""

    name: str
    reason: str
    n_missing: int
    only: str | bool | int | float | None = None

    def departure(self, column: pd.Series) -> str | None:
        """A warning about rows that have another value than every training row had."""
        found = Labels(column, ALONE)
        other = np.array([*match(found.keys, [key(self.only)]), 0])[found.codes] < 0
        other[other] = ~_same_quantity(column[other], self.only)
        if not other.any():
            return None
        return (
            f"Column {self.name!r} was {self.only!r} in every training row, but is not in "
            f"{wording.rows(column.index, other)}. The model cannot tell what that changes, and "
            "its intervals do not allow for it."
        )

    def describe(self) -> str:
        return self.reason


def magnitudes(column: pd.Series, parsed: Parsed) -> np.ndarray:
    """(n,) float64 with NaN for missing values, dates in days."""
    values = dates.to_days(parsed.values) if parsed.kind == "date" else parsed.values
    if (infinite := np.abs(values) > 1e150).any():  # beyond this a square overflows
        raise InputError(
            f"Column {column.name!r} is infinite, or nearly so, in "
            f"{wording.rows(column.index, infinite)}. Correct those values, or make them missing."
        )
    return values


def without_placeholders(parsed: Parsed) -> tuple[Parsed, np.ndarray]:
    """Dates with those that only fill a cell made missing, and (n,) which of them mean no end."""
    days = dates.to_days(parsed.values)
    found = dates.are_placeholders(days)
    values = np.where(found, np.datetime64("NaT", "us"), parsed.values)
    return replace(parsed, values=values), found & (days > 0)


def readable(column: pd.Series, parsed: Parsed) -> np.ndarray:
    """The parsed values, with booleans and whole numbers kept as such."""
    values = parsed.values
    if parsed.kind == "date" or column.dtype.kind == "f" or not (np.abs(values) < 2**53).all():
        return values
    if column.dtype.kind == "b":
        return values.astype(bool)
    return values.astype(np.int64) if (values == np.round(values)).all() else values


def _never_missing(column: pd.Series, missing: np.ndarray) -> str:
    return (
        f"Column {column.name!r} is missing in {wording.rows(column.index, missing)}, but never "
        "was in the training rows. A typical value stands in, with wider intervals."
    )


def _same_quantity(column: pd.Series, value: Any) -> np.ndarray:
    """Which cells spell the same number or date as ``value``."""
    with suppress(InputError):
        was = parse(pd.Series([value]), Conventions())
        if was.kind != "category" and len(column):
            return parse(column, was.conventions, was.kind).values == was.values[0]
    return np.zeros(len(column), dtype=bool)
