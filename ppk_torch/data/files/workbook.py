"""Excel workbooks."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any

import openpyxl

from ppk_torch.data import wording
from ppk_torch.data.files.header import HEAD_RECORDS, Record, count_wanted, filled
from ppk_torch.data.files.layout import assemble
from ppk_torch.data.files.table import ReadOptions, Table
from ppk_torch.data.frames import find_column
from ppk_torch.data.limits import check_size
from ppk_torch.errors import InputError

_LAST_ROW = 1_048_576


def read_workbook(data: bytes, stored: int, options: ReadOptions) -> Table:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), stored)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with closing(_open(data, results=True)) as book:
            name = _choose_sheet(book, options)
            table = assemble(_records(book[name], stored), options, stored, text=False)
            several = len(book.worksheets) > 1
        _refuse_uncalculated(data, name, stored, table)
    return replace(table, notes=(f"Read the sheet {name!r}.",) * several + table.notes)


def _open(data: bytes, results: bool) -> Any:
    return openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=results, keep_links=False
    )


def _records(sheet: Any, stored: int) -> Iterator[Record]:
    sheet.reset_dimensions()  # many programs record a wrong extent
    size = 0
    for number, row in enumerate(islice(sheet.iter_rows(values_only=True), _LAST_ROW), start=1):
        # A cell far to the right, or one long text used many times, costs the file nothing.
        size += len(row) + sum(len(cell) for cell in row if isinstance(cell, str))
        check_size(size, stored)
        cells = list(row)
        while cells and cells[-1] is None:
            cells.pop()
        yield number, cells


def _choose_sheet(book: Any, options: ReadOptions) -> str:
    """The sheet that is named, or the only one with the wanted columns."""
    names = [sheet.title for sheet in book.worksheets]
    if options.sheet is not None:
        chosen = find_column(options.sheet, names)
        if chosen is None:
            raise InputError(
                f"There is no sheet {options.sheet!r}. The sheets are {wording.listing(names, 12)}."
            )
        return chosen

    merits = {}
    for sheet in book.worksheets:
        head = [cells for _, cells in islice(_records(sheet, 0), HEAD_RECORDS) if filled(cells)]
        if head and sheet.sheet_state == "visible":
            found = max(count_wanted(cells, options.wanted) for cells in head)
            merits[sheet.title] = found, len(head) > 1
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1:
        raise InputError(
            f"The data could be on any of the sheets {wording.listing(best, 12)}. "
            "Choose one with --sheet."
        )
    return (best or names)[0]


def _refuse_uncalculated(data: bytes, sheet: str, stored: int, table: Table) -> None:
    """A workbook that a script wrote has formulas without results, which read as empty cells."""
    empty = [name for name in table.names if table.cells[name].isna().all()]
    if not empty or not len(table.cells):
        return
    first = table.cells.index[0]
    with closing(_open(data, results=False)) as book, closing(_open(data, results=True)) as results:
        formulas, values = (
            next(islice(_records(each[sheet], stored), first - 1, None))[1]
            for each in (book, results)
        )
    if len(filled(formulas)) > len(filled(values)) and not _was_calculated(data):
        raise InputError(
            "The workbook has formulas whose results were never saved, so "
            f"{wording.listing(empty)} would read as empty. Open it in a spreadsheet program and "
            "save it again."
        )


def _was_calculated(data: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return "xl/calcChain.xml" in archive.namelist()
