"""Paragraphs and tables as plain text."""

import textwrap
from collections.abc import Sequence

import pandas as pd

from ppk_torch.data.wording import label
from ppk_torch.text.units import Unit, interval_name

WIDTH = 88


def filled(text: str) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent="  ")


def aligned(cells: Sequence[Sequence[str]], sides: str) -> list[str]:
    """The cells as lines, in columns. `sides` has a "<" or a ">" for each column."""
    formats = [
        f"{side}{max(map(len, column))}"
        for side, column in zip(sides, zip(*cells, strict=True), strict=True)
    ]
    return ["  ".join(map(format, row, formats)).rstrip() for row in cells]


def estimate_lines(
    heading: str,
    table: pd.DataFrame,
    unit: Unit,
    more: dict[str, list[str]] | None = None,
    alpha: float = 0.05,
    in_points: str = "points",
) -> list[str]:
    """A line for each estimate, with its interval and then the columns in `more`."""
    more, unit = more or {}, unit.shared(table)
    cells = [(heading, in_points if unit.in_points else "estimate", interval_name(alpha), *more)]
    for (name, row), *rest in zip(table.iterrows(), *more.values(), strict=True):
        cells.append((f"  {label(name)}", unit.estimate(row), unit.interval(row), *rest))
    return aligned(cells, "<><" + ">" * len(more))
