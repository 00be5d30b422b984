"""Choose the sheet of a workbook that holds the table, whatever the workbook's format."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from ppk_torch.data import wording
from ppk_torch.data.frames import find_column
from ppk_torch.data.limits import check_size
from ppk_torch.errors import InputError
from ppk_torch.io.header import HEAD_RECORDS, Record, count_wanted, filled
from ppk_torch.io.layout import assemble
from ppk_torch.io.table import ReadOptions, Table


@dataclass(frozen=True)
class Sheet:
    """A sheet, whose ``rows`` gives the cells of each row from the first on, anew at each call."""

    name: str
    visible: bool
    rows: Callable[[], Iterable[Sequence[Any]]]

    def records(self, stored: int) -> Iterator[Record]:
        size = 0
        for number, row in enumerate(self.rows(), start=1):
            # A cell far to the right, or one long text used many times, costs the file nothing.
            size += len(row) + sum(len(cell) for cell in row if isinstance(cell, str))
            check_size(size, stored)
            cells = list(row)
            while cells and cells[-1] is None:
                cells.pop()
            yield number, cells


def read_sheet(sheets: list[Sheet], stored: int, options: ReadOptions) -> tuple[str, Table]:
    """The name of the sheet with the data, and its table."""
    if not sheets:
        raise InputError("The file has no sheet of cells. Pass a spreadsheet, or a CSV file.")
    by_name = {sheet.name: sheet for sheet in sheets}
    name = _choose(by_name, options)
    table = assemble(by_name[name].records(stored), options, stored, text=False)
    notes = (f"Read the sheet {name!r}.",) * (len(sheets) > 1)
    return name, replace(table, notes=notes + table.notes)


def _choose(sheets: dict[str, Sheet], options: ReadOptions) -> str:
    """The sheet that is named, or the only one with the wanted columns."""
    names = list(sheets)
    if options.sheet is not None:
        chosen = find_column(options.sheet, names)
        if chosen is None:
            raise InputError(
                f"There is no sheet {options.sheet!r}. The sheets are {wording.listing(names, 12)}."
            )
        return chosen
    if len(names) == 1:
        return names[0]

    merits = {}
    for name, sheet in sheets.items():
        head = [cells for _, cells in islice(sheet.records(0), HEAD_RECORDS) if filled(cells)]
        if head and sheet.visible:
            merits[name] = max(count_wanted(cells, options.wanted) for cells in head), len(head) > 1
    highest = max(merits.values(), default=None)
    best = [name for name, merit in merits.items() if merit == highest]
    if len(best) > 1:
        raise InputError(
            f"The data could be on any of the sheets {wording.listing(best, 12)}. "
            "Choose one with --sheet."
        )
    return (best or names)[0]


def empty_columns(table: Table) -> list[str]:
    return [name for name in table.names if len(table.cells) and table.cells[name].isna().all()]


def uncalculated(empty: list[str]) -> InputError:
    """The error for formulas without results, as a script writes them, which read as empty."""
    return InputError(
        f"The workbook has formulas whose results were never saved, so {wording.listing(empty)} "
        "would read as empty. Open it in a spreadsheet program and save it again."
    )


def as_shown(number: float) -> int | float:
    """A number as a spreadsheet shows it, so that the id 17 is not written out as 17.0."""
    return int(number) if number.is_integer() and abs(number) <= 2**53 else number
