"""The outcome or the treatment among the covariates, under any name and in any unit."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

from ppk_torch.data.checks import FIRST_ROWS, MANY_LEVELS, determines, follows
from ppk_torch.data.text import key
from ppk_torch.errors import InputError
from ppk_torch.study.sample import Sample

# How unlikely an agreement in order must be by chance, as a log.
_LOG_CHANCE = -18.0


def outcome_among_covariates(table: pd.DataFrame, y: np.ndarray, outcome_name: str) -> list[str]:
    """Refuses a copy of the outcome. Returns a warning for each column that may be bands of it."""
    messages = []
    for name, column in table.items():
        named, numeric = key(name) == key(outcome_name), column.dtype.kind in "fiub"
        if not numeric and named and determines(column, y):
            raise _leak(name, "outcome")
        if not numeric and column.iloc[:FIRST_ROWS].nunique() > MANY_LEVELS:
            continue
        values = column.to_numpy(np.float64) if numeric else _by_outcome(column, y)
        if numeric and np.abs(values - y).max() <= 1e-6 * np.ptp(y):
            raise _leak(name, "outcome")
        if not follows(values, y):
            continue
        present = ~np.isnan(values)
        counts = np.unique(values[present], return_counts=True)[1]
        chance = gammaln(counts + 1).sum() - gammaln(present.sum() + 1)
        many = len(counts) >= min(MANY_LEVELS, len(np.unique(y)))
        if many and (named or chance < _LOG_CHANCE):
            raise _leak(name, "outcome")
        if chance < _LOG_CHANCE:
            messages.append(
                f"Column {name!r} splits the rows exactly as bands of the outcome would. If it was "
                "made from the outcome, it hides the effect: leave it out (--exclude)."
            )
    return messages


def refuse_treatment_among_covariates(sample: Sample) -> None:
    for name, column in sample.table.items():
        if sample.treatment.is_copy(column, sample.t):
            raise _leak(name, "treatment")


def _by_outcome(column: pd.Series, y: np.ndarray) -> np.ndarray:
    """Labels as numbers, in the order of their rows' outcomes."""
    return pd.Series(y).groupby(column.to_numpy()).transform("mean").to_numpy()


def _leak(name: object, role: str) -> InputError:
    return InputError(
        f"Column {str(name)!r} is the {role} itself, so it cannot also be a covariate. Drop it "
        "from X (--exclude), and keep only what was known before the treatment."
    )
