"""The numbers that go with each row: outcome, weight and known propensity score."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.frames import as_series
from ppk_torch.data.parsing import Conventions, parse
from ppk_torch.errors import InputError


def read_outcome(y: Any, n_rows: int) -> np.ndarray:
    """(n,) finite float64 outcomes. Yes and no, or true and false, count as 1 and 0."""
    return finite_numbers(as_series(y, "outcome", n_rows), "outcome")


def read_weights(weights: Any, n_rows: int) -> np.ndarray:
    """(n,) finite, non-negative float64 weights; all ones for None."""
    if weights is None:
        return np.ones(n_rows)
    column = as_series(weights, "weight", n_rows)
    values = finite_numbers(column, "weight")
    if (values < 0).any():
        raise InputError(
            f"Weights cannot be negative, but are in {wording.rows(column.index, values < 0)}."
        )
    if n_rows and not values.any():
        raise InputError("Every weight is zero. At least one must be positive.")
    return values


def read_scores(column: pd.Series) -> np.ndarray:
    values = finite_numbers(column, "propensity score")
    outside = (values <= 0) | (values >= 1)
    if outside.any():
        raise InputError(
            "A propensity score must lie strictly between 0 and 1, but is "
            f"{wording.listing(values[outside], 3)} in {wording.rows(column.index, outside)}. "
            "Pass probabilities, and leave out rows that could only be in one arm."
        )
    return values


def finite_numbers(column: pd.Series, role: str) -> np.ndarray:
    values = parse(column, Conventions(), expect="number").values
    refuse_gaps(column, ~np.isfinite(values), role)
    return values


def refuse_gaps(column: pd.Series, gaps: np.ndarray, role: str) -> None:
    if gaps.any():
        raise InputError(
            f"{subject(column, role)} is missing or infinite in "
            f"{wording.count(int(gaps.sum()), 'row')} ({wording.rows(column.index, gaps)}). "
            "Leave those rows out, or fill them in."
        )


def subject(column: pd.Series, role: str) -> str:
    """How a sentence about this column starts."""
    return f"The {role}" if column.name == role else f"The {role} {column.name!r}"
