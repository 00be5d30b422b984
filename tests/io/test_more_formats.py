"""SAS, Feather, ORC and JSON Lines, more ways of packing, and valid files of other kinds."""

import datetime
import gzip
import io
import json
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from ppk_torch.cli.outputs import write_effects
from ppk_torch.data import limits
from ppk_torch.errors import InputError, ResourceError
from ppk_torch.io import readstat, unpacker
from tests.io.writers import ods, sas7bdat, values, workbook, written, xpt, zipped
from tests.tables import file_table

pytestmark = pytest.mark.filterwarnings("error")

FRAME = file_table()
CSV = FRAME.to_csv(index=False).encode()
ROWS = [list(FRAME.columns), *FRAME.to_numpy().tolist()]


@pytest.fixture(autouse=True)
def without_a_rehearsal(monkeypatch):
    monkeypatch.setattr(readstat, "rehearse", lambda *arguments: None)


def feather(table, compression="zstd", new=pa.ipc.new_file, times=1):
    def write(file):
        options = pa.ipc.IpcWriteOptions(compression=compression)
        with new(file, table.schema, options=options) as writer:
            for _ in range(times):
                writer.write_table(table)

    return written(write)


def as_orc(table):
    file = pa.BufferOutputStream()
    orc.write_table(table, file, compression="zstd", dictionary_key_size_threshold=1.0)
    return file.getvalue().to_pybytes()


def json_lines(frame):
    return frame.to_json(orient="records", lines=True).encode()


def tar(**members):
    def write(file):
        with tarfile.open(fileobj=file, mode="w:gz") as archive:
            for name, content in members.items():
                member = tarfile.TarInfo(name)
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))

    return written(write)


