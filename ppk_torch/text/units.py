"""The unit in which a reader is shown effects: the outcome's own, or percentage points."""

import math
from dataclasses import dataclass, replace

import pandas as pd

from ppk_torch.data import rounding
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.text.counts import Counts


@dataclass(frozen=True)
class Unit:
    """A yes/no outcome has a `base_rate`, as text, and is shown in percentage points.

    Every method takes plain values, and rows with `estimate`, `lower` and `upper`. Each figure
    is rounded as its own interval allows, unless all share a `precision`.
    """

    base_rate: str | None = None
    precision: float | None = None

    @classmethod
    def of(cls, source: Contrast | Counts) -> "Unit":
        counts = source if isinstance(source, Counts) else Counts.of(source)
        if counts.base_rate is None:
            return cls()
        return cls(rounding.rate(counts.base_rate, counts.n_base))

    @property
    def in_points(self) -> bool:
        return self.base_rate is not None

    @property
    def scale(self) -> float:
        return 100.0 if self.in_points else 1.0

    @property
    def name(self) -> str:
        return "percentage points" if self.in_points else ""

    @property
    def suffix(self) -> str:
        """What follows a figure in a sentence."""
        return " points" if self.in_points else ""

    def shared(self, table: pd.DataFrame) -> "Unit":
        """With one rounding for all of a table's rows, which is that of its surest."""
        margins = self.scale * (table["upper"] - table["estimate"])
        margins = margins[margins < math.inf]
        if self.precision or not (margins > 0).any():
            return self
        return replace(self, precision=rounding.supported(margins[margins > 0].min()))

    def as_shown(self, values: pd.Series) -> pd.Series:
        """Plain values as the shared precision rounds them, so that sums of them add up."""
        if self.precision is None:
            return values
        return (self.scale * values).round(rounding.decimals_for(self.precision)) / self.scale

    def heading(self, quantity: str) -> str:
        return f"{quantity}, points" if self.in_points else quantity

    def amount(self, value: float, margin: float | None = None) -> str:
        """A value that is known to within `margin`, or else to three digits."""
        precision = None if margin is None else rounding.supported(self.scale * margin)
        return rounding.number(self.scale * value, self.precision or precision)

    def estimate(self, row: pd.Series) -> str:
        return rounding.estimate(self._scaled(row), self.precision)

    def interval(self, row: pd.Series) -> str:
        return rounding.interval(self._scaled(row), self.precision)

    def with_interval(self, row: pd.Series, alpha: float = 0.05) -> str:
        return f"{self.estimate(row)}{self.suffix} ({interval_name(alpha)} {self.interval(row)})"

    def _scaled(self, row: pd.Series) -> pd.Series:
        return row[["estimate", "lower", "upper"]] * self.scale


def interval_name(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% interval"
