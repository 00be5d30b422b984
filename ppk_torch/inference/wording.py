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
    if decimals > 7 or abs(value) >= 1e13:
        return f"{rounded:.3g}"
    return f"{rounded:,.{max(decimals, 0)}f}"


def estimate(row: pd.Series) -> str:
    return number(row["estimate"], row["upper"] - row["estimate"])


def interval(row: pd.Series) -> str:
    if math.isnan(row["lower"]):
        return "n/a"
    half_width = row["upper"] - row["estimate"]
    return f"{number(row['lower'], half_width)} to {number(row['upper'], half_width)}"


def p_value(value: float) -> str:
    if value < 0.001:
        return "p < 0.001"
    return f"p = {value:.3f}" if value < 0.1 else f"p = {value:.2f}"
