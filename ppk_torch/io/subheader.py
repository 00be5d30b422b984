"""The further header lines of a survey's export: questions, kinds of answer, ids or units."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import date
from typing import Any

from ppk_torch.data.text import MISSING_NUMBER, key, tidy
from ppk_torch.io.header import filled, is_blank

Row = Sequence[Any]
_MOST_LINES = 2
# What Qualtrics puts in its third line, and SurveyMonkey in its second.
_TELLTALE = re.compile(r'\{"ImportId":.*|Open-Ended Response')
_AMOUNT = re.compile(r"\W{0,3}\d.{0,32}")
_FEWEST_REPEATED = 10


def count_further_lines(rows: list[Row], missing: Sequence[str]) -> int:
    """How many of the first ``rows`` below the header belong to it."""
    absent = MISSING_NUMBER | set(map(key, missing))
    for count in range(min(_MOST_LINES, len(rows)), 0, -1):
        lines, below = rows[:count], rows[count:]
        if _is_telltale(lines[-1], below) or all(_describes(own, below, absent) for own in lines):
            return count
    return 0


def with_subheadings(header: Row, line: Row) -> list[Any]:
    """The header, in which a question's further columns are named by the ``line`` below it."""
    names, question = list(header), ""
    for j, (name, part) in enumerate(zip(header, line, strict=False)):
        if not is_blank(name):
            question = tidy(str(name))
        elif question and not is_blank(part):
            names[j] = f"{question} - {tidy(str(part))}"
    return names


def _is_telltale(line: Row, below: list[Row]) -> bool:
    """Whether the line has a survey program's own words, and no row has them."""
    words = [cell for cell in line if isinstance(cell, str)]
    signs = set(filter(_TELLTALE.fullmatch, words))
    # "Response" can be an answer too, as to a drug.
    if words.count("Response") > 1 and not any(map(_is_amount, line)):
        signs.add("Response")
    return bool(signs) and all(signs.isdisjoint(row) for row in below)


def _describes(line: Row, below: list[Row], absent: frozenset[str]) -> bool:
    """Whether the line has words over the columns of amounts, and no value that a row could have.

    One odd cell is more likely a slip in a row, so that it takes two.
    """
    over_amounts = over_labels = 0
    for j, cell in enumerate(line):
        if is_blank(cell) or key(cell) in absent:
            continue
        if not isinstance(cell, str) or not re.search(r"[^\W\d]|^\D+$", cell):
            return False
        cells = [own for row in below for own in filled(row[j : j + 1]) if key(own) not in absent]
        uses = Counter(map(key, cells))
        if key(cell) in uses:
            return False
        if cells and sum(map(_is_amount, cells)) > 0.9 * len(cells):
            if _is_amount(cell) and len(cell.split()) < 4:
                return False
            over_amounts += 1
        else:
            over_labels += len(cells) >= max(_FEWEST_REPEATED, 2 * len(uses))
    return over_amounts > 0 and over_amounts + over_labels > 1


def _is_amount(cell: Any) -> bool:
    """Whether the cell is a number or a date, or starts like one."""
    if isinstance(cell, str):
        return bool(_AMOUNT.fullmatch(cell.strip()))
    return isinstance(cell, int | float | date)
