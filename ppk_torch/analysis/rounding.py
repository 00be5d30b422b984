"""Numbers as a reader wants them."""

import math

import pandas as pd


def number(value: float, precision: float | None = None) -> str:
    """`value`, rounded to the second significant digit of `precision` or its own third."""
    if not math.isfinite(value):
        return "n/a"
    if precision is None or not math.isfinite(precision) or precision <= 0:
        precision = abs(value) / 10
    if precision == 0:
        return "0"
    decimals = 1 - math.floor(math.log10(precision))
    rounded = round(value, decimals) + 0.0
    if (decimals > 7 and abs(value) < 1e-4) or abs(value) >= 1e13:
        return f"{rounded:.3g}"
    return f"{rounded:,.{min(max(decimals, 0), 7)}f}"


def precision_of(table: pd.DataFrame) -> float:
    """One precision for a table of like quantities, with a digit for its shortest interval."""
    half_widths = table["upper"] - table["estimate"]
    return float(min(half_widths.iloc[0], 10 * half_widths.min()))


def estimate(row: pd.Series, precision: float | None = None) -> str:
    return number(row["estimate"], precision or row["upper"] - row["estimate"])


def interval(row: pd.Series, precision: float | None = None) -> str:
    if math.isnan(row["lower"]):
        return "n/a"
    precision = precision or row["upper"] - row["estimate"]
    return f"{number(row['lower'], precision)} to {number(row['upper'], precision)}"


def ratio(row: pd.Series) -> str:
    """A ratio's interval is lopsided, so the shorter side sets the precision."""
    if math.isnan(row["lower"]):
        return "n/a"
    precision = row["estimate"] - row["lower"]
    return f"{estimate(row, precision)} ({interval(row, precision)})"


def p_value(value: float) -> str:
    if value < 0.001:
        return "p < 0.001"
    return f"p = {value:.3f}" if value < 0.1 else f"p = {value:.2f}"
