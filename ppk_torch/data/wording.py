"""Phrases that messages about data have in common."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd


class Remark(str):
    """A note on the data that is no threat to the findings."""


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def show(value: Any) -> str:
    """One value as a message shows it: text quoted and cut short, numbers bare."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    if isinstance(value, float | np.floating):
        return f"{value:.10g}"
    return str(value)


def listing(values: Sequence[Any] | np.ndarray | pd.Index, limit: int = 5) -> str:
    shown = ", ".join(show(value) for value in values[:limit])
    return shown + (", ..." if len(values) > limit else "")


def rows(index: pd.Index, mask: np.ndarray) -> str:
    """Name the marked rows by their labels, or by position where labels repeat.

    The index of a table that was read from a text file is called "line".
    """
    noun = "line" if index.name == "line" else "row"
    labels = index[mask] if index.is_unique else np.flatnonzero(mask)
    return f"{noun}{'' if len(labels) == 1 else 's'} {listing(labels)}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A question that offers the nearest known name, or nothing if none is near."""
    folded = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else ""


def no_such_column(name: str, known: Sequence[str]) -> str:
    hint = suggestion(name, known) or f"The columns are {listing(known, 12)}."
    return f"There is no column {name!r}. {hint}"


def join(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def label(value: Any) -> str:
    """A group's label, or the labels of a combination of groups, as text."""
    if isinstance(value, tuple):
        return ", ".join(map(label, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)
