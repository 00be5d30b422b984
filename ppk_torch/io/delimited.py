"""CSV, TSV and their relatives."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from ppk_torch.data.parsing import Conventions
from ppk_torch.errors import InputError
from ppk_torch.io.header import HEAD_RECORDS, Record, count_wanted
from ppk_torch.io.layout import assemble
from ppk_torch.io.table import ReadOptions, Table

_DELIMITERS = "\t;|, "
# Commas between cells go with decimal points. Semicolons go with either mark.
_DECIMAL = {",": ".", ";": "?"}


def read_delimited(data: bytes, options: ReadOptions) -> Table:
    """Read UTF-8 text."""
    declared = re.match(rb'(?i)"?sep=([\t -~])"?[,;\t]*[\r\n]', data)  # Excel's first line
    delimiter = options.delimiter or (declared[1].decode() if declared else _sniff(data, options))
    records = islice(_records(data, delimiter), bool(declared), None)
    table = assemble(records, options, stored=len(data), text=True)
    conventions = Conventions(decimal=_DECIMAL.get(delimiter))
    return replace(table, conventions=conventions)


def _records(data: bytes, delimiter: str) -> Iterator[Record]:
    """Each record with the number of its first line."""
    pending: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.TextIOWrapper(io.BytesIO(data), "utf-8", newline=""):
            pending.append(line)
            yield line

    number = 1
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if len(pending) > 1:
                # A stray quote swallows the rows after it, and only a strict reading tells.
                next(csv.reader(pending, delimiter=delimiter, skipinitialspace=True, strict=True))
            yield number, cells
            number += len(pending)
            pending.clear()
    except csv.Error as error:
        raise InputError(
            f"Line {number} has a quotation mark that is not closed, or an overlong cell "
            f"({error}). "
            'Close the quote, and write a " inside a cell as "".'
        ) from error


def _sniff(data: bytes, options: ReadOptions) -> str:
    """The delimiter that finds the wanted names, or else splits most lines evenly."""

    def merit(delimiter: str) -> tuple[int, float]:
        rows = []
        with suppress(InputError):  # reported when the file is read, if this delimiter wins
            for _, cells in islice(_records(data, delimiter), HEAD_RECORDS):
                if cells:
                    rows.append(cells)
        if not rows:
            return 0, 0.0
        width, even = Counter(map(len, rows)).most_common(1)[0]
        found = max(count_wanted(c, options.wanted) for c in rows if (len(c) > 1) == (width > 1))
        if width > 1:
            # Spaces are a delimiter only when nothing else is: they are common inside cells.
            return found, even / len(rows) * (0.5 if delimiter == " " else 1.0)
        return found, 0.0

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(_DELIMITERS, key=merits.__getitem__)
    # In a single column, a comma can only be part of a cell.
    return best if merits[best][1] else "\t"
