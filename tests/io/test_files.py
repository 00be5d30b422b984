import bz2
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ppk_torch.data import limits
from ppk_torch.errors import InputError, ResourceError
from ppk_torch.io.reader import read_table
from ppk_torch.runtime.shards import ALONE
from tests.io.writers import values, workbook, written, zipped
from tests.tables import file_table

pytestmark = pytest.mark.filterwarnings("error")

FRAME = file_table()
CSV = FRAME.to_csv(index=False)
LINES = CSV.splitlines(keepends=True)


ROWS = [list(FRAME.columns), *FRAME.to_numpy().tolist()]
EUROPEAN = FRAME.assign(
    income=[f"{v:,.2f} €".translate(str.maketrans(",.", ".,")) for v in FRAME.income]
).to_csv(index=False, sep=";", decimal=",")

FORMS = {
    "plain": CSV,
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "bars": FRAME.to_csv(index=False, sep="|"),
    "spaces": FRAME.to_csv(index=False, sep=" "),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "padded": CSV.replace(",", " , "),
    "semicolons and decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "euros": EUROPEAN.encode("cp1252"),
    "dollars": FRAME.assign(income=FRAME.income.map("${:,.2f}".format)).to_csv(index=False),
    "sep line": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    **{name: CSV.encode(name) for name in ("utf-32", "cp1252")},
    "two encodings": "".join(LINES[:30]).encode() + "".join(LINES[30:]).encode("cp1252"),
    **{repr(end): CSV.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n")},
    "no last line end": CSV.rstrip(),
    "title": "Coupon trial, spring 2024\nExported by Ann\n\n" + CSV,
    "padded title": "Coupon trial,,,,\n,,,,\n" + CSV,
    "comments": "# made by a script, version 2\n"
    + "".join(LINES[:9])
    + "# wave 2\n"
    + "".join(LINES[9:]),
    "empty rows": "".join(LINES[:9]) + ",,,,\n \n" + "".join(LINES[9:]) + ",,,,\n" * 3,
    "empty columns": "".join("," + line.replace(",", ",,", 1) for line in LINES),
    "total and footnote": CSV + "Total,1,,30,200\n\nSource: survey of 2024\n",
    "repeated header": "".join(LINES[:9] + LINES[:1] + LINES[9:]),
    "pandas index": FRAME.to_csv(),
    "pandas index twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "R write.csv": FRAME.set_axis(map(str, range(1, 61))).to_csv(quoting=2),
    "R write.table": FRAME.to_csv(sep=" ", index_label=False),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zip": zipped(data=CSV),
    "xlsx": workbook(data=ROWS),
    "xlsx with a cover, a title and a margin": workbook(
        cover=[["Read me"]], data=[["Trial"], [], *([None, *row] for row in ROWS)]
    ),
    "xlsx with numbers as text": workbook(data=[*ROWS[:9], *(list(map(str, r)) for r in ROWS[9:])]),
    "parquet": written(FRAME.to_parquet),
    "parquet with an index": written(FRAME.set_axis(np.arange(60) ** 2).to_parquet),
    "stata 114": written(lambda file: FRAME.to_stata(file, write_index=False)),
    "stata 118 with labels": written(
        lambda file: FRAME.astype({"city": "category"}).to_stata(
            file, write_index=False, version=118
        )
    ),
}


@pytest.mark.parametrize("wanted", [("y", "t"), ()], ids=["names known", "names unknown"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_file_gives_the_same_table(read, form, wanted):
    found = values(read(FORMS[form], wanted))
    found["city"] = [city.strip() for city in found["city"]]
    assert found == FRAME.to_dict("list")


def test_standard_input_is_read_like_a_file(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FORMS["gzip"])))
    assert values(read_table("-", shards=ALONE)) == FRAME.to_dict("list")


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("title", "Skipped lines 1, 2 above the header"),
        ("total and footnote", "Skipped lines 62, 64 below the table"),
        ("repeated header", "Skipped line 10"),
        ("pandas index", "Column 1 has no name"),
        ("cp1252", "read as cp1252. If 'Köln' is misspelt"),
        ("xlsx with a cover, a title and a margin", "sheet 'data'"),
    ],
)
def test_whatever_is_skipped_or_assumed_is_noted(read, form, note):
    assert note in " ".join(read(FORMS[form]).notes)


def test_rows_are_numbered_as_an_editor_shows_them(read):
    table = read('Title\n\ny,t,note\n1,0,"two\nlines"\n\n2,1,x\n')
    assert table.cells.index.tolist() == [4, 7]
    assert table.cells.note.tolist() == ["two\nlines", "x"]


def test_a_short_row_is_kept_and_noted(read):
    table = read("y,t,a\n1,0,5\n2,1\n3,1,7\n")
    assert np.isnan(values(table)["a"]).tolist() == [False, True, False]
    assert "line 3" in table.notes[0]


def test_a_last_row_with_only_its_first_cell_is_still_a_row(read):
    table = read("city,y,t\nLyon,1,0\nLe Mans,2,1\nLe Mans,,\n")
    assert len(table.cells) == 3


def test_a_last_row_that_starts_with_the_answer_average_is_not_a_total(read):
    assert len(read("health,y,t\nAverage,1,0\nGood,2,1\nAverage,3,1\n").cells) == 3


