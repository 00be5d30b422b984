"""Dates as people write them. The order of day and month is never guessed."""

import re
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
_TIME = rf"(?:(?:t|,? |:){_CLOCK}(?: ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?))?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_YEAR_LAST = r"(\d{1,2})(?:/|-|\. ?)(\d{1,2})(?:/|-|\. ?)(\d{4}|\d\d)"

# French, German and Spanish. Each name can also be written without its accent.
_OTHER_MONTHS = {
    "jan": "janvier janv januar jänner jän jan enero ene",
    "feb": "février févr fév februar feber febr feb febrero",
    "mar": "mars märz mär mrz marzo mzo",
    "apr": "avril avr april apr abril abr",
    "may": "mai mayo may",
    "jun": "juin juni jun junio",
    "jul": "juillet juill juil juli jul julio",
    "aug": "août aoû august aug agosto ago",
    "sep": "septembre sept sep september septiembre setiembre",
    "oct": "octobre oct oktober okt octubre",
    "nov": "novembre nov november noviembre",
    "dec": "décembre déc dezember dez diciembre dic",
}
_OTHER_WEEKDAYS = (
    "lundi mardi mercredi jeudi vendredi samedi dimanche lun mar mer jeu ven sam dim "
    "montag dienstag mittwoch donnerstag freitag samstag sonnabend sonntag mo di mi do fr sa so "
    "lunes martes miércoles jueves viernes sábado domingo mié jue vie sáb dom"
)
_ACCENTS = str.maketrans(
    {"é": "(?:é|e\u0301?)", "á": "(?:á|a\u0301?)", "û": "(?:û|u\u0302?)", "ä": "(?:ä|a[e\u0308]?)"}
)


def _any_of(names: str) -> str:
    return f"(?:{'|'.join(names.translate(_ACCENTS).split())})"


_OTHER_MONTH = _any_of(" ".join(_OTHER_MONTHS.values()))
_OTHER_START = rf"(?:{_any_of(_OTHER_WEEKDAYS)}\.?,? )?(?:(?:le|den|der|am|el) )?"
_OTHER_TIME = rf"(?:,? (?:(?:à|a|um|a las?) )?({_CLOCK}|\d{{1,2}} ?h ?\d\d)(?: ?(?:uhr|h))?)?"
_OF = r"\.?[-/, ]*(?:del? )?"
# The groups of each are the day and the month in either order, the year and the time.
_OTHER_SHAPES = (
    rf"{_OTHER_START}(\d{{1,2}})(?:er|ro|\.?[º°])?{_OF}({_OTHER_MONTH}){_OF}(\d{{4}}|\d\d)",
    rf"{_OTHER_START}({_OTHER_MONTH})\.?[- ](?:(\d{{1,2}}),? )?(?:del? )?(\d{{4}})",
)
_OTHER_DATES = [re.compile(shape + _OTHER_TIME, re.IGNORECASE) for shape in _OTHER_SHAPES]
_MONTH_NAMES = {
    month: re.compile(_any_of(names), re.IGNORECASE) for month, names in _OTHER_MONTHS.items()
}

_SHAPES = (
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}",
    r"(?:19|20)\d\d[-/](?:0[1-9]|1[0-2])",
    r"(?:0?[1-9]|1[0-2])/(?:19|20)\d\d",
    _YEAR_LAST,
    rf"{_WEEKDAY}{_DAY}[-/. ]*{_MONTH}[-/, ]*(?:\d{{4}}|\d\d)",
    rf"{_WEEKDAY}{_MONTH}[- ](?:{_DAY},?[- ])?\d{{4}}",
)
_DATE = rf"(?i)^(?:(?:{'|'.join(_SHAPES)}){_TIME}|(?:{'|'.join(_OTHER_SHAPES)}){_OTHER_TIME})$"
_SHORT_YEAR = rf"(?i)^({_WEEKDAY}{_DAY}[-/. ]*{_MONTH}[-/, ]*)(\d\d)(?!\d)"
_EPOCH = np.datetime64("1970-01-01", "us")
_MICROSECONDS_A_DAY = 86_400e6
# 2999-12-31 and Oracle's 4712-12-31 are in use too.
_FIRST_DAY, _ENDLESS_DAY = np.array(["0002-01-01", "2999-01-01"], "M8[D]").astype(int)


