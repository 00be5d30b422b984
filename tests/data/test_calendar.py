import json
from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil.tz import tzoffset
from numpy.testing import assert_allclose, assert_array_equal

from ppk_torch.errors import DataWarning
from ppk_torch.runtime.shards import ALONE
from ppk_torch.storage.samples import pack_encoder, unpack_encoder
from ppk_torch.study.preparation import prepare

pytestmark = pytest.mark.filterwarnings("error")

EVERY_CYCLE = ("when, hour", "when, weekday", "when, day of year")


def sample_of(moments, n_outcomes=1000):
    rng, n_rows = np.random.default_rng(0), len(moments)
    y, t = rng.integers(n_outcomes, size=n_rows), rng.integers(2, size=n_rows)
    return prepare(pd.DataFrame({"when": moments}), y, t, derived_columns=True, shards=ALONE)


def unscaled(encoder, x):
    return x * encoder.scale + encoder.centre


def by_pandas(moments):
    return np.column_stack([moments.hour, moments.day_of_week, moments.day_of_year - 1])


@pytest.mark.parametrize("start", ["1965-03-01", "2019-12-30"])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo", "America/New_York"])
def test_a_dates_places_are_those_of_its_own_clock(start, zone):
    moments = pd.date_range(start, periods=900, freq="31h", tz=zone)
    sample = sample_of(moments)
    assert sample.encoder.names == ("when", *EVERY_CYCLE)
    assert_allclose(unscaled(sample.encoder, sample.x)[:, 1:], by_pandas(moments), atol=1e-9)


def test_new_rows_are_counted_by_the_training_rows_clock():
    moments = pd.date_range("2020-01-01", periods=900, freq="31h", tz="Asia/Tokyo")
    sample = sample_of(moments)
    encoder = unpack_encoder(json.loads(json.dumps(pack_encoder(sample.encoder))))
    assert (
        "also by hour, weekday and day of year in Asia/Tokyo" in encoder.describe().detail["when"]
    )
    elsewhere = pd.DataFrame({"when": moments.tz_convert("Europe/Paris")})
    assert_array_equal(encoder.transform(elsewhere).x, sample.x)
    with pytest.warns(DataWarning, match="no time zone.*Asia/Tokyo"):
        encoder.transform(pd.DataFrame({"when": moments.tz_localize(None)}))


@pytest.mark.parametrize(
    ("zone", "name"),
    [(timezone(timedelta(hours=9), "JST"), "UTC+09:00"), (tzoffset(None, -3600), "UTC-01:00")],
)
def test_a_zone_is_kept_under_a_name_that_any_machine_reads_alike(zone, name):
    moments = pd.date_range("2020-01-01", periods=900, freq="31h", tz=zone)
    sample = sample_of(moments)
    assert sample.encoder.describe().detail["when"].endswith(f" in {name}")
    places = unscaled(sample.encoder, sample.x)[:, 1:]
    assert_allclose(places, by_pandas(moments.tz_convert(name)), atol=1e-9)


def test_a_zone_is_read_from_an_arrow_type():
    moments = pd.date_range("2020-01-01", periods=900, freq="31h", tz="Asia/Tokyo")
    column = pd.Series(moments).astype(pd.ArrowDtype(pa.timestamp("us", "Asia/Tokyo")))
    assert_array_equal(sample_of(column).x, sample_of(moments).x)


@pytest.mark.parametrize(
    ("periods", "step", "cycles"),
    [
        (200, "10min", []),
        (200, "1h", ["hour"]),
        (200, "1D", ["weekday"]),
        (200, "7D", ["day of year"]),
        (800, "1D", ["weekday", "day of year"]),
    ],
)
def test_a_cycle_needs_two_turns_and_must_vary(periods, step, cycles):
    moments = pd.date_range("2020-01-01", periods=periods, freq=step)
    assert sample_of(moments).encoder.names[1:] == tuple(f"when, {name}" for name in cycles)


def test_local_midnights_have_no_hour_across_summer_time():
    moments = pd.date_range("2020-01-01", periods=300, tz="Europe/Paris")
    assert sample_of(moments).encoder.names == ("when", "when, weekday")


def test_a_missing_date_keeps_its_flag_and_decodes_as_missing():
    moments = pd.Series(pd.date_range("2020-01-01", periods=900, freq="31h"))
    moments[::9] = pd.NaT
    sample = sample_of(moments)
    assert sample.encoder.names == ("when", *EVERY_CYCLE, "when is missing")
    assert sample.encoder.cyclic.tolist() == [False, True, True, True, False]
    assert_array_equal(sample.encoder.decode(sample.x).when.isna(), moments.isna())


def test_a_date_that_stands_for_never_has_a_weekday_in_any_zone():
    days = np.r_[np.arange("2020-01-01", "2020-12-01", dtype="M8[D]"), np.datetime64("9999-12-31")]
    sample = sample_of(pd.DatetimeIndex(days.astype("M8[us]"), tz="UTC").tz_convert("America/Lima"))
    weekday = unscaled(sample.encoder, sample.x)[-1, sample.encoder.names.index("when, weekday")]
    assert weekday == pytest.approx(3)  # Friday has only just begun in UTC


@pytest.mark.parametrize(("n_steps", "n_held"), [(5000, 0), (1000, 1), (20, 2), (5, 3)])
def test_a_moving_date_takes_along_the_cycles_that_its_steps_can_show(n_steps, n_held):
    sample = sample_of(pd.date_range("2020-01-01 00:30", periods=900, freq="31h"))
    moved = np.tile(sample.x[0], (900, 1))
    moved[:, 0] = sample.x[:, 0]
    expected = sample.x.copy()
    expected[:, 1 : 1 + n_held] = moved[:, 1 : 1 + n_held]
    assert_allclose(sample.encoder.redated(moved, ["when"], n_steps), expected, atol=1e-9)
    assert_array_equal(sample.encoder.redated(moved, ["other"], n_steps), moved)


def test_rows_that_share_a_day_by_chance_are_not_taken_for_copies():
    days = pd.to_timedelta(np.random.default_rng(1).integers(800, size=3000), "D")
    assert sample_of(pd.Timestamp("2020-01-01") + days, n_outcomes=2).notes == ()
