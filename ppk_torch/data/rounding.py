"""Numbers as a reader wants them."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd


def number(value: float, precision: float | None = None) -> str:
    """`value`, rounded to the second significant digit of `precision` or its own third."""
    if not math.isfinite(value):
        return "n/a"
    if precision is None or not math.isfinite(precision) or precision <= 0:
        precision = abs(value) / 10
    if precision == 0:
        return "0"
    decimals = decimals_for(precision)
    rounded = round(value, decimals) + 0.0
    if (decimals > 7 and abs(value) < 1e-4) or abs(value) >= 1e13:
        return f"{rounded:.3g}"
    return f"{rounded:,.{min(max(decimals, 0), 7)}f}"


def decimals_for(precision: float) -> int:
    return 1 - math.floor(math.log10(precision))


def supported(margin: float) -> float:
    """The precision for a figure that is known to within `margin`.

    It keeps one digit of the margin, or two if the first is 1 or 2: 7.7 ± 0.7, but 7.66 ± 0.25.
    """
    return margin / 0.3


def estimate(row: pd.Series, precision: float | None = None) -> str:
    return number(row["estimate"], precision or supported(row["upper"] - row["estimate"]))


def interval(row: pd.Series, precision: float | None = None) -> str:
    if math.isnan(row["lower"]):
        return "n/a"
    if math.isinf(row["lower"]) and math.isinf(row["upper"]):
        return "without ends"
    precision = precision or supported(row["upper"] - row["estimate"])
    return f"{number(row['lower'], precision)} to {number(row['upper'], precision)}"


def ratio(row: pd.Series) -> str:
    """A ratio and its lopsided interval, whose shorter side sets the precision."""
    if math.isnan(row["lower"]):
        return "n/a"
    precision = supported(row["estimate"] - row["lower"])
    return f"{estimate(row, precision)} ({interval(row, precision)})"


def rate(share: float, n_rows: float) -> str:
    """A share of so many rows as a percentage, to at most three digits."""
    if not n_rows or math.isnan(share):
        return "n/a"
    if share in (0, 1):
        return f"{share:.0%}"
    margin = 200 * math.sqrt(share * (1 - share) / n_rows)
    return number(100 * share, min(max(supported(margin), 10 * min(share, 1 - share)), 10)) + "%"


def share(value: float) -> str:
    """A percentage as a whole number, which reads as none or all only if it is."""
    if 0 < value < 0.01 or 0.99 < value < 1:
        return "under 1%" if value < 0.01 else "over 99%"
    return f"{value:.0%}"


def shares(values: Iterable[float]) -> list[str]:
    """The parts of a whole as percentages that add up to 100, by the largest remainders."""
    exact = 100 * np.array(list(values))
    whole = np.floor(exact + 1e-9)
    whole[np.argsort(whole - exact, kind="stable")[: round(100 - whole.sum())]] += 1
    pairs = zip(exact, whole, strict=True)
    return [share((own if min(own, 100 - own) < 1 else shown) / 100) for own, shown in pairs]


def p_value(value: float) -> str:
    if value < 0.001:
        return "p < 0.001"
    return f"p = {value:.3f}" if value < 0.1 else f"p = {value:.2f}"


def bare_p_value(value: float) -> str:
    """For a column of them, which shares its rounding."""
    if math.isnan(value):
        return "n/a"
    return "<0.001" if value < 0.001 else f"{value:.3f}"
