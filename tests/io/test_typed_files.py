"""SPSS, Stata and Parquet files, whose columns come with types and labels."""

import gzip
import struct
import subprocess
import sys
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from ppk_torch.cli.outputs import write_effects
from ppk_torch.data import limits
from ppk_torch.errors import InputError, ResourceError
from ppk_torch.io import readstat
from ppk_torch.io.readstat import rehearse
from tests.io.writers import dta, sav, values, written
from tests.tables import file_table

pytestmark = pytest.mark.filterwarnings("error")

FRAME = file_table()
PACKINGS = {"plain": {}, "bytecode": {"row_compress": True}, "zsav": {"compress": True}}


@pytest.fixture(autouse=True)
def without_a_second_process(monkeypatch):
    monkeypatch.setattr(readstat, "rehearse", lambda *arguments: None)


def test_damage_that_would_crash_the_library_is_reported(read, monkeypatch):
    monkeypatch.setattr(readstat, "rehearse", rehearse)
    content = sav(FRAME[["t"]], variable_value_labels={"t": {0: "no", 1: "yes"}})
    assert set(read(content).cells.t) == {"no", "yes"}
    # The labels now belong to a 57th variable, which the file does not have.
    with pytest.raises(InputError, match="damaged"):
        read(content.replace(struct.pack("<3i", 4, 1, 1), struct.pack("<3i", 4, 1, 57)))


def claiming(content, n_rows):
    return content[:80] + struct.pack("<i", n_rows) + content[84:]


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize(
    "change", [bytes, gzip.compress, lambda c: claiming(c, -1)], ids=["as is", "gzip", "no count"]
)
def test_each_form_of_an_spss_file_gives_the_same_table(read, packing, change):
    table = read(change(sav(FRAME, **PACKINGS[packing])))
    assert values(table) == FRAME.to_dict("list")
    assert table.cells.age.map(str).to_dict() == {i + 1: str(v) for i, v in FRAME.age.items()}


@pytest.mark.parametrize("write", [sav, dta])
def test_value_labels_are_read_as_the_author_meant(read, write):
    frame = pd.DataFrame(dict.fromkeys(["all", "some", "twice", "scale"], (3, 1, 2, 4, np.nan)))
    labels = {
        "all": {1: "north", 2: "east", 3: "south", 4: "west", 5: "unused"},
        "some": {4: "refused"},
        "twice": {1: "car", 2: "other", 3: "bus", 4: "other"},
        "scale": {1: "low", 2: ".", 3: ".", 4: "high"},
    }
    table = read(write(frame, variable_value_labels=labels))
    found = values(table)
    assert found["all"][:4] == ["south", "north", "east", "west"]
    assert found["twice"][:4] == ["bus", "car", "other", "other"]
    assert found["some"][:4] == found["scale"][:4] == [3, 1, 2, 4]
    assert table.cells.loc[5].isna().all()
    assert_array_equal(table.codings["twice"].codes, frame.twice)
    assert "same label ('other')" in " ".join(table.notes)
    assert "'some' labels only some values ('refused')" in " ".join(table.notes)


def test_the_codes_that_spss_declares_missing_are_missing(read):
    frame = pd.DataFrame({"age": [30, 97, 99, -1], "t": [0, 1, 9, 1], "sex": ["f", "x", "", "m"]})
    labels = {"age": {99: "refused"}, "t": {0: "no", 1: "yes"}, "sex": {"f": "woman", "m": "man"}}
    missing = {"age": [{"lo": 97, "hi": 99}, -1], "t": [9], "sex": ["x"]}
    table = read(sav(frame, variable_value_labels=labels, missing_ranges=missing))
    assert_array_equal(values(table)["age"], [30, np.nan, np.nan, np.nan])
    assert table.cells.t.dropna().to_dict() == {1: "no", 2: "yes", 4: "yes"}
    assert table.cells.sex.dropna().to_dict() == {1: "woman", 4: "man"}
    assert table.notes == (
        "The codes that the file declares missing were emptied in 'age', 't', 'sex'.",
    )


def test_the_users_markers_reach_an_spss_column_with_gaps(read):
    table = read(sav(pd.DataFrame({"y": [1, np.nan, 99]})), missing=("99",))
    assert_array_equal(values(table)["y"], [1, np.nan, np.nan])


