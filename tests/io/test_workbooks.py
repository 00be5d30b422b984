import datetime
import gzip
import io
import struct
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ppk_torch.data import limits
from ppk_torch.errors import InputError, ResourceError
from tests.io.writers import ods, ods_cell, ods_row, values, workbook, xls, zipped
from tests.tables import file_table

pytestmark = pytest.mark.filterwarnings("error")
each_format = pytest.mark.parametrize("write", [workbook, xls, ods], ids=["xlsx", "xls", "ods"])

FRAME = file_table(12)
ROWS = [list(FRAME.columns), *FRAME.to_numpy().tolist()]
LAYOUTS = {
    "plain": {"data": ROWS},
    "title and margin": {"data": [["Trial"], [], *([None, *row] for row in ROWS)]},
    "empty rows": {"data": [*ROWS[:5], [], [None, " "], *ROWS[5:]]},
    "footer": {"data": [*ROWS, ["Total", 1, None, 6, 40], [], ["Source: survey of 2024"]]},
    "numbers as text": {"data": [*ROWS[:5], *(list(map(str, row)) for row in ROWS[5:])]},
    "other sheets": {"cover": [["Read me"]], "blank": [], "data": ROWS, "key": [["a"], [1]]},
    "a hidden copy": {"old": ROWS[:4], "data": ROWS, "hidden": ["old"]},
}


@each_format
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_of_a_workbook_gives_the_same_table(read, write, layout):
    assert values(read(write(**LAYOUTS[layout]))) == FRAME.to_dict("list")


@each_format
@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped(a=data)], ids=["gzip", "zip"])
def test_a_compressed_workbook_is_read(read, write, pack):
    assert values(read(pack(write(data=ROWS)))) == FRAME.to_dict("list")


@each_format
def test_two_sheets_that_fit_need_the_option(read, write):
    content = write(spring=ROWS, autumn=ROWS[:4])
    with pytest.raises(InputError, match=r"'spring', 'autumn'.*--sheet"):
        read(content)
    assert len(read(content, sheet="Autumn").cells) == 3


@each_format
def test_each_type_of_cell_is_read_alike_in_every_format(read, write):
    moment, clock, hours = datetime.datetime(2024, 3, 3, 9, 30), datetime.time(14, 30), 1 / 24
    rows = [
        ["y", "t", "id", "when", "clock", "wait"],
        [0.0, True, 17, moment, clock, datetime.timedelta(6 * hours)],
        [],
        ["#DIV/0!", False, 18, None, datetime.time(0, 15), datetime.timedelta(36 * hours)],
    ]
    table = read(write(data=rows))
    found = values(table)
    assert_array_equal(found["y"], [0, np.nan])
    assert (found["t"], found["clock"], found["wait"]) == ([1, 0], [14.5, 0.25], [0.25, 1.5])
    assert found["when"] == [moment, pd.NaT]
    assert table.cells.id.map(str).to_dict() == {2: "17", 4: "18"}


def test_an_xls_that_counts_days_from_1904_gives_the_same_date(read):
    day = datetime.datetime(2024, 3, 3)
    assert values(read(xls(data=[["y"], [day]], dates_1904=True))) == {"y": [day]}


def test_repeats_and_merged_cells_in_an_ods_keep_their_places(read):
    covered = b"<table:covered-table-cell><text:p>unseen</text:p></table:covered-table-cell>"
    rows = [["y", "t", "a"], ods_row([ods_cell(1, 3).encode()], 2), ods_row([], 5), [2, covered, 3]]
    cells = read(ods(data=rows)).cells
    assert cells.T.to_dict("list") == {2: [1, 1, 1], 3: [1, 1, 1], 9: [2, None, 3]}


def test_an_ods_cell_has_its_own_text_and_not_its_comment(read):
    cell = (
        b"<table:table-cell><office:annotation><text:p>check</text:p></office:annotation>"
        b'<text:p>Le<text:s text:c="2"/><text:span>Mans</text:span></text:p><text:p>Sud</text:p>'
        b"</table:table-cell>"
    )
    assert read(ods(data=[["y", "city"], [1, cell]])).cells.city.tolist() == ["Le  Mans\nSud"]


