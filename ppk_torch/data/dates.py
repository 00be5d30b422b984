"""Dates as people write them. The order of day and month is never guessed."""

import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
_TIME = rf"(?:(?:t|,? |:){_CLOCK}(?: ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?))?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_YEAR_LAST = r"(\d{1,2})(?:/|-|\. ?)(\d{1,2})(?:/|-|\. ?)(\d{4}|\d\d)"
_SHAPES = (
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}",
    r"(?:19|20)\d\d[-/](?:0[1-9]|1[0-2])",
    r"(?:0?[1-9]|1[0-2])/(?:19|20)\d\d",
    _YEAR_LAST,
    rf"{_WEEKDAY}{_DAY}[-/. ]*{_MONTH}[-/, ]*(?:\d{{4}}|\d\d)",
    rf"{_WEEKDAY}{_MONTH}[- ](?:{_DAY},?[- ])?\d{{4}}",
)
_DATE = rf"(?i)^(?:{'|'.join(_SHAPES)}){_TIME}$"
_EPOCH = np.datetime64("1970-01-01", "us")
_MICROSECONDS_A_DAY = 86_400e6


def looks_like_date(texts: pa.Array) -> np.ndarray:
    return pc.match_substring_regex(texts, _DATE).to_numpy(zero_copy_only=False)


def date_orders(texts: pd.Series) -> set[str]:
    """Which of "dmy" and "mdy" the dates allow. Dates in which order plays no part give none."""
    parts = texts.str.extract(f"^{_YEAR_LAST}").dropna().astype(int)
    if (parts[0] == parts[1]).all():
        return set()
    # Nobody writes month.day.year with full stops.
    if texts.str.match(r"\d{1,2}\.").any() and (parts[1] <= 12).all():
        return {"dmy"}
    if (parts[0] > 12).any():
        return {"dmy"}
    return {"mdy"} if (parts[1] > 12).any() else {"dmy", "mdy"}


def parse_dates(texts: pd.Series, order: str | None) -> np.ndarray:
    """(m,) datetime64 in UTC; NaT for a text that is no date in the given order."""
    day, month = (1, 2) if order == "dmy" else (2, 1)

    def year_first(found: re.Match[str]) -> str:
        year = int(found[3])
        if len(found[3]) == 2:
            year += 1900 if year >= 69 else 2000  # the POSIX rule
        return f"{year:04d}-{found[month]:0>2}-{found[day]:0>2}"

    texts = texts.str.replace(f"^{_YEAR_LAST}", year_first, regex=True)
    dates = as_datetimes(pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True))
    # The lenient parser would swap an impossible month with the day.
    retry = np.isnat(dates) & ~texts.str.match(r"\d{4}\D(?:1[3-9]|[2-9]\d)\D").to_numpy(bool)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        others = pd.to_datetime(texts[retry], format="mixed", errors="coerce", utc=True)
    dates[retry] = as_datetimes(others)
    return dates


def as_datetimes(column: pd.Series) -> np.ndarray:
    """(n,) datetime64[us] in UTC, from a column of any of pandas' date types."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if pd.api.types.infer_dtype(column) == "date" and column.dtype == object:
        # numpy reaches dates such as 9999-12-31, which pandas' nanoseconds do not.
        return np.array(column.where(column.notna(), None).tolist(), dtype="datetime64[us]")
    column = pd.to_datetime(column, utc=True, errors="coerce")
    return column.dt.tz_localize(None).to_numpy("datetime64[us]", copy=True)


def to_days(dates: np.ndarray) -> np.ndarray:
    return (dates.astype("datetime64[us]") - _EPOCH) / np.timedelta64(1, "D")


def from_days(days: np.ndarray) -> np.ndarray:
    return _EPOCH + np.round(days * _MICROSECONDS_A_DAY).astype("timedelta64[us]")