def looks_like_date(texts: pa.Array) -> np.ndarray:
    return pc.match_substring_regex(texts, _DATE).to_numpy(zero_copy_only=False)


def clock_hours(texts: pa.Array) -> np.ndarray | None:
    """(m,) hours since midnight, if every text is a time such as 14:30 or 2:30 pm."""
    if not pc.all(pc.match_substring_regex(texts, f"(?i)^{_CLOCK}$")).as_py():
        return None
    hours = []
    for text in pc.utf8_lower(texts).to_pylist():
        parts = text.rstrip(" apm").replace(",", ".").split(":")
        value = sum(float(part) / 60**i for i, part in enumerate(parts))
        hours.append(value % 12 + 12 * ("p" in text) if text.endswith("m") else value)
    return np.array(hours)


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
        return f"{_full_year(found[3])}-{found[month]:0>2}-{found[day]:0>2}"

    texts = texts.str.replace(f"^{_YEAR_LAST}", year_first, regex=True)
    dates = as_datetimes(pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True))
    others = np.isnat(dates)
    dates[others] = [_parse_one(text) for text in texts[others]]
    return dates


def _full_year(digits: str) -> str:
    """Two digits mean 1969 to 2068, as in POSIX, so that a file reads the same in any year."""
    return digits if len(digits) == 4 else ("19" if digits >= "69" else "20") + digits


def _parse_one(text: str) -> np.datetime64:
    # The lenient parser would swap an impossible month with the day.
    if re.match(r"\d{4}\D(?:1[3-9]|[2-9]\d)\D", text):
        return np.datetime64("NaT")
    text = re.sub(_SHORT_YEAR, lambda found: found[1] + _full_year(found[2]), _in_english(text))
    try:
        return _in_utc(parser.parse(text, default=datetime(1970, 1, 1)))
    except (ValueError, OverflowError):
        return np.datetime64("NaT")


def _in_english(text: str) -> str:
    """A French, German or Spanish date as "3 mar 2024". Any other text stays as it is."""
    for shape in _OTHER_DATES:
        if found := shape.fullmatch(text):
            first, second, year, clock = found.groups("")
            day, name = (first, second) if first.isdigit() else (second, first)
            month = next(month for month, names in _MONTH_NAMES.items() if names.fullmatch(name))
            return f"{day} {month} {year} {re.sub(' ?[hH] ?', ':', clock)}".strip()
    return text


def as_datetimes(column: pd.Series) -> np.ndarray:
    """(n,) datetime64[us] in UTC, from a column of any of pandas' or Python's date types."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
        naive = column.dt.tz_convert(None) if column.dt.tz else column
        return naive.to_numpy("M8[us]", copy=True)
    # One by one, since pandas' nanoseconds do not reach dates such as 9999-12-31.
    codes, moments = pd.factorize(column)
    return np.array([*map(_in_utc, moments), None], dtype="M8[us]")[codes]


def _in_utc(moment: Any) -> np.datetime64:
    if getattr(moment, "tzinfo", None) is None:
        return np.datetime64(moment, "us")
    return np.datetime64(moment.replace(tzinfo=None), "us") - np.timedelta64(moment.utcoffset())


def durations_in_days(column: pd.Series) -> np.ndarray:
    codes, spans = pd.factorize(column)
    days = [span / timedelta(days=1) for span in spans]
    return np.array([*days, np.nan], dtype=np.float64)[codes]


def to_days(dates: np.ndarray) -> np.ndarray:
    return (dates.astype("datetime64[us]") - _EPOCH) / np.timedelta64(1, "D")


def are_placeholders(days: np.ndarray) -> np.ndarray:
    """Which dates are like a database's 9999-12-31 for "no end", or its 0001-01-01 for none."""
    return (days < _FIRST_DAY) | (days >= _ENDLESS_DAY)


def from_days(days: np.ndarray) -> np.ndarray:
    return _EPOCH + np.round(days * _MICROSECONDS_A_DAY).astype("timedelta64[us]")