def test_a_formula_whose_saved_result_is_empty_text_was_calculated(read):
    with zipfile.ZipFile(io.BytesIO(workbook(data=[["y", "t"], [1, '=""']]))) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    saved = {name: xml.replace(b'<c r="B2"', b'<c r="B2" t="str"') for name, xml in parts.items()}
    assert read(zipped(**saved)).cells.t.isna().all()
    with pytest.raises(InputError, match="formulas"):
        read(zipped(**parts))


def renamed_stream(name):
    """An xls whose only stream has another name. An entry is 64 bytes of name, then its length."""
    content = xls(data=ROWS)
    start, text = content.index("Workbook".encode("utf-16-le")), (name + "\0").encode("utf-16-le")
    return content[:start] + struct.pack("<64sH", text, len(text)) + content[start + 66 :]


def locked_xls():
    """The record that follows the first becomes FILEPASS."""
    content = xls(data=ROWS)
    return content[:532] + b"\x2f\x00" + content[534:]


def looped_xls():
    """The workbook becomes a short stream, whose table of sectors says that 0 follows 0."""
    content = bytearray(xls(data=[["y"], [1]]))
    start = content.index("Workbook".encode("utf-16-le"))
    struct.pack_into("<2i", content, start + 116, 0, 100)
    struct.pack_into("<2i", content, start - 12, 0, 4096)  # the root holds the short streams
    table = 512 * (1 + struct.unpack_from("<i", content, 76)[0])
    struct.pack_into("<2i", content, 60, spare := len(content) // 512 - 1, 1)
    struct.pack_into("<i", content, table + 4 * spare, -2)
    return bytes(content) + bytes(512)


BROKEN = {
    "xls with a loop": (looped_xls, "form a loop"),
    "xls cut short": (lambda: xls(data=ROWS)[:-900], "cut short"),
    "ods cut short": (lambda: ods(data=ROWS)[:-40], "cut short"),
    "ods with broken XML": (lambda: ods(data=[*ROWS, "<table:table-row>"]), "damaged"),
    "ods with a negative count": (lambda: ods(data=[*ROWS, ods_row([1], -5)]), "damaged"),
    "ods with entities": (
        lambda: ods(data=ROWS, prologue='<!DOCTYPE a [<!ENTITY b "c">]>'),
        "entities",
    ),
    "locked xls": (locked_xls, "password"),
    "locked xlsx": (lambda: renamed_stream("EncryptedPackage"), "password"),
    "locked ods": (lambda: ods(data=ROWS, manifest="<manifest:encryption-data/>"), "password"),
    "doc": (lambda: renamed_stream("WordDocument"), "no workbook"),
    "odt": (lambda: zipped(**{"content.xml": "<text><table/></text>"}), "no sheet"),
    "xlsb": (lambda: zipped(**{"[Content_Types].xml": "", "xl/workbook.bin": ""}), "xlsb"),
    "ods never calculated": (
        lambda: ods(data=[["y", "t"], [1, b'<table:table-cell table:formula="of:=1"/>']]),
        "formulas.*'t'",
    ),
}


@pytest.mark.parametrize("case", BROKEN)
def test_a_broken_workbook_is_refused_with_its_cause(read, case, capsys):
    build, message = BROKEN[case]
    with pytest.raises(InputError, match=message):
        read(build())
    assert not capsys.readouterr().out


SPACES = b'<table:table-cell><text:p><text:s text:c="900000000"/></text:p></table:table-cell>'
HUGE = {
    "rows": ([ods_row([1, 2], 10**9)], "cells"),
    "columns": ([[ods_cell(1, 10**9).encode()]], "columns"),
    "rows and columns": ([ods_row([ods_cell(1, 40).encode()], 10**6)], "expand"),
    "a far cell": ([ods_row([], 10**9), [1]], "limit of 4 GB"),
    "text": ([ods_row(["long" * 250], 10**6)], "expand"),
    "spaces": ([[SPACES]], "expand"),
}


@pytest.mark.parametrize("case", HUGE)
def test_an_ods_that_claims_a_huge_table_is_refused_before_the_memory_is_spent(read, case):
    rows, message = HUGE[case]
    content = ods(data=[["y", "t"], *rows])
    tracemalloc.start()
    try:
        with pytest.raises((InputError, ResourceError), match=message):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("write", [xls, ods])
def test_one_long_text_used_many_times_counts_as_expansion(read, write, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_ALLOWED", 10**6)
    with pytest.raises(ResourceError, match="expand more than"):
        read(write(data=[["y", "t"]] + [["long" * 8000, 1]] * 1000))
