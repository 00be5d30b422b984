"""Decide whether a column holds numbers, dates or labels, and read its values."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from ppk_torch.data import dates, wording
from ppk_torch.data.cells import AS_CATEGORY, Cells, as_strings, distinct_texts, plain_numbers
from ppk_torch.data.numerals import Numerals
from ppk_torch.errors import InputError

Kind = Literal["number", "date", "category"]

_ANSWERS = ["false", "true", "f", "t", "no", "yes", "n", "y", "0", "1"]


@dataclass(frozen=True)
class Conventions:
    """How to read what a column leaves open: 1,234 and 01/02/2024.

    Attributes:
        decimal: "." or ","; "?" if a bare 1.234 is in doubt too; None if only 1,234 is.
        date_order: "dmy", "mdy" or None.
    """

    decimal: str | None = None
    date_order: str | None = None


@dataclass(frozen=True)
class Parsed:
    """A column's values: float64 with NaN, datetime64 with NaT, or None for labels."""

    kind: Kind
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    remark: str = ""
    conventions: Conventions = Conventions()


def parse(column: pd.Series, conventions: Conventions, expect: Kind | None = None) -> Parsed:
    """Read a column, as the kind that it appears to be or as the one that is expected."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if expect is None:
            return Parsed("category")
        column = column.astype(object)
    parsed = _parse_typed(column) or _parse_text(column, conventions, expect)
    if expect is None or parsed.kind == expect:
        return parsed
    if parsed.kind == "number" and np.isnan(parsed.values).all():
        return Parsed("date", np.full(len(column), "NaT", dtype="datetime64[us]"))
    raise InputError(
        f"Column {column.name!r} must hold {expect}s, but holds {parsed.kind}s such as "
        f"{wording.listing(column.dropna().head(2).tolist())}. Check that it is the right column."
    )


def _parse_typed(column: pd.Series) -> Parsed | None:
    held = types.infer_dtype(column, skipna=True)
    if held == "complex":
        raise InputError(f"Column {column.name!r} holds complex numbers. Pass real ones.")
    if held in ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"):
        if column.dtype == object:
            column = column.where(column.notna(), np.nan)
        return Parsed("number", column.to_numpy(np.float64, na_value=np.nan, copy=True))
    if held in ("timedelta", "timedelta64"):
        return Parsed("number", dates.durations_in_days(column), "durations, in days")
    if held in ("date", "datetime", "datetime64") or isinstance(column.dtype, pd.PeriodDtype):
        return Parsed("date", dates.as_datetimes(column))
    return None


def _parse_text(column: pd.Series, conventions: Conventions, expect: Kind | None) -> Parsed:
    text = as_strings(column)
    if expect is None and _are_codes(text):
        return Parsed("category", remark="codes with leading zeros")
    if conventions.decimal in (None, ".") and (values := plain_numbers(text)) is not None:
        return Parsed("number", values)

    texts, codes = distinct_texts(text)
    if not len(texts):
        labelled = expect is None and len(pc.unique(text.drop_null())) > 1
        return Parsed("category") if labelled else Parsed("number", np.full(len(column), np.nan))
    cells = Cells(column, texts, codes)
    if expect == "number":
        answers = pc.index_in(pc.utf8_lower(texts), pa.array(_ANSWERS))
        if not answers.null_count and not pc.all(pc.ascii_is_decimal(texts)).as_py():
            values = cells.spread(answers.to_numpy() % 2.0, np.nan)
            return Parsed("number", values, "yes or true as 1, no or false as 0")
    if expect is None and not pc.any(pc.match_substring_regex(texts, "[0-9０-９]")).as_py():
        return Parsed("category")
    if (hours := dates.clock_hours(texts)) is not None:
        return Parsed("number", cells.spread(hours, np.nan), "times, in hours")
    is_date = dates.looks_like_date(texts)
    if expect == "date" or (expect is None and cells.are_mostly(is_date)):
        return _read_dates(cells, is_date, conventions)
    numerals = Numerals.parse(texts)
    # "1st", "2nd" and "3rd" are labels; many values in two units are measurements gone wrong.
    is_number = numerals.is_number
    if len(texts) <= 20:
        lettered = np.array([unit.isalpha() for unit in numerals.units])
        is_number = is_number & ~(lettered & (len(set(numerals.units[lettered])) > 1))
    if expect == "number" or cells.are_mostly(is_number):
        return _read_numbers(cells, numerals, conventions, optional=expect is None)
    return Parsed("category")


def _are_codes(text: pa.ChunkedArray) -> bool:
    """Whether these are postcodes or the like: digits of one width, some starting with zero."""
    if not pc.any(pc.starts_with(text, "0")).as_py():
        return False
    digits = text.filter(pc.not_equal(text, ""))
    if not pc.all(pc.ascii_is_decimal(digits)).as_py():
        return False
    width = pc.min_max(pc.binary_length(digits)).as_py()
    return width["min"] == width["max"] >= 4


def _read_dates(cells: Cells, is_date: np.ndarray, conventions: Conventions) -> Parsed:
    cells.refuse(~is_date, "date", optional=True)
    texts = pd.Series(cells.texts.to_numpy(zero_copy_only=False), dtype=object)
    orders = dates.date_orders(texts)
    order = orders.pop() if len(orders) == 1 else conventions.date_order
    if orders and order is None:
        raise InputError(
            f"Column {cells.column.name!r} has dates such as {cells.example(is_date)}, which could "
            "have the day or the month first. Pass --date-order dmy or --date-order mdy, or in "
            "Python convert the column with pandas.to_datetime."
        )
    values = dates.parse_dates(texts, order)
    cells.refuse(np.isnat(values), "date", optional=True)
    remark = {"dmy": "day first", "mdy": "month first", None: ""}[order]
    return Parsed("date", cells.spread(values, "NaT"), remark, Conventions(date_order=order))


def _read_numbers(
    cells: Cells, numerals: Numerals, conventions: Conventions, optional: bool
) -> Parsed:
    cells.refuse(~numerals.is_number, "number", optional)
    # Cells that are numbers already, as in a workbook, are no evidence on how the text is written.
    typed = np.zeros(len(cells.codes), dtype=bool)
    if cells.column.dtype == object:
        typed = np.array([isinstance(cell, numbers.Real) for cell in cells.column], dtype=bool)
    written = np.isin(np.arange(len(cells.texts)), cells.codes[~typed])

    mark = _decimal_mark(cells, numerals, written, conventions.decimal)
    values = cells.spread(numerals.values[mark], np.nan)
    values[typed] = cells.spread(numerals.values["."], np.nan)[typed]

    units = sorted(set(numerals.units[numerals.values[mark] != 0]))
    named = [unit for unit in units if unit]
    if len({unit.casefold() for unit in named}) > 1 or (named == ["%"] and len(units) > 1):
        first, second = (cells.example(numerals.units == unit) for unit in units[-2:])
        raise InputError(
            f"Column {cells.column.name!r} mixes units: {first} and {second}. Convert them to "
            f"one unit{', ' + AS_CATEGORY if optional else ''}."
        )
    if named and named[0].isalpha() and len(units) > 1:  # "12k" among bare numbers
        cells.refuse(numerals.units != "", "number", optional)

    remarks = ["percentages, as fractions" if unit == "%" else f"in {unit}" for unit in named[:1]]
    if pc.any(pc.match_substring(cells.texts, ",")).as_py():
        remarks.append("decimal commas" if mark == "," else "commas group thousands")
    elif mark == "," and numerals.ambiguous.any():
        remarks.append("points group thousands")
    return Parsed("number", values, ", ".join(remarks), replace(conventions, decimal=mark))


def _decimal_mark(cells: Cells, numerals: Numerals, written: np.ndarray, hint: str | None) -> str:
    point, comma = (numerals.needs(mark) & written for mark in ".,")
    if point.any() and comma.any():
        raise InputError(
            f"Column {cells.column.name!r} mixes decimal marks: {cells.example(point)} and "
            f"{cells.example(comma)}. Write them all one way."
        )
    if point.any() or comma.any():
        return "." if point.any() else ","
    if hint is not None and hint != "?":
        return hint
    doubtful = numerals.ambiguous & written & ~np.isin(numerals.units, ["$", "£"])
    if hint is None:
        doubtful &= pc.match_substring(cells.texts, ",").to_numpy(zero_copy_only=False)
    if doubtful.any():
        raise InputError(
            f"Column {cells.column.name!r} has numbers such as {cells.example(doubtful)}, where "
            "the mark could start the decimals or group the thousands. Pass --decimal point or "
            "--decimal comma, or in Python convert the column to numbers."
        )
    return "."
