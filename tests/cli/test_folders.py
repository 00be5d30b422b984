"""A folder of Parquet files, in one process."""

from pathlib import Path

import pandas as pd
import pytest

from ppk_torch.errors import InputError
from ppk_torch.io.reader import read_table
from ppk_torch.runtime.shards import ALONE

FIT = "fit data --outcome y --treatment t --paper --optimizer lbfgs --max-iter 1"
TABLE = pd.DataFrame({"x": range(40), "t": [0, 1] * 20, "y": [k * 7 % 11 / 10 for k in range(40)]})


@pytest.fixture
def data(tmp_path):
    (tmp_path / "data").mkdir()
    for name, rows in (("b", TABLE[25:]), ("a", TABLE[:25]), ("empty", TABLE[:0]), ("_x", TABLE)):
        rows.to_parquet(tmp_path / f"data/{name}.parquet", index=False)
    return tmp_path / "data"


def test_files_are_stacked_by_name_without_hidden_ones(data):
    pd.testing.assert_frame_equal(
        read_table(data, shards=ALONE).cells, TABLE.set_axis(range(1, 41)), check_column_type=False
    )


def test_a_damaged_file_or_one_of_another_table_is_named(data):
    TABLE[["x", "t"]].to_parquet(data / "c.parquet")
    with pytest.raises(InputError, match=r"c.parquet' differ in the columns 'y'"):
        read_table(data, shards=ALONE)
    (data / "c.parquet").write_bytes((data / "a.parquet").read_bytes()[:-9])
    with pytest.raises(InputError, match=r"c.parquet' is cut short"):
        read_table(data, shards=ALONE)


def test_effects_replace_earlier_parts_and_nothing_else(ppk, data):
    Path("out").mkdir()
    Path("out/part-00007.parquet").touch()
    assert ppk(f"{FIT} --effects out").status == 0
    assert len(pd.read_parquet("out")) == 40
    Path("out/notes.txt").touch()
    for name, cause in (("out", "other than"), ("trial.csv", "other than"), ("data/e", "mixed")):
        assert cause in ppk(f"{FIT} --effects {name}").err
    assert Path("out/notes.txt").exists()
