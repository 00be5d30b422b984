"""Find the header among a file's first rows, and name the columns from it."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.frames import loose_key
from ppk_torch.data.text import key, numeric_value, tidy
from ppk_torch.errors import InputError
from ppk_torch.io.table import ReadOptions

Record = tuple[int, Sequence[Any]]
HEAD_RECORDS = 200


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def filled(cells: Sequence[Any]) -> list[Any]:
    return [cell for cell in cells if not is_blank(cell)]


def count_wanted(cells: Sequence[Any], wanted: Sequence[str]) -> int:
    if not wanted:
        return 0
    return len({loose_key(str(cell)) for cell in cells} & {loose_key(name) for name in wanted})


def find_header(head: list[Record], options: ReadOptions, noun: str) -> int:
    """The header's place among the first records that are not empty."""
    if options.header_line is not None:
        if head[0][0] != options.header_line:
            raise InputError(f"{noun.title()} {options.header_line} is empty. Check --header-line.")
        return 0
    widths = [len(filled(cells)) for _, cells in head]
    usual = sorted(widths)[3 * len(widths) // 4]
    found = [count_wanted(cells, options.wanted) for _, cells in head]
    wide = [i for i, width in enumerate(widths) if 2 * width > usual]
    place = max(wide, key=found.__getitem__)
    # A question that spans several columns is named once, so a survey's header can be narrow.
    if max(found) > max(1, found[place]):
        place = found.index(max(found))

    number, cells = head[place]
    numeric = sum(numeric_value(key(cell)) is not None for cell in filled(cells))
    if not found[place] and 2 * numeric > widths[place]:
        raise InputError(
            f"{noun.title()} {number} holds numbers ({wording.listing(cells, 3)}) where column "
            "names should be. Add a header, or point to it with --header-line."
        )
    return place


def name_columns(
    header: Sequence[Any], columns: list[pd.Series], wanted: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The table without nameless empty columns and row labels, and with each name once."""
    named: dict[str, pd.Series] = {}
    uses: Counter[str] = Counter()
    notes = []
    for position, (cell, column) in enumerate(zip(header, columns, strict=True), start=1):
        name = "" if cell is None else tidy(str(cell))
        if re.fullmatch(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+|__index_level_\d+__", name):
            texts = column.astype("string[pyarrow]").fillna("").str.strip()
            if (texts == "").all():
                continue
            if (not named and _are_row_labels(texts)) or name.startswith("__index"):
                notes.append(f"Column {position} has no name and labels the rows; it was left out.")
                continue
            name = f"column {position}"
            notes.append(f"Column {position} has no name, and is called {name!r}.")
        if name in named:
            if column.equals(named[name]):
                notes.append(f"Column {name!r} is in the file twice; the copy was left out.")
                continue
            if count_wanted([name], wanted):
                raise InputError(
                    f"Two columns are named {name!r} but hold different values. Rename one of them."
                )
            original = name
            while name in named or name in header:
                uses[original] += 1
                name = f"{original} ({uses[original] + 1})"
            notes.append(
                f"Column {position} repeats the name {original!r}, and is called {name!r}."
            )
        named[name] = column
    return pd.DataFrame(named, copy=False), notes


def _are_row_labels(texts: pd.Series) -> bool:
    """Whether the texts are distinct names, or whole numbers, which repeat in stacked tables."""
    if texts.str.fullmatch(r"\d+").all():
        return True
    return texts.is_unique and not texts.str.fullmatch(r"-?\d*[.,]\d+").any()
