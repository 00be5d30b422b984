"""The numbers that go with each row: outcome, weight and known propensity score."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.frames import as_frame, as_series
from ppk_torch.data.parsing import Conventions
from ppk_torch.data.sharing import parse_alike
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import ALONE, Shards


def read_outcome(y: Any, n_rows: int) -> np.ndarray:
    """(n,) float64 outcomes, NaN if missing. Yes and no, or true and false, count as 1 and 0."""
    return outcome_numbers(as_series(y, "outcome", n_rows), ALONE)


def outcome_numbers(column: pd.Series, shards: Shards, role: str = "outcome") -> np.ndarray:
    values = parse_alike(column, Conventions(), "number", shards).values
    who = subject(column.name, role)
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"{who} is infinite in {wording.count(int(infinite.sum()), 'row')} "
            f"({wording.rows(column.index, infinite)}). Correct those values, or make them missing."
        )
    if shards.count(values) and shards.all(np.isnan(values)):
        raise InputError(f"{who} is missing in every row. Check that it is the right column.")
    return values


def split_columns(
    given: Any, role: str, further: Sequence[str], index: pd.Index, shards: Shards
) -> tuple[Any, np.ndarray | None]:
    """The first column as it was given, and (n, k) numbers for any ``further`` roles."""
    if not further:
        return given, None
    roles = [role, *further]
    if (shape := np.shape(given))[1:] != (len(roles),):
        raise InputError(
            f"The {role} has shape {shape}, but this kind needs {len(roles)} columns. Pass a table "
            f"of the {wording.join(roles)}, in that order."
        )
    frame, named = as_frame(given)
    first, *others = (
        as_series(column if named else column.rename(None), own, len(index)).set_axis(index)
        for own, (_, column) in zip(roles, frame.items(), strict=True)
    )
    numbers = [finite_numbers(*pair, shards) for pair in zip(others, further, strict=True)]
    return first, np.column_stack(numbers)


def read_weights(weights: Any, n_rows: int, shards: Shards) -> np.ndarray:
    """(n,) finite, non-negative float64 weights; all ones for None."""
    if weights is None:
        return np.ones(n_rows)
    column = as_series(weights, "weight", n_rows)
    if isinstance(weights, pd.Series):
        column.index = weights.index
    values = finite_numbers(column, "weight", shards)
    if (values < 0).any():
        raise InputError(
            f"Weights cannot be negative, but are in {wording.rows(column.index, values < 0)}. "
            "Give each row the number of units that it stands for, or 0 to leave it out."
        )
    if shards.count(values) and not shards.any(values):
        raise InputError("Every weight is zero. At least one must be positive.")
    return values


def read_scores(column: pd.Series) -> np.ndarray:
    """(n,) known propensity scores, each strictly between 0 and 1."""
    values = finite_numbers(column, "propensity score", ALONE)
    outside = (values <= 0) | (values >= 1)
    if outside.any():
        raise InputError(
            "A propensity score must lie strictly between 0 and 1, but is "
            f"{wording.listing(values[outside], 3)} in {wording.rows(column.index, outside)}. "
            "Pass probabilities, and leave out rows that could only be in one arm."
        )
    return values


def is_single(value: Any) -> bool:
    return value is not None and (np.isscalar(value) or getattr(value, "ndim", 1) == 0)


def finite_numbers(column: pd.Series, role: str, shards: Shards) -> np.ndarray:
    values = parse_alike(column, Conventions(), "number", shards).values
    refuse_gaps(column, ~np.isfinite(values), role)
    return values


def refuse_gaps(column: pd.Series, gaps: np.ndarray, role: str) -> None:
    if gaps.any():
        raise InputError(
            f"{subject(column.name, role)} is missing or infinite in "
            f"{wording.count(int(gaps.sum()), 'row')} ({wording.rows(column.index, gaps)}). "
            "Leave those rows out, or fill them in."
        )


def subject(name: Any, role: str) -> str:
    """How a sentence starts that is about the column of this name."""
    return f"The {role}" if name == role else f"The {role} {name!r}"
