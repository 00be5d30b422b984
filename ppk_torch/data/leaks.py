"""The outcome or the treatment among the covariates, under any name and in any unit."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

from ppk_torch.data.arms import Arms
from ppk_torch.data.doses import Dose
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.text import key
from ppk_torch.errors import InputError

_FIRST_ROWS = 2000
# How unlikely an agreement in order must be by chance, and the levels that make it no covariate.
_LOG_CHANCE, _MANY_LEVELS = -18.0, 12


def outcome_among_covariates(table: pd.DataFrame, y: np.ndarray, outcome_name: str) -> list[str]:
    """Refuses a copy of the outcome. Returns a warning for each column that may be bands of it."""
    messages = []
    for name, column in table.items():
        named, numeric = key(name) == key(outcome_name), column.dtype.kind in "fiub"
        if not numeric and named and _determines(column, y):
            raise InputError(_leak(str(name), "outcome"))
        if not numeric and column.iloc[:_FIRST_ROWS].nunique() > _MANY_LEVELS:
            continue
        values = column.to_numpy(np.float64) if numeric else _by_outcome(column, y)
        if numeric and np.abs(values - y).max() <= 1e-6 * np.ptp(y):
            raise InputError(_leak(str(name), "outcome"))
        if not (_follows(values[:_FIRST_ROWS], y[:_FIRST_ROWS]) and _follows(values, y)):
            continue
        present = ~np.isnan(values)
        counts = np.unique(values[present], return_counts=True)[1]
        chance = gammaln(counts + 1).sum() - gammaln(present.sum() + 1)
        whole = len(counts) >= min(_MANY_LEVELS, len(np.unique(y)))
        if whole and (named or chance < _LOG_CHANCE):
            raise InputError(_leak(str(name), "outcome"))
        if chance < _LOG_CHANCE:
            messages.append(
                f"Column {name!r} splits the rows exactly as bands of the outcome would. If it was "
                "made from the outcome, it hides the effect: drop it from X (--exclude)."
            )
    return messages


def _by_outcome(column: pd.Series, y: np.ndarray) -> np.ndarray:
    """Labels as numbers, in the order of their rows' outcomes."""
    return pd.Series(y).groupby(column.to_numpy()).transform("mean").to_numpy()


def _follows(values: np.ndarray, y: np.ndarray) -> bool:
    """Whether the values, where present, are a monotone function of ``y``."""
    values, y = values[~np.isnan(values)], y[~np.isnan(values)]
    order = np.argsort(y)
    steps, tied = np.diff(values[order]), np.diff(y[order]) == 0
    return not steps[tied].any() and bool((steps >= 0).all() or (steps <= 0).all())


def refuse_treatment_among_covariates(
    encoder: Encoder,
    x: np.ndarray,
    table: pd.DataFrame,
    t: np.ndarray,
    name: str,
    arms: Arms | Dose,
) -> None:
    if isinstance(arms, Dose) or len(arms.labels) > 2:
        return _refuse_copies(table, t, isinstance(arms, Dose))
    for covariate, span in encoder.blocks():
        above = x[:, span.start] > 0
        if not (np.array_equal(above, t) or np.array_equal(~above, t)):
            continue
        column = table[covariate.name]
        labels = {key(label) for label in column.unique()[:3]}
        familiar = labels in ({"0", "1"}, {"false", "true"}, {key(arms.treated), key(arms.control)})
        if len(labels) == 2 and (familiar or key(covariate.name) == key(name)):
            raise InputError(_leak(covariate.name, "treatment"))


def _refuse_copies(table: pd.DataFrame, t: np.ndarray, dose: bool) -> None:
    """Of a treatment with more than two values."""
    for own, column in table.items():
        if dose and column.dtype.kind in "fiu":
            values = column.to_numpy(np.float64)
            copy = _follows(values[:_FIRST_ROWS], t[:_FIRST_ROWS]) and _follows(values, t)
            copy = copy and column.nunique() >= min(_MANY_LEVELS, len(np.unique(t)))
        else:
            few = column.iloc[:_FIRST_ROWS].nunique() <= t.max() + 1
            copy = not dose and few and column.nunique() == t.max() + 1 and _determines(column, t)
        if copy:
            raise InputError(_leak(str(own), "treatment"))


def _determines(column: pd.Series, y: np.ndarray) -> bool:
    return bool((pd.Series(y).groupby(column.to_numpy()).nunique() == 1).all())


def _leak(name: str, role: str) -> str:
    return (
        f"Column {name!r} is the {role} itself, so it cannot also be a covariate. Drop it from X "
        "(--exclude), and keep only what was known before the treatment."
    )
