"""Excel workbooks before 2007, whose sheets have at most 65,536 rows and 256 columns."""

import io
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

from ppk_torch.errors import InputError
from ppk_torch.io.decoding import codec_name
from ppk_torch.io.table import ReadOptions, Table
from ppk_torch.io.workbook import Sheet, as_shown, read_sheet

_LOCKED = "The workbook is password-protected. Open it, and save a copy without the password."


def read_xls(data: bytes, stored: int, options: ReadOptions) -> Table:
    import xlrd

    _check_container(data)
    try:
        book = xlrd.open_workbook(
            file_contents=data,
            logfile=io.StringIO(),  # its remarks would go to standard output
            encoding_override=options.encoding and codec_name(options.encoding),
            formatting_info=True,  # only its format tells a duration from a date
            on_demand=True,
            ragged_rows=True,
        )
    except xlrd.XLRDError as error:
        if "encrypted" in str(error):
            raise InputError(_LOCKED) from error
        raise
    with book:
        load = lru_cache(maxsize=1)(partial(_load, book))
        sheets = [
            Sheet(name, not load(name).visibility, partial(_rows, book, load, name))
            for name in book.sheet_names()
        ]
        return read_sheet(sheets, stored, options)[1]


def _check_container(data: bytes) -> None:
    """Refuse the other Office documents in this container, and any xlsx that has a password."""
    from xlrd.compdoc import CompDoc

    container = CompDoc(data, logfile=io.StringIO())
    streams = {entry.name.lower(): entry for entry in container.dirlist}
    if "encryptedpackage" in streams:
        raise InputError(_LOCKED)
    workbooks = [streams[name] for name in ("workbook", "book") if name in streams]
    if not workbooks:
        raise InputError(
            "The data file is an Office document with no workbook in it. Save the table as xlsx "
            "or CSV."
        )
    for stream in workbooks:
        # xlrd would follow a short stream's sectors round a loop until memory ran out.
        sector, seen = stream.first_SID, set()
        while sector >= 0 and stream.tot_size < container.min_size_std_stream:
            if sector in seen:
                raise ValueError("its sectors form a loop")
            seen.add(sector)
            sector = container.SSAT[sector]


def _load(book: Any, name: str) -> Any:
    """The sheet, which the workbook then forgets, so that only one is held at a time."""
    sheet = book.sheet_by_name(name)
    if book.on_demand:
        book.unload_sheet(name)
    return sheet


def _rows(book: Any, load: Callable[[str], Any], name: str) -> Iterator[list[Any]]:
    import xlrd
    from openpyxl.styles.numbers import is_timedelta_format
    from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            form = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            epoch = MAC_EPOCH if book.datemode else WINDOWS_EPOCH
            try:
                return from_excel(cell.value, epoch, timedelta=is_timedelta_format(form))
            except (OverflowError, ValueError):
                return "#VALUE!"
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return as_shown(cell.value)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#N/A")
        return cell.value or None

    for row in load(name).get_rows():
        yield [value(cell) for cell in row]
