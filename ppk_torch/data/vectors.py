"""The numbers that go with each row: outcome, weight and known propensity score."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.frames import as_frame, as_series
from ppk_torch.data.parsing import Conventions
from ppk_torch.data.sharing import parse_alike
from ppk_torch.data.text import key, match
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import ALONE, Shards


def read_outcome(y: Any, n_rows: int) -> np.ndarray:
    """(n,) finite float64 outcomes. Yes and no, or true and false, count as 1 and 0."""
    return finite_numbers(as_series(y, "outcome", n_rows), "outcome")


def read_weights(weights: Any, n_rows: int, shards: Shards = ALONE) -> np.ndarray:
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


def read_chances(scores: Any, labels: tuple[Any, ...], index: pd.Index) -> np.ndarray:
    """Known propensity scores: (n,) of the second of two arms, or (n, arms) of several."""
    n_rows = len(index)
    if len(labels) == 2:
        if isinstance(scores, float):  # a trial with one chance for all
            scores = np.full(n_rows, scores)
        return _read_scores(as_series(scores, "propensity score", n_rows).set_axis(index))
    if isinstance(scores, dict):
        scores = pd.DataFrame({arm: np.broadcast_to(own, n_rows) for arm, own in scores.items()})
    table = as_frame(scores)[0] if np.ndim(scores) == 2 else pd.DataFrame()
    places = match(
        [key(label) for label in labels], [key(name) for name in getattr(scores, "columns", ())]
    )
    if table.shape != (n_rows, len(labels)) or min(places) < 0:
        raise InputError(
            "With several arms, propensity_score must be a table with a row for each row of X and "
            f"a column named after each arm ({wording.listing(labels)}), or a dict of them."
        )
    chances = np.column_stack([_read_scores(table.iloc[:, j].set_axis(index)) for j in places])
    if (wrong := np.abs(chances.sum(1) - 1) > 0.02).any():
        raise InputError(
            f"The arms' propensity scores must sum to 1, but do not in "
            f"{wording.rows(index, wrong)}. Give the chance of every arm, the control included."
        )
    return chances / chances.sum(1, keepdims=True)


def _read_scores(column: pd.Series) -> np.ndarray:
    values = finite_numbers(column, "propensity score")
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


def finite_numbers(column: pd.Series, role: str, shards: Shards = ALONE) -> np.ndarray:
    values = parse_alike(column, Conventions(), "number", shards).values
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
