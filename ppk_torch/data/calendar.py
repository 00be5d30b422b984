"""Where a date falls in the day, the week and the year."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from ppk_torch.data import dates
from ppk_torch.runtime.shards import Shards

# Days from 1970 within which pandas can look up a time zone's offset.
_ZONED_DAYS = 100_000
# With fewer points in each turn, a plot of a cycle shows a slower one that is not there.
_STEPS_A_TURN = 4


@dataclass(frozen=True)
class _Cycle:
    days: float
    place: Callable[[np.ndarray], np.ndarray]  # of datetime64 values


def _count(moments: np.ndarray, unit: str, within: str) -> np.ndarray:
    return (moments - moments.astype(f"M8[{within}]")) // np.timedelta64(1, unit)  # type: ignore[call-overload]


_CYCLES = {
    "hour": _Cycle(1, lambda moments: _count(moments, "h", "D")),
    # NumPy's weeks start on a Thursday, and these on a Monday, so that a weekend is at one end.
    "weekday": _Cycle(7, lambda moments: (_count(moments, "D", "W") + 3) % 7),
    "day of year": _Cycle(365, lambda moments: _count(moments, "D", "Y")),
}


def places(days: np.ndarray, cycles: tuple[str, ...], zone: str | None) -> list[np.ndarray]:
    """For each cycle, each date's place in it from 0, by the ``zone``'s clock or else UTC."""
    moments = dates.from_days(days)
    if zone is not None:
        utc = pd.DatetimeIndex(dates.from_days(days.clip(-_ZONED_DAYS, _ZONED_DAYS)))
        local = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
        moments = moments + (local - utc).to_numpy()
    return [_CYCLES[name].place(moments).astype(np.float64) for name in cycles]


def cycles_of(days: np.ndarray, span: float, zone: str | None, shards: Shards) -> tuple[str, ...]:
    """The cycles that the dates vary in, and ``span`` twice. Once is only time again."""
    spanned = tuple(name for name, cycle in _CYCLES.items() if span >= 2 * cycle.days)
    found = zip(spanned, places(days, spanned, zone), strict=True)
    return tuple(name for name, place in found if shards.varies(place))


def resolved(cycles: tuple[str, ...], step: float) -> np.ndarray:
    """Which cycles can be seen in dates that are ``step`` days apart."""
    return np.array([_CYCLES[name].days >= _STEPS_A_TURN * step for name in cycles])


def zone_of(column: pd.Series, shards: Shards) -> str | None:
    """The time zone in the column's type, if any. It is UTC for one that has no portable name."""
    zone = getattr(getattr(column.dtype, "pyarrow_dtype", column.dtype), "tz", None)
    return next(filter(None, shards.gather(zone and _name(zone))), None)


def _name(zone: str | tzinfo) -> str:
    if isinstance(zone, str):
        return zone
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, or pytz
        return name
    return str(timezone(zone.utcoffset(None) or timedelta()))