def test_a_stray_byte_changes_only_its_own_cell(read):
    table = read("y,t,a,b\n1,0,Köln,x\n2,1,Köln,".encode() + b"\xe9\n")
    assert (table.cells.a.tolist(), table.cells.b.tolist()) == (["Köln"] * 2, ["x", "é"])


def test_a_single_column_keeps_its_commas(read):
    assert values(read("dose\n1,5\n2,25\n3,5\n", wanted=("dose",))) == {"dose": [1.5, 2.25, 3.5]}


@pytest.mark.parametrize(
    ("cities", "encoding"),
    [(["Москва", "Казань", "Самара"], "cp1251"), (["東京都", "大阪府", "北海道"], "cp932")],
)
def test_labels_in_other_scripts_stay_distinct_and_an_option_spells_them(read, cities, encoding):
    frame = FRAME.assign(city=np.resize(cities, 60))
    content = frame.to_csv(index=False).encode(encoding)
    assert read(content).cells.city.nunique() == 3
    assert read(content, encoding=encoding).cells.city.tolist() == frame.city.tolist()


def test_other_columns_settle_a_doubtful_decimal_mark_and_date(read):
    table = read("y;t;a;start;end\n0,5;0;1.234;01/02/2024;13/02/2024\n")
    assert values(table)["a"] == [1234]
    assert values(table)["start"] == [pd.Timestamp("2024-02-01")]


def test_a_semicolon_file_with_no_evidence_asks_for_the_decimal_mark(read):
    content = "y;t;a\n1;0;1.234\n2;1;567\n"
    with pytest.raises(InputError, match=r"'1.234' \(line 2\).*--decimal"):
        values(read(content))
    assert values(read(content, decimal=","))["a"] == [1234, 567]


def test_the_users_own_markers_become_missing(read):
    table = read("y,t,a\n1,0,-99\n2,1,Refused\n3,1,-99.0\n4,0,7\n", missing=("-99", "refused"))
    assert np.isnan(values(table)["a"]).tolist() == [True, True, True, False]


def test_an_id_is_not_taken_for_a_marker(read):
    assert read("y,t,ID\n1,0,99\n", missing=("99",), id="id").cells.ID.tolist() == ["99"]


def test_a_repeated_name_is_numbered_unless_it_has_a_role(read):
    assert read("y,t,other,other\n1,0,a,b\n").names == ["y", "t", "other", "other (2)"]
    with pytest.raises(InputError, match="Two columns are named 'y'"):
        read("y,t,y\n1,0,2\n")


def test_an_option_chooses_between_sheets_that_both_fit(read):
    content = workbook(spring=ROWS, autumn=ROWS[:11])
    with pytest.raises(InputError, match=r"'spring', 'autumn'.*--sheet"):
        read(content)
    assert len(read(content, sheet="Autumn").cells) == 10


def test_a_partly_labelled_stata_column_stays_numeric(read):
    labels = {"age": {int(FRAME.age[0]): "refused"}}
    table = read(written(lambda f: FRAME.to_stata(f, write_index=False, value_labels=labels)))
    assert values(table)["age"] == FRAME.age.tolist()
    assert "'refused'" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no table"),
        ("".join(LINES[1:]), "Line 1 holds numbers"),
        (CSV + "30,1,000.5,Lyon,1,2\n", "Line 62 has 6 cells"),
        (CSV.replace("Lyon", '"Lyon', 1), "quotation mark"),
        (CSV.replace("Lyon", '"Lyon', 2), "quotation mark"),
        (FORMS["gzip"][:-20], "cut short"),
        (FORMS["xlsx"][:-20], "cut short"),
        (FORMS["parquet"][:-20], "cut short"),
        (FORMS["stata 114"][:-200], "cut short"),
        (zipped(a=CSV, b=CSV), "2 files"),
        (workbook(data=[["y", "t", "a"], [1, 0, "=A2*2"]]), "formulas"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "starts like xls, but is cut short"),
        ('[{"y": 1}]', "JSON"),
        (bytes(range(256)), "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 35 else "file",
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_misspelt_path_gets_a_suggestion(tmp_path):
    (tmp_path / "trial.csv").write_text(CSV)
    with pytest.raises(InputError, match=r"Did you mean 'trial\.csv'"):
        read_table(tmp_path / "trail.csv", shards=ALONE)


def test_too_many_columns_are_refused(read):
    with pytest.raises(InputError, match="20,001 columns"):
        read(",".join(f"c{j}" for j in range(20_001)) + "\n")


def test_a_small_file_that_expands_hugely_is_refused_before_it_is_all_unpacked(read):
    # The damage at the end would be the error if the reader went that far.
    with pytest.raises(ResourceError, match="expand more than"):
        read(gzip.compress(b"0" * 10**7) * 10 + b"damage" * 10**6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: zipped(data="0,0\n" * 10**6),
        lambda: workbook(data=[["y", "t"]] + [["long" * 8000, 1]] * 200),
        lambda: written(lambda f: pq.write_table(pa.table({"y": np.zeros(10**7, np.int8)}), f)),
        lambda: written(lambda f: pq.write_table(pa.table({"y": ["long" * 8000] * 1000}), f)),
    ],
    ids=["zip", "xlsx", "parquet rows", "parquet text"],
)
def test_every_container_is_held_to_the_limit_on_expansion(read, build, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_ALLOWED", 10**6)
    with pytest.raises(ResourceError, match="expand more than"):
        read(build())
