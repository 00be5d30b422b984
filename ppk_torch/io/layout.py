"""Pick the table out of a sheet or a text file: below its title, above its footnotes."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, takewhile
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ppk_torch.data import wording
from ppk_torch.data.limits import check_shape, check_size
from ppk_torch.errors import InputError
from ppk_torch.io.header import HEAD_RECORDS, Record, filled, find_header, name_columns
from ppk_torch.io.subheader import count_further_lines, with_subheadings
from ppk_torch.io.table import ReadOptions, Table
from ppk_torch.runtime.shards import ALONE

_CHUNK_CELLS = 50_000
_MAX_FOOTER = 20
_HELD_ROWS = 100
_PROSE = re.compile(r"^[#*(]|: |(\S+ ){3}|^(?i:notes?|sources?)\b")
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average|summe|gesamt):?")


def assemble(records: Iterable[Record], options: ReadOptions, stored: int, text: bool) -> Table:
    """The table in some records, whose cells are all ``text`` or else of any type."""
    noun = "line" if text else "row"
    rest: Iterator[Record] = (
        record
        for record in records
        if record[0] >= (options.header_line or 0) and _has_content(record[1])
    )
    head = list(islice(rest, HEAD_RECORDS))
    if not head:
        raise InputError("The file holds no table. It needs a header, and a row for each unit.")
    check_shape(0, max(len(cells) for _, cells in head))
    place = find_header(head, options, noun)
    below = [cells for _, cells in head[place + 1 :]]
    header = _full_header(head[place][1], below, text)
    # Where exports are stacked, the next one's header says nothing of this one's rows.
    own = list(takewhile(lambda cells: cells != head[place][1], below))
    start = place + 1 + count_further_lines(own, options.missing)
    names = with_subheadings(header, below[0]) if start > place + 1 else header

    body = _Body(header, noun, text)
    body.skipped["above the header"] = [number for number, _ in head[:place]]
    body.further = head[place + 1 : start]
    body.skipped["as more of the header"] = [number for number, _ in body.further]
    rows = body.rows(chain(head[start:], rest))
    columns, numbers = _columns(rows, len(header), stored, text)
    notes: list[str] = []
    if len(numbers):
        cells, notes = name_columns(names, columns, options.wanted)
    else:
        cells = pd.DataFrame(columns=list(dict.fromkeys(str(c).strip() for c in filled(names))))
    cells.index = pd.Index(numbers, name=noun)
    return Table(cells, ALONE, (*body.notes(), *notes))


def _has_content(cells: Sequence[Any]) -> bool:
    return bool(cells) and (bool(cells[0] and str(cells[0]).strip()) or bool(filled(cells)))


def _full_header(header: Sequence[Any], rows: list[Sequence[Any]], text: bool) -> list[Any]:
    """The header with a blank for each column that it does not name."""
    if not rows:
        return list(header)
    if not text:
        return [*header, *[None] * (max(map(len, rows)) - len(header))]
    # R's write.table has no header cell for its row numbers.
    if len(rows) > 2 and all(len(cells) == len(header) + 1 for cells in rows):
        numbers = [int(cells[0]) for cells in rows if re.fullmatch(r"[0-9]{1,12}", cells[0])]
        counts_up = len(numbers) == len(rows) and numbers == sorted(set(numbers))
        if counts_up and any(cells[-1] for cells in rows):
            return ["", *header]
    return list(header)


class _Body:
    """Sorts the records below the header into data rows and the rest."""

    def __init__(self, header: list[Any], noun: str, text: bool) -> None:
        self.header, self.noun, self.text = header, noun, text
        self.skipped: dict[str, list[int]] = {}
        self.short: list[int] = []
        self.further: list[Record] = []  # the header's lines after its first
        self.named = len(filled(header))
        self.reach = max(j for j, cell in enumerate(header, start=1) if filled([cell]))

    def rows(self, records: Iterator[Record]) -> Iterator[Record]:
        """The data rows, each as wide as the header."""
        held: list[Record] = []  # the last few, which may turn out to be a footer
        for record in records:
            held.append(record)
            if len(held) == 2 * _HELD_ROWS:
                yield from self._checked(held[:_HELD_ROWS])
                del held[:_HELD_ROWS]
        footer = self.skipped.setdefault("below the table", [])
        while len(held) > 1 and len(footer) < _MAX_FOOTER and self._ends_in_footer(held):
            footer.insert(0, held.pop()[0])
        yield from self._checked(held)

    def _ends_in_footer(self, records: list[Record]) -> bool:
        before, (number, cells) = records[-2:]
        content = filled(cells)
        first = content[0]
        if not isinstance(first, str) or self.named < 2:
            return False
        if _SUMMARY.fullmatch(first.strip()):
            # "Average" can be an answer too, and then other rows have it.
            return not any(first in other for _, other in records[:-1])
        # A row that holds only its first value, such as "Le Mans", is still a row.
        apart = number > before[0] + 1 or len(filled(before[1])) == 1
        prose = _PROSE.search(first) or (" " in first.strip() and (apart or len(cells) == 1))
        is_remark = len(content) == 1 and bool(prose)
        return is_remark and first is cells[0] and (self.named > 2 or len(cells) == 1)

    def _checked(self, records: list[Record]) -> Iterator[Record]:
        header, width = self.header, len(self.header)
        further = [cells for _, cells in self.further]
        for number, cells in records:
            if cells in further:
                self.skipped.setdefault("as repeats of the header", []).append(number)
                continue
            if len(cells) != width:
                if len(filled(cells)) == 1 and str(cells[0]).startswith("#"):
                    self.skipped.setdefault("as comments", []).append(number)
                    continue
                cells = self._fitted(number, cells, width)
            if cells[-1] == header[-1] and list(cells[1:]) == header[1:] and self._repeats(cells):
                self.skipped.setdefault("as repeats of the header", []).append(number)
                continue
            yield number, cells

    def _repeats(self, cells: Sequence[Any]) -> bool:
        return str(cells[0]).strip('\ufeff"') == str(self.header[0])

    def _fitted(self, number: int, cells: Sequence[Any], width: int) -> Sequence[Any]:
        if filled(cells[width:]):
            remedy = (
                "Put quotes around a cell that contains the delimiter, or name the right one with "
                "--delimiter."
                if self.text
                else "Give every column a name."
            )
            raise InputError(
                f"{self.noun.title()} {number} has {len(cells)} cells, but the header has {width}. "
                + remedy
            )
        if self.text and len(cells) < self.reach:
            self.short.append(number)
        return [*cells[:width], *["" if self.text else None] * (width - len(cells))]

    def notes(self) -> list[str]:
        def lines(numbers: list[int]) -> str:
            return f"{self.noun}{'s' * (len(numbers) > 1)} {wording.listing(numbers)}"

        notes = [
            f"Skipped {lines(numbers)} {why}." for why, numbers in self.skipped.items() if numbers
        ]
        if self.short:
            notes.append(
                f"There are fewer cells than in the header in {lines(self.short)}; the last "
                "columns were taken to be missing there."
            )
        return notes


def _columns(
    rows: Iterator[Record], width: int, stored: int, text: bool
) -> tuple[list[pd.Series], np.ndarray]:
    """Transpose a chunk at a time, so that text is never all held as Python objects."""
    pieces: list[list[Any]] = [[] for _ in range(width)]
    numbers = array("q")
    while True:
        # One flat list, since keeping a list for each row would keep the garbage collector busy.
        flat: list[Any] = []
        for number, cells in islice(rows, max(200, _CHUNK_CELLS // width)):
            numbers.append(number)
            flat += cells
        if not flat:
            break
        check_shape(len(numbers), width)
        check_size(len(numbers) * width, stored)
        for j, piece in enumerate(pieces):
            piece.extend([pa.array(flat[j::width], pa.string())] if text else flat[j::width])
    if text:
        arrays = [pa.chunked_array(piece, pa.string()) for piece in pieces]
        columns = [pd.Series(pd.arrays.ArrowExtensionArray(each)) for each in arrays]
    else:
        columns = [pd.Series(piece, dtype=object) for piece in pieces]
    return columns, np.array(numbers)