@pytest.mark.parametrize(
    ("form", "seconds", "expected"),
    [
        *((f, 13_928_630_400, pd.Timestamp("2024-03-01")) for f in ("EDATE10", "MOYR8", "QYR8")),
        ("DATETIME20", 13_928_666_400, pd.Timestamp("2024-03-01 10:00")),
        ("TIME8", 91_800, 25.5),
        ("DTIME11", 129_600, 1.5),
    ],
)
def test_spss_dates_and_times_are_read_by_their_format(read, form, seconds, expected):
    content = sav(pd.DataFrame({"y": [seconds, np.nan]}), variable_format={"y": form})
    first, second = values(read(content))["y"]
    assert first == expected
    assert pd.isna(second)


def test_an_spss_file_with_the_wrong_encoding_asks_for_the_option(read):
    content = sav(FRAME).replace("Köln".encode(), b"K\xf6ln ")
    with pytest.raises(InputError, match="--encoding"):
        read(content)
    assert values(read(content, encoding="latin-1")) == FRAME.to_dict("list")


def test_an_spss_files_weights_are_pointed_out(read):
    content = sav(FRAME)
    assert "--weights" in read(content[:76] + struct.pack("<i", 1) + content[80:]).notes[0]


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("end", [40, 300, -100])
def test_an_spss_file_that_is_cut_short_is_refused(read, packing, end):
    with pytest.raises(InputError, match="SPSS, but is cut short"):
        read(sav(FRAME, **PACKINGS[packing])[:end])


def test_an_spss_file_with_a_password_is_refused(read):
    with pytest.raises(InputError, match="password-protected SPSS"):
        read(b"\x1c" + bytes(7) + b"ENCRYPTEDSAV\x15" + bytes(200))


@pytest.mark.parametrize("packing", PACKINGS)
def test_the_rows_that_an_spss_file_claims_are_checked_before_it_is_read(read, packing):
    content = sav(FRAME, **PACKINGS[packing])
    with pytest.raises(ResourceError, match="cells"):
        read(claiming(content, 2 * 10**8))
    with pytest.raises(InputError, match="too small for the 10,000,000 rows"):
        read(claiming(content, 10**7))


@pytest.mark.parametrize(
    "build",
    [
        lambda: sav(pd.DataFrame({"y": ["long" * 60] * 10_000}), compress=True),
        lambda: parquet(y=pa.array([b"\xff" * 10_000] * 1000, pa.binary(10_000))),
        lambda: written(
            lambda f: pd.DataFrame({"y": ["long" * 8000] * 300}).to_stata(f, version=118)
        ),
    ],
    ids=["zsav", "parquet bytes", "stata text"],
)
def test_typed_files_are_held_to_the_limit_on_expansion(read, build, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_ALLOWED", 10**6)
    monkeypatch.setattr(limits, "MAX_EXPANSION", 20)
    with pytest.raises(ResourceError, match="expand more than"):
        read(build())


def parquet(**columns):
    return written(lambda file: pq.write_table(pa.table(columns), file))


@pytest.mark.parametrize(
    "kind", [pa.binary(), pa.large_binary(), pa.binary(2), pa.dictionary(pa.int32(), pa.binary())]
)
@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ([b"\xff\x01", b"\x1e\x10"], ["ff01", "1e10"]),
        ([b"\x00\x07", b"\x00\x12"], ["0007", "0012"]),
        (["é".encode(), b"ab"], ["é", "ab"]),
    ],
    ids=["bytes", "packed numbers", "text"],
)
def test_parquet_bytes_are_text_or_else_hexadecimal(read, kind, ids, expected):
    found = values(read(parquet(id=pa.array([*ids, None], kind))))["id"]
    assert found[:2] == expected
    assert pd.isna(found[2])


@pytest.mark.parametrize(
    ("name", "load"),
    [("a.csv", pd.read_csv), ("a.xlsx", pd.read_excel), ("a.parquet", pd.read_parquet)],
)
def test_a_binary_id_is_written_out_in_hexadecimal(read, tmp_path, name, load):
    ids = [uuid.uuid5(uuid.NAMESPACE_OID, text) for text in "bac"]
    table = read(parquet(id=[each.bytes for each in ids]))
    write_effects(pd.DataFrame({"effect": np.zeros(3)}), table.cells.id, str(tmp_path / name))
    assert load(tmp_path / name).id.tolist() == [each.hex for each in ids]


def test_the_readers_load_no_library_until_a_file_needs_it():
    code = "import sys, ppk_torch.io.reader; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "ppk_torch.io.spss" in loaded
    assert not {"torch", "xlrd", "pyreadstat", "openpyxl"} & set(loaded)
