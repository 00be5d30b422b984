"""Excel workbooks since 2007."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import Any

from ppk_torch.data.limits import check_size
from ppk_torch.errors import InputError
from ppk_torch.io.table import ReadOptions, Table
from ppk_torch.io.workbook import Sheet, empty_columns, read_sheet, uncalculated

_LAST_ROW = 1_048_576
_STRICT = b"http://purl.oclc.org/ooxml/"
_NAMESPACE = re.compile(rb"(?<==[\"'])" + re.escape(_STRICT) + rb"(\w+)/")


def read_xlsx(data: bytes, stored: int, options: ReadOptions) -> Table:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), stored)
        members = archive.namelist()
        if "_rels/.rels" in members and _STRICT in archive.read("_rels/.rels"):
            data = _as_transitional(archive)
    if any(name.startswith(("word/", "ppt/")) for name in members):
        raise InputError("The data file is a Word or PowerPoint document. Save the table as CSV.")
    if "xl/workbook.bin" in members:
        raise InputError("The data file is a binary workbook (xlsb). Save it as xlsx or CSV.")
    with _open(data, results=True) as book:
        sheets = [
            Sheet(sheet.title, sheet.sheet_state == "visible", partial(_rows, sheet))
            for sheet in book.worksheets
        ]
        name, table = read_sheet(sheets, stored, options)
    if (empty := empty_columns(table)) and "xl/calcChain.xml" not in members:
        formulas, values = (_row(data, name, table.cells.index[0], each) for each in (False, True))
        # A result that is the empty text has no value either, but it has a type.
        pairs = zip(formulas, values, strict=True)
        if any(f.data_type == "f" and v.value is None and v.data_type == "n" for f, v in pairs):
            raise uncalculated(empty)
    return table


def _as_transitional(archive: zipfile.ZipFile) -> bytes:
    """A Strict workbook under the older names of its XML, which are all that openpyxl knows."""
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as renamed:
        for name in dict.fromkeys(archive.namelist()):
            older = rb"http://schemas.openxmlformats.org/\1/2006/"
            renamed.writestr(name, _NAMESPACE.sub(older, archive.read(name)))
    return copy.getvalue()


@contextmanager
def _open(data: bytes, results: bool) -> Iterator[Any]:
    """The workbook, with each formula as its saved result or else as its text."""
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)
        with closing(book):
            yield book


def _rows(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # many programs record a wrong extent
    return islice(sheet.iter_rows(values_only=True), _LAST_ROW)


def _row(data: bytes, name: str, number: int, results: bool) -> Sequence[Any]:
    with _open(data, results) as book:
        book[name].reset_dimensions()
        return next(book[name].iter_rows(number, number))