def strict(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for part in (b"spreadsheetml", b"officeDocument"):
        older = b"http://schemas.openxmlformats.org/%s/2006/" % part
        newer = b"http://purl.oclc.org/ooxml/%s/" % part
        members = {name: text.replace(older, newer) for name, text in members.items()}
    return zipped(**members)


TABLE = pa.Table.from_pandas(FRAME)
VIEWS = TABLE.set_column(2, "city", pa.array(list(FRAME.city), pa.string_view()))
FORMS = {
    "xpt 5": lambda: xpt(FRAME, file_format_version=5),
    "xpt 8": lambda: xpt(FRAME),
    "sas7bdat": lambda: sas7bdat(FRAME),
    "feather": lambda: feather(TABLE, "lz4"),
    "arrow stream with views": lambda: feather(VIEWS, None, pa.ipc.new_stream),
    "orc": lambda: as_orc(TABLE),
    "json lines": lambda: json_lines(FRAME),
    "json lines from Windows": lambda: (
        json_lines(FRAME).decode().replace("\n", "\r\n").encode("utf-16")
    ),
    "zstd": lambda: pa.compress(CSV, "zstd", asbytes=True),
    "lz4": lambda: pa.compress(CSV, "lz4", asbytes=True),
    "tar.gz": lambda: tar(**{"data.csv": CSV, "._data.csv": b"macOS"}),
    "gzip in zip": lambda: zipped(data=gzip.compress(CSV)),
    "strict xlsx": lambda: strict(workbook(data=ROWS)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_file_gives_the_same_table(read, form):
    assert values(read(FORMS[form]())) == FRAME.to_dict("list")


@pytest.mark.parametrize("form", ["xpt 8", "sas7bdat", "feather", "orc", "zstd", "tar.gz"])
def test_a_file_that_is_cut_short_is_refused(read, form):
    with pytest.raises(InputError, match="cut short"):
        read(FORMS[form]()[:-50])


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"SQLite format 3\0" + bytes(99), "a database"),
        (b"Obj\x01\x04\x14avro.codec\0", "Avro"),
        (b"7z\xbc\xaf\x27\x1c\0", "7z"),
        (b"**COMPRESSED** **COMPRESSED**\0", "CPORT"),
        (zipped(**{"[Content_Types].xml": "", "word/document.xml": ""}), "Word"),
        (FRAME.to_json(), "one object on each line"),
        (FRAME.to_json(indent=2), "one object on each line"),
        (FRAME.to_json(orient="split"), "one object on each line"),
        (bytes(range(99)), "no other format"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "file",
)
def test_a_valid_file_of_another_kind_is_named_and_not_called_damaged(read, content, name):
    with pytest.raises(InputError, match=name) as caught:
        read(content)
    assert "damaged" not in str(caught.value)


def test_feather_from_pandas_and_polars_keeps_its_bands_and_lists(read):
    bands = read(feather(pa.table(pd.DataFrame({"y": pd.cut([15, 5, 99], [0, 9, 20])})))).cells.y
    assert (list(bands.cat.categories), list(bands.cat.codes)) == (
        ["0 to 9", "9 to 20"],
        [1, 0, -1],
    )
    lists = pa.array([["a"], []], pa.list_(pa.string_view()))
    assert list(map(list, read(feather(pa.table({"y": lists}))).cells.y)) == [["a"], []]


def test_a_text_file_may_start_with_the_letters_of_a_format(read):
    assert read("ORCID,y,t\n7,1,0\n").names == ["ORCID", "y", "t"]


def test_a_spreadsheets_duration_may_have_any_number_of_hours(read):
    spans = [datetime.timedelta(hours=hours) for hours in (99, 120, 2400)]
    table = read(ods(data=[["y", "t"], *([span, 1] for span in spans)]))
    assert values(table)["y"] == [4.125, 5, 100]


def test_sparks_timestamps_keep_their_century(read):
    # Older versions of pyarrow write a wrong time of day before 1970.
    moments = [datetime.datetime(9999, 12, 31, 3), datetime.datetime(1600, 1, 2)]
    table = pa.table({"y": pa.array(moments, pa.timestamp("us"))})
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    assert (
        values(read(written(lambda file: pq.write_table(table, file, **options))))["y"] == moments
    )


@pytest.mark.parametrize("end", ["9999-12-31T00:00:00.000000", "1816-03-29T05:56:08.066277376"])
def test_an_orc_timestamp_that_pyarrow_cannot_hold_or_has_wrapped_is_refused(read, end):
    with pytest.raises(InputError, match=r"cannot read \(a timestamp such as 9999-12-31"):
        read(as_orc(pa.table({"y": np.array([np.datetime64(end)])})))


@pytest.mark.parametrize("write", [xpt, sas7bdat])
def test_sas_dates_times_and_codes_are_read_by_their_format(read, write):
    frame = pd.DataFrame({"day": [23_436, 2_936_549], "at": [36_000, np.nan], "time": 5400, "q": 2})
    forms = {"day": "YYMMDD", "at": "DATETIME", "time": "TIME", "q": "YESNO"}
    table = read(write(frame, variable_format=forms))
    found = values(table)
    assert found["day"] == [datetime.datetime(2024, 3, 1), datetime.datetime(9999, 12, 31)]
    assert found["at"] == [pd.Timestamp("1960-01-01 10:00"), pd.NaT]
    assert (found["time"], found["q"]) == ([1.5, 1.5], [2, 2])
    assert "labels of 'q' are in a SAS catalog" in table.notes[-1]


def test_a_second_data_set_in_a_transport_file_is_not_read_as_rows(read):
    content = xpt(FRAME)
    with pytest.raises(InputError, match="2 data sets"):
        read(content + content[240:])


def test_whole_numbers_in_json_lines_keep_their_digits_beside_a_gap(read):
    ids = [10**17 + 1, None, 10**17 + 2]
    table = read("\n".join(json.dumps({"id": own, "x": 1}) for own in ids))
    assert table.cells.id.dropna().tolist() == ids[::2]


def test_json_lines_may_have_gaps_inner_objects_and_long_ids(read):
    records = [
        {"id": 2**70 + 1, "user": {"age": 30}, "tags": ["a"], "x": 1.234},
        {"x": 2, "id": 2**70 + 2, "price": "1,5", "half": "\ud800"},
    ]
    table = read("\n\n".join(map(json.dumps, records)))
    assert table.cells.index.tolist() == [1, 3]
    assert table.cells.id.tolist() == [str(2**70 + 1), str(2**70 + 2)]
    assert (table.cells.tags[1], table.cells.half[3]) == ('["a"]', "\\ud800")
    assert values(table)["x"] == [1.234, 2]
    np.testing.assert_array_equal(values(table)["user.age"], [30, np.nan])


@pytest.mark.parametrize(
    "line", ['{"y": 2', "[1]", '{"y":' * 5000, '{"a.b": 1, "a": {"b": 2}}'], ids=range(4)
)
def test_a_wrong_line_of_json_is_named(read, line):
    with pytest.raises(InputError, match="Line 2 "):
        read('{"y": 1}\n' + line)


LONG = pa.array(["long" * 8000]).take(np.zeros(200, int))
CODES = pa.array(np.zeros(2000, np.int8))


@pytest.mark.parametrize(
    "build",
    [
        lambda: feather(pa.table({"y": np.zeros(10**6)})),
        lambda: feather(pa.table({"y": pa.DictionaryArray.from_arrays(CODES, LONG[:1])})),
        lambda: feather(pa.table({"y": pa.RunEndEncodedArray.from_arrays([10**6], [1.0])})),
        lambda: as_orc(pa.table({"y": LONG})),
        lambda: sas7bdat(FRAME, n_rows=10**6),
        lambda: "".join(f'{{"key {k}": 1}}\n' for k in range(3000)),
        lambda: pa.compress(b"0,0\n" * 10**6, "zstd", asbytes=True),
        lambda: tar(data=gzip.compress(b"0,0\n" * 10**6)),
    ],
    ids=["feather", "dictionary", "runs", "orc", "sas7bdat", "json keys", "zstd", "two layers"],
)
def test_each_format_is_held_to_the_limit_on_expansion(read, build, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_ALLOWED", 10**6)
    monkeypatch.setattr(limits, "MAX_EXPANSION", 50)
    with pytest.raises(ResourceError, match="expand more than"):
        read(build())


def test_rows_that_take_no_bytes_count_as_cells(read):
    nothing = pa.Array.from_buffers(pa.null(), 10**9, [None])
    with pytest.raises(ResourceError, match="cells"):
        read(feather(pa.table({"y": nothing})))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory from /proc")
def test_a_file_of_two_gigabytes_of_zeros_is_given_up_within_a_quarter_of_that(tmp_path):
    content = feather(pa.table({"y": np.zeros(2 * 10**6)}), times=125)
    (tmp_path / "zeros").write_bytes(content)
    # A process inherits its parent's peak, so a small one starts the reader and measures it.
    measure = (
        "import resource, subprocess, sys; status = subprocess.call(sys.argv[1:]); "
        "print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    allowed = str(limits.allowed_size(len(content)))
    reader = [sys.executable, "-P", unpacker.__file__, allowed, str(limits.MAX_CELLS)]
    with (tmp_path / "zeros").open("rb") as file:
        printed = subprocess.check_output([sys.executable, "-c", measure, *reader], stdin=file)
    status, kilobytes = map(int, printed.split())
    assert status == unpacker.TOO_LARGE
    assert kilobytes < 500_000


@pytest.mark.parametrize(
    "write",
    [xpt, sas7bdat, json_lines, lambda f: feather(pa.table(f)), lambda f: as_orc(pa.table(f))],
    ids=["xpt", "sas7bdat", "json lines", "feather", "orc"],
)
def test_an_id_from_each_format_stays_text(read, tmp_path, write):
    ids = read(write(pd.DataFrame({"id": ["=1+1", "007", "@x"]}))).cells.id
    for name in ("out.csv", "out.xlsx"):
        write_effects(pd.DataFrame({"effect": [1, 2, 3]}), ids, str(tmp_path / name))
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines[1:] == ['"\'=1+1",1', '"007",2', '"\'@x",3']
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(each, "s") for each in ids]
