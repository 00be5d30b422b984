"""Learn from the training rows how to encode each covariate, or why to leave it out."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppk_torch.data import calendar, dates, wording
from ppk_torch.data.checks import misspelt_labels
from ppk_torch.data.covariates import (
    Category,
    Quantity,
    Unused,
    magnitudes,
    readable,
    without_placeholders,
)
from ppk_torch.data.limits import MAX_LEVELS
from ppk_torch.data.parsing import Conventions, Parsed
from ppk_torch.data.sharing import label_groups, parse_alike
from ppk_torch.data.text import Labels, Values
from ppk_torch.runtime.grouping import Grouping
from ppk_torch.runtime.shards import ALONE, Shards

# Up to this many levels are all kept, however rare. Beyond it, a level needs _MIN_ROWS rows.
FEW_LEVELS = 12
_MIN_ROWS = 5
_ID_NAME = re.compile(r"(?i:(^|[\W_])id$|^id[\W_]|^(index|row|rownames|unnamed: 0)$)|[a-z]I[dD]$")
_ID_REASON = "it identifies rows"


@dataclass(frozen=True)
class LearnedColumn:
    """A covariate's encoding, with its training values and what the user should be told."""

    covariate: Quantity | Category | Unused
    content: Parsed | Labels
    values: Values
    notes: tuple[str, ...] = ()
    warn: bool = False


def learn(column: pd.Series, categorical: bool, shards: Shards) -> LearnedColumn:
    parsed = Parsed("category") if categorical else parse_alike(column, Conventions(), None, shards)
    if parsed.kind == "category":
        return _learn_category(column, parsed.remark, shards)
    return _learn_quantity(column, parsed, shards)


def with_calendar(learned: LearnedColumn, column: pd.Series, shards: Shards) -> LearnedColumn:
    """A date with the cycles that its rows can show. Any other column stays as it is."""
    date = learned.covariate
    if not (isinstance(date, Quantity) and date.kind == "date" and date.continuous):
        return learned
    days, zone = dates.to_days(learned.values), calendar.zone_of(column, shards)
    cycles = calendar.cycles_of(days[~np.isnan(days)], date.high - date.low, zone, shards)
    if not cycles:
        return learned
    return replace(learned, covariate=replace(date, cycles=cycles, zone=zone))


def _unused(
    name: str, reason: str, n_missing: int, content: Parsed | Labels, values: Values
) -> LearnedColumn:
    note = f"Column {name!r} was left out: {reason}."
    covariate = Unused(name, reason, n_missing)
    return LearnedColumn(covariate, content, values, (note,), warn=reason == _ID_REASON)


def _constant(
    column: pd.Series, content: Parsed | Labels, values: Values, shards: Shards
) -> LearnedColumn:
    """An unused column that remembers its one value, unless that is spelt in several ways."""
    learned = _unused(str(column.name), "it is constant", 0, content, values)
    first, *others = Labels(column, shards).labels
    assert isinstance(learned.covariate, Unused)
    return replace(learned, covariate=replace(learned.covariate, only=None if others else first))


def _learn_quantity(column: pd.Series, parsed: Parsed, shards: Shards) -> LearnedColumn:
    real, n_endless = parsed, 0
    if parsed.kind == "date":
        real, endless = without_placeholders(parsed)
        n_endless = int(shards.sum(endless.sum()))
    name, shown = str(column.name), readable(column, real)
    values = magnitudes(column, real)
    present = values[~np.isnan(values)]
    n_missing = int(shards.sum(len(values) - len(present))) - n_endless
    low, high = shards.ends(present)
    if low > high:
        reason = "none of its dates has an end" if n_endless else "it is empty"
        return _unused(name, reason, n_missing, parsed, shown)
    if high - low <= max(4 * np.spacing(max(-low, high)), 1e-150):  # rounding, not variation
        high = low
    if high == low and not n_missing + n_endless:
        return _constant(column, parsed, shown, shards)
    if _ID_NAME.search(name) and _are_serial_numbers(values, shards):
        return _unused(name, _ID_REASON, n_missing, parsed, shown)
    covariate = Quantity(
        name,
        parsed.kind,
        low,
        high,
        fill=shards.quantile(present, 0.5, "lower"),
        n_missing=n_missing,
        continuous=shards.any((present > low) & (present < high)),
        remark=parsed.remark,
        decimal=parsed.conventions.decimal,
        date_order=parsed.conventions.date_order,
        n_endless=n_endless,
    )
    notes = _missing_note(name, n_missing)
    if n_endless:
        notes += (
            f"Column {name!r} has a date such as 9999-12-31 in {wording.count(n_endless, 'row')}, "
            "which was read as no end. That is a covariate of its own, and in groups and rules "
            "those rows count as missing.",
        )
    if parsed.remark:
        notes += (f"Column {name!r} was read as {parsed.kind}s ({parsed.remark}).",)
    return LearnedColumn(covariate, parsed, shown, notes)


def _are_serial_numbers(values: np.ndarray, shards: Shards) -> bool:
    integral = shards.all(values == np.round(values))
    return integral and shards.count(Grouping.of(shards, values)) == shards.count(values)


def _identify_rows(n_labels: int, n_rows: int) -> bool:
    return n_labels > FEW_LEVELS and n_labels >= 0.95 * n_rows


def _learn_category(column: pd.Series, remark: str, shards: Shards) -> LearnedColumn:
    name, n_rows = str(column.name), shards.count(column)
    if not shards.alone:  # ids are counted where they lie, since a list would grow with the table
        groups, gaps = label_groups(column, shards)
        n_missing = int(shards.sum(gaps.sum()))
        if _identify_rows(shards.count(groups) - bool(n_missing), n_rows - n_missing):
            return _unused(name, _ID_REASON, n_missing, own := Labels(column, ALONE), own.values())
    found = Labels(column, shards)
    values, counts = found.values(), found.counts
    n_missing = n_rows - int(counts.sum())
    if not len(counts):
        return _unused(name, "it is empty", n_missing, found, values)
    if len(counts) == 1 and not n_missing:
        return _constant(column, found, values, shards)
    if _identify_rows(len(counts), counts.sum()):
        return _unused(name, _ID_REASON, n_missing, found, values)

    common = counts >= (_MIN_ROWS if len(counts) > FEW_LEVELS else 1)
    if common.sum() > MAX_LEVELS:
        common = counts > counts.sum() / MAX_LEVELS

    labels = np.array(found.labels, dtype=object)
    covariate = Category(
        name, tuple(labels[common]), tuple(labels[~common]), n_missing, remark, order=found.order
    )
    notes = _missing_note(name, n_missing)
    if covariate.pooled:
        how = "partly pooled" if len(covariate.pooled) > FEW_LEVELS else "pooled into one"
        notes += (
            f"Column {name!r} has {len(counts):,} levels; the {len(covariate.pooled):,} rarest "
            f"were {how}.",
        )
    if found.respelt:
        notes += (
            f"In column {name!r}, labels that differ only in letter case, width, quotes or a "
            f"closing stop were merged ({wording.listing(found.respelt)}).",
        )
    if misspelt := misspelt_labels(found, f"Column {name!r}"):
        notes += (misspelt,)
    return LearnedColumn(covariate, found, values, notes)


def _missing_note(name: str, n_missing: int) -> tuple[str, ...]:
    if not n_missing:
        return ()
    return (
        f"Column {name!r} is missing in {wording.count(n_missing, 'row')}. The rows were kept, "
        "with being missing as a covariate.",
    )
