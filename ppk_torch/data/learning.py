"""Learn from the training rows how to encode each covariate, or why to leave it out."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.covariates import Category, Quantity, Unused, magnitudes, readable
from ppk_torch.data.limits import MAX_LEVELS
from ppk_torch.data.parsing import Conventions, Parsed, parse
from ppk_torch.data.text import Labels

# Up to this many levels are all kept, however rare. Beyond it, a level needs _MIN_ROWS rows.
FEW_LEVELS = 12
_MIN_ROWS = 5
_ID_NAME = re.compile(r"(?i:(^|[\W_])id$|^id[\W_]|^(index|row|rownames|unnamed: 0)$)|[a-z]I[dD]$")
_ID_REASON = "it identifies rows"


@dataclass(frozen=True)
class Learned:
    """A covariate's encoding, with its training values and what the user should be told."""

    covariate: Quantity | Category | Unused
    content: Parsed | Labels
    values: np.ndarray
    notes: tuple[str, ...] = ()
    warn: bool = False


def learn(column: pd.Series, categorical: bool) -> Learned:
    parsed = Parsed("category") if categorical else parse(column, Conventions())
    if parsed.kind == "category":
        return _learn_category(column, parsed.remark)
    return _learn_quantity(column, parsed)


def _unused(
    name: str, reason: str, content: Parsed | Labels, values: np.ndarray, warn: bool = False
) -> Learned:
    covariate = Unused(name, reason, int(pd.isna(values).sum()))
    return Learned(covariate, content, values, (f"Column {name!r} was left out: {reason}.",), warn)


def _learn_quantity(column: pd.Series, parsed: Parsed) -> Learned:
    name, shown = str(column.name), readable(column, parsed)
    values = magnitudes(column, parsed)
    present = values[~np.isnan(values)]
    n_missing = len(values) - len(present)
    if not len(present):
        return _unused(name, "it is empty", parsed, shown)
    low, high = float(present.min()), float(present.max())
    if high - low <= max(4 * np.spacing(max(-low, high)), 1e-150):  # rounding, not variation
        high = low
    if high == low and not n_missing:
        return _unused(name, "it is constant", parsed, shown)
    if _ID_NAME.search(name) and _are_serial_numbers(values):
        return _unused(name, _ID_REASON, parsed, shown, warn=True)

    covariate = Quantity(
        name,
        parsed.kind,
        low,
        high,
        fill=float(np.quantile(present, 0.5, method="lower")),
        n_missing=n_missing,
        continuous=bool(((present > low) & (present < high)).any()),
        remark=parsed.remark,
        decimal=parsed.conventions.decimal,
        date_order=parsed.conventions.date_order,
    )
    notes = _missing_note(name, n_missing)
    if parsed.remark:
        notes += (f"Column {name!r} was read as {parsed.kind}s ({parsed.remark}).",)
    return Learned(covariate, parsed, shown, notes)


def _are_serial_numbers(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all()) and len(np.unique(values)) == len(values)


def _learn_category(column: pd.Series, remark: str) -> Learned:
    name, found = str(column.name), Labels(column)
    values, counts = found.values(), found.counts
    n_missing = len(values) - int(counts.sum())
    if not len(counts):
        return _unused(name, "it is empty", found, values)
    if len(counts) == 1 and not n_missing:
        return _unused(name, "it is constant", found, values)
    if len(counts) > FEW_LEVELS and len(counts) >= 0.95 * counts.sum():
        return _unused(name, _ID_REASON, found, values, warn=True)

    common = counts >= (_MIN_ROWS if len(counts) > FEW_LEVELS else 1)
    if common.sum() > MAX_LEVELS:
        common = counts > counts.sum() / MAX_LEVELS

    labels = np.array(found.labels, dtype=object)
    covariate = Category(name, tuple(labels[common]), tuple(labels[~common]), n_missing, remark)
    notes = _missing_note(name, n_missing)
    if covariate.pooled:
        how = "partly pooled" if len(covariate.pooled) > FEW_LEVELS else "pooled into one"
        notes += (
            f"Column {name!r} has {len(counts):,} levels; the {len(covariate.pooled):,} rarest "
            f"were {how}.",
        )
    if found.respelt:
        notes += (
            f"In column {name!r}, labels that differ only in letter case were merged "
            f"({wording.listing(found.respelt, 3)}).",
        )
    return Learned(covariate, found, values, notes)


def _missing_note(name: str, n_missing: int) -> tuple[str, ...]:
    if not n_missing:
        return ()
    return (
        f"Column {name!r} is missing in {wording.count(n_missing, 'row')}. The rows were kept, "
        "with being missing as a covariate.",
    )
