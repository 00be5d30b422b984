"""Means with their Monte Carlo errors, and Markdown tables of them."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pandas as pd


class Mean(NamedTuple):
    """An average over replications and its standard error, which one replication leaves NaN."""

    value: float
    error: float

    @classmethod
    def of(cls, replications: pd.Series) -> "Mean":
        return cls(float(replications.mean()), float(replications.sem()))

    def __format__(self, spec: str) -> str:
        spec = spec or _spec(self.value)
        error = "" if math.isnan(self.error) else f" ± {self.error:{spec}}"
        return f"{self.value:{spec}}{error}"


def number(value: float) -> str:
    """About three digits, and never an exponent."""
    return format(value, _spec(value))


def markdown(rows: Iterable[Mapping[str, object]]) -> str:
    """A table with a column for each key. A cell that a row lacks is left empty."""
    rows = list(rows)
    if not rows:
        return "No results."
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(column, "")) for column in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: object) -> str:
    return number(value) if isinstance(value, float) else format(value)


def _spec(value: float) -> str:
    fewer = sum(abs(value) >= limit for limit in (1, 10, 100))
    more = sum(1e-5 <= abs(value) < limit for limit in (0.02, 0.002, 0.0002))
    return f",.{3 - fewer + more}f"
