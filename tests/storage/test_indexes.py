import datetime
import enum
import json
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_index_equal

from ppk_torch.errors import DataWarning
from ppk_torch.storage.container import Arrays
from ppk_torch.storage.indexes import pack_index, unpack_index

HOURS = pd.date_range("2020-10-25", periods=4, freq="h", tz="Europe/Paris", name="at")
ODD = [1, "1", 1.5, np.nan, None, b"\xff", (1, "a"), Decimal("0.10"), UUID(int=7), 10**30, pd.NA]
MOMENTS = [datetime.date(9999, 12, 31), datetime.time(3), HOURS[0], pd.Timedelta(2)]
INDEXES = {
    "zone": HOURS,
    "offset": HOURS.tz_convert(datetime.timezone(datetime.timedelta(hours=-3.5))),
    "nanoseconds": pd.DatetimeIndex(["2020-01-01 00:00:00.000000001", None]),
    "periods": pd.period_range("2020Q1", periods=3, freq="Q-MAR"),
    "durations": pd.to_timedelta([1, 10**15]),
    "spaces": pd.Index([" a", "a ", "a  b", "a\tb", "e\u0301", ""], name=" odd "),
    "objects": pd.Index(ODD + MOMENTS, dtype=object, tupleize_cols=False, name=("a", 1)),
    "tuples": pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
    "bands": pd.CategoricalIndex(pd.cut([5, 1, np.nan], 2)),
    "gaps": pd.Index([2**62 + 1, None], dtype="Int64"),
    "arrow": pd.Index(["a", None], dtype="string[pyarrow]"),
    "unsigned": pd.Index([2**63 + 1, 3], dtype="uint64", name=0),
    "levels": pd.MultiIndex.from_arrays([HOURS, ["a", "b", " ", None]], names=["at", None]),
    "one level": pd.MultiIndex.from_arrays([[3, 1]]),
}


def saved(index):
    arrays = Arrays()
    packed = json.dumps(pack_index(index, "index", arrays), allow_nan=False)
    return unpack_index(json.loads(packed), arrays)


@pytest.mark.parametrize("kind", INDEXES)
def test_an_index_comes_back_exactly(kind):
    index = INDEXES[kind]
    assert_index_equal(saved(index), index, exact=True)
    assert list(map(type, saved(index))) == list(map(type, index))
    assert getattr(saved(index), "freq", None) == getattr(index, "freq", None)


def test_labels_that_no_file_can_hold_are_saved_as_text_with_a_warning():
    with pytest.warns(DataWarning, match="type Shop"):
        assert list(saved(pd.Index(list(enum.Enum("Shop", "a"))))) == ["Shop.a"]
