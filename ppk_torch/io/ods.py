"""OpenDocument spreadsheets, as LibreOffice saves them.

A cell or a row can say that it repeats any number of times. Repeats are therefore counted against
the limits as they are met, and spelt out only for the sheet that is read.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import chain, repeat
from typing import Any
from xml.parsers import expat

from ppk_torch.data.limits import MAX_FILE_COLUMNS, check_shape, check_size
from ppk_torch.errors import InputError
from ppk_torch.io.table import ReadOptions, Table
from ppk_torch.io.workbook import Sheet, as_shown, empty_columns, read_sheet, uncalculated

_CELLS = ("table-cell", "covered-table-cell")
_SPACES = {"s": " ", "tab": "\t", "line-break": "\n"}
_ASIDES = ("annotation", "frame", "shapes", "custom-shape", "tracked-changes", "dde-links")
_CELL_BYTES = 8
_DURATION = re.compile(r"(-?)P(?:0+Y)?(?:0+M)?(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
_SECONDS = (86_400, 3_600, 60, 1)


def read_ods(data: bytes, stored: int, options: ReadOptions) -> Table:
    content = _Content(stored)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), stored)
        manifest = "META-INF/manifest.xml"
        if manifest in archive.namelist() and b"encryption-data" in archive.read(manifest):
            raise InputError(
                "The spreadsheet is password-protected. Open it, and save a copy without the "
                "password."
            )
        with archive.open("content.xml") as stream:
            content.parser().ParseFile(stream)
    sheets = [Sheet(name, grid.visible, grid.rows) for name, grid in content.grids.items()]
    name, table = read_sheet(sheets, stored, options)
    if content.grids[name].lacks_results and (empty := empty_columns(table)):
        raise uncalculated(empty)
    return table


@dataclass
class _Grid:
    """A sheet as runs: how often a row repeats, its values, and how often each of them repeats."""

    visible: bool = True
    lacks_results: bool = False
    runs: list[tuple[int, list[Any], list[int]]] = field(default_factory=list)
    column_styles: list[str] = field(default_factory=list)

    def rows(self) -> Iterator[list[Any]]:
        for times, values, counts in self.runs:
            yield from repeat(list(chain.from_iterable(map(repeat, values, counts))), times)


class _Content:
    """Collects the sheets from the parser's events, without building a tree."""

    def __init__(self, stored: int) -> None:
        self.stored, self.size = stored, 0
        self.grids: dict[str, _Grid] = {}
        self.grid = _Grid()
        self.hidden_styles: set[str] = set()
        self.duration_styles: set[str] = set()
        self.style = ""
        self.in_spreadsheet = False
        self.aside = 0  # the depth inside a comment or a drawing, whose text is no cell's
        self.paragraph = 0
        self.empty_rows, self.times, self.width = 0, 1, 0
        self.values: list[Any] = []
        self.counts: list[int] = []
        self.cell: dict[str, str] = {}
        self.text: list[str] = []

    def parser(self) -> expat.XMLParserType:
        def refuse(*_: Any) -> None:
            raise ValueError("it defines XML entities")

        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.EntityDeclHandler = self._characters, refuse
        return parser

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = _local(tag)
        # LibreOffice adds a second value-type, which alone can say "error".
        error = attributes.pop("calcext:value-type", "") == "error"
        found = {_local(name): value for name, value in attributes.items()}
        if self.aside or tag in _ASIDES:
            self.aside += 1
        elif not self.in_spreadsheet:
            self.in_spreadsheet = tag == "spreadsheet"
            self._note_style(tag, found)
        elif tag in _CELLS:
            self.cell, self.text = found | {"value-type": "error"} if error else found, []
        elif tag in ("p", "h"):
            self.paragraph += 1
            self.text.append("\n" if self.text else "")
        elif tag in _SPACES:
            self._spend(count := _repeats(found, "c"))
            self.text.append(_SPACES[tag] * count)
        elif tag == "table-row":
            self.times, self.width = _repeats(found, "number-rows-repeated"), 0
            self.values, self.counts = [], []
        elif tag == "table-column":
            styles = self.grid.column_styles
            count = min(_repeats(found, "number-columns-repeated"), MAX_FILE_COLUMNS - len(styles))
            self._spend(count)
            styles += [found.get("default-cell-style-name", "")] * count
        elif tag == "table":
            self.grid, self.empty_rows = _Grid(found.get("style-name") not in self.hidden_styles), 0
            self.grids[found.get("name", f"Sheet{len(self.grids) + 1}")] = self.grid

    def _note_style(self, tag: str, found: dict[str, str]) -> None:
        if tag in ("style", "time-style"):
            self.style = found.get("name", "")
        if tag == "table-properties" and found.get("display") == "false":
            self.hidden_styles.add(self.style)
        elapsed = found.get("truncate-on-overflow") == "false"
        if elapsed or found.get("data-style-name") in self.duration_styles:
            self.duration_styles.add(self.style)

    def _characters(self, text: str) -> None:
        if self.paragraph and not self.aside:
            self.text.append(text)

    def _end(self, tag: str) -> None:
        tag = _local(tag)
        if self.aside:
            self.aside -= 1
        elif not self.in_spreadsheet:
            return
        elif tag in ("p", "h"):
            self.paragraph -= 1
        elif tag in _CELLS:
            self.values.append(self._value() if tag == "table-cell" else None)
            self.counts.append(_repeats(self.cell, "number-columns-repeated"))
            self.width += self.counts[-1]
        elif tag == "table-row":
            self._end_row()

    def _end_row(self) -> None:
        """Store the row. Empty cells and rows at the end, which often fill a sheet, are free."""
        values, counts = self.values, self.counts
        while values and values[-1] is None:
            del values[-1], counts[-1]
        if not values:
            self.empty_rows += self.times
            return
        width = sum(counts)
        text = sum(len(v) * n for v, n in zip(values, counts, strict=True) if isinstance(v, str))
        check_shape(self.times, width)
        self._spend(_CELL_BYTES * (self.empty_rows + self.times * width) + self.times * text)
        if self.empty_rows:
            self.grid.runs.append((self.empty_rows, [], []))
        self.grid.runs.append((self.times, values, counts))
        self.empty_rows = 0

    def _spend(self, size: int) -> None:
        self.size += size
        check_size(self.size, self.stored)

    def _value(self) -> Any:
        cell, text = self.cell, "".join(self.text)
        match cell.get("value-type"):
            case "float" | "percentage" | "currency" if "value" in cell:
                return as_shown(float(cell["value"]))
            case "boolean":
                return cell["boolean-value"].lower() in ("true", "1")
            case "date":
                return datetime.fromisoformat(cell["date-value"])
            case "time":
                return self._time(_duration(cell["time-value"]))
            case "error":
                return "#N/A"  # the text that is shown depends on the program's language
            case None if "formula" in cell and not self.text:
                self.grid.lacks_results = True
        return cell.get("string-value") or text or None

    def _time(self, span: timedelta) -> Any:
        """A duration or a time of day, which only the cell's format tells apart."""
        inherited = "".join(self.grid.column_styles[self.width : self.width + 1])
        elapsed = self.cell.get("style-name", inherited) in self.duration_styles
        return span if elapsed or span.days else (datetime.min + span).time()


def _duration(text: str) -> timedelta:
    """An ISO 8601 duration, such as PT123H04M05S, to the millisecond."""
    if not (found := _DURATION.fullmatch(text)):
        raise ValueError(f"{text!r} is no duration")
    sign, *parts = found.groups("0")
    seconds = sum(float(part) * unit for part, unit in zip(parts, _SECONDS, strict=True))
    return timedelta(seconds=round(-seconds if sign == "-" else seconds, 3))


def _local(name: str) -> str:
    return name.rpartition(":")[2]


def _repeats(attributes: dict[str, str], name: str) -> int:
    count = int(attributes.get(name, 1))
    if count < 0:
        raise ValueError(f"{name} is {count}")
    return count
