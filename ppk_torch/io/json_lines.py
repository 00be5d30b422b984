"""JSON Lines: an object on each line, whose keys name the columns."""

import io
import json
from array import array
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ppk_torch.data.limits import check_shape, check_size
from ppk_torch.data.parsing import Conventions
from ppk_torch.errors import InputError
from ppk_torch.io.header import name_columns
from ppk_torch.io.table import ReadOptions, Table
from ppk_torch.runtime.shards import ALONE

NOT_LINES = (
    "The data file is JSON, but not with one object on each line. Save it as JSON Lines, as "
    "pandas does with to_json(orient='records', lines=True), or as CSV."
)
# A longer whole number is an id, whose last digits a float would lose.
_MOST_DIGITS = 18
_LONGEST_PATH = 500
_CELL_BYTES = 8
_DECODER = json.JSONDecoder(parse_int=lambda text: text if len(text) > _MOST_DIGITS else int(text))


def read_json_lines(text: bytes, stored: int, options: ReadOptions) -> Table:
    """Read UTF-8 text. An inner object gives columns such as ``user.age``, and a list is text."""
    columns: dict[str, list[Any]] = {}
    numbers = array("q")
    for number, record in _records(text):
        for name, cell in _cells(number, record):
            if (column := columns.get(name)) is None:
                column = columns[name] = []
                check_shape(len(numbers), len(columns))
            if len(column) > len(numbers):
                raise InputError(f"Line {number} has two values for {name!r}. Rename one of them.")
            if len(column) < len(numbers):
                column += [None] * (len(numbers) - len(column))
            column.append(cell)
        numbers.append(number)
        # A key that one line has costs the other lines nothing.
        check_shape(len(numbers), len(columns))
        check_size(_CELL_BYTES * len(numbers) * len(columns), stored)
    names = list(columns)
    series = [_typed(columns.pop(name), len(numbers)) for name in names]
    cells, notes = name_columns(list(map(_valid, names)), series, options.wanted)
    cells.index = pd.Index(numbers[: len(cells)], name="line")
    return Table(cells, ALONE, tuple(notes), Conventions(decimal="."))


def _records(text: bytes) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, line in enumerate(io.TextIOWrapper(io.BytesIO(text), "utf-8"), start=1):
        if line.isspace():
            continue
        try:
            record = _DECODER.decode(line)
        except (ValueError, RecursionError) as error:
            if line.strip() == "{":
                raise InputError(NOT_LINES) from error
            raise InputError(
                f"Line {number} is not a whole JSON object ({getattr(error, 'msg', error)}). "
                "Correct or remove it, so that each line holds one."
            ) from error
        if not isinstance(record, dict):
            raise InputError(f"Line {number} is JSON, but no object. Correct or remove it.")
        # One line of columns, or of a list of rows, is a whole table in another layout.
        nested = all(isinstance(cell, dict | list) for cell in record.values())
        if nested and number == 1 and b"\n" not in text.strip():
            raise InputError(NOT_LINES)
        yield number, record


def _cells(number: int, record: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    waiting = [("", record)]
    for prefix, inner in waiting:
        if len(prefix) > _LONGEST_PATH:
            raise InputError(
                f"Line {number} nests its values under keys of over {_LONGEST_PATH} characters in "
                "all. Give each value a short name."
            )
        for name, cell in inner.items():
            if isinstance(cell, dict):
                waiting.append((f"{prefix}{name}.", cell))
                check_shape(0, len(waiting))
            elif isinstance(cell, list):
                yield prefix + name, json.dumps(cell, ensure_ascii=False)
            else:
                yield prefix + name, cell


def _typed(cells: list[Any], n_rows: int) -> pd.Series:
    cells = [_valid(cell) if isinstance(cell, str) else cell for cell in cells]
    column = pd.Series(cells + [None] * (n_rows - len(cells)), dtype=object)
    # With a gap, whole numbers would become floats, and long ids would lose their last digits.
    whole = pd.api.types.infer_dtype(column) == "integer"
    return column.astype("Int64") if whole and column.hasnans else column.infer_objects()


def _valid(text: str) -> str:
    """The text with any half of a surrogate pair, which no file can hold, spelt out."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
