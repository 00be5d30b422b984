"""Signs that a table is not what its author meant: leaks, slips of the pen, separated arms."""

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.arms import Arms
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.text import key
from ppk_torch.errors import InputError

# A value is gross when it lies this many times farther from the median than every ordinary one.
# Neighbouring extremes of even a very heavy tail are much closer together.
_GAP = 10.0
_MOST_OUTLIERS = 10


def refuse_outcome_among_covariates(table: pd.DataFrame, y: np.ndarray, outcome_name: str) -> None:
    for name, column in table.items():
        if column.dtype.kind not in "fiub":
            if key(name) == key(outcome_name) and _determines(column, y):
                raise InputError(_leak(str(name), "outcome"))
            continue
        values = column.to_numpy(np.float64)
        same = np.abs(values - y).max() <= 1e-6 * np.ptp(y)
        # A transformed outcome, such as np.log(table.spend), keeps its name and its order.
        if same or (key(name) == key(outcome_name) and (np.diff(y[values.argsort()]) >= 0).all()):
            raise InputError(_leak(str(name), "outcome"))


def refuse_treatment_among_covariates(
    encoder: Encoder, x: np.ndarray, table: pd.DataFrame, t: np.ndarray, name: str, arms: Arms
) -> None:
    for covariate, span in encoder.blocks():
        above = x[:, span.start] > 0
        if not (np.array_equal(above, t) or np.array_equal(~above, t)):
            continue
        column = table[covariate.name]
        labels = {key(label) for label in column.unique()[:3]}
        familiar = labels in ({"0", "1"}, {"false", "true"}, {key(arms.treated), key(arms.control)})
        if len(labels) == 2 and (familiar or key(covariate.name) == key(name)):
            raise InputError(_leak(covariate.name, "treatment"))


def _determines(column: pd.Series, y: np.ndarray) -> bool:
    return bool((pd.Series(y).groupby(column.to_numpy()).nunique() == 1).all())


def _leak(name: str, role: str) -> str:
    return (
        f"Column {name!r} is the {role} itself, so it cannot also be a covariate. Drop it from X "
        "(--exclude), and keep only what was known before the treatment."
    )


def gross_outliers(values: np.ndarray, index: pd.Index, subject: str) -> str | None:
    """A warning about the few values, if any, that are far beyond all the others."""
    if np.isnan(values).all():
        return None
    distance = np.nan_to_num(np.abs(values - np.nanmedian(values)))
    most = min(_MOST_OUTLIERS, int(np.count_nonzero(distance)) // 20)
    if not most:
        return None
    top = np.sort(np.partition(distance, -most - 1)[-most - 1 :])
    gaps = np.flatnonzero(top[1:] > _GAP * top[:-1])
    if not len(gaps):
        return None
    gross = distance > top[gaps[0]]
    rest = values[~gross]
    return (
        f"{subject} is {wording.listing(values[gross], 3)} in {wording.rows(index, gross)}, while "
        f"all other values lie between {np.nanmin(rest):.6g} and {np.nanmax(rest):.6g}. No row "
        "was left out; check for a typing error, another unit or a code for missing."
    )


def separation(encoder: Encoder, x: np.ndarray, t: np.ndarray) -> list[str]:
    """A warning for each covariate on which many rows are beyond the whole of the other arm."""
    treated = t == 1
    messages = []
    for covariate, span in encoder.blocks():
        alone = np.zeros(len(t), dtype=bool)
        for j in range(span.start, span.stop):
            values = np.ascontiguousarray(x[:, j])
            for arm in (treated, ~treated):
                others = values[~arm]
                beyond = (values > others.max()) | (values < others.min())
                # Roughly the chance that so many of the extreme rows fall in one arm.
                if beyond.sum() * np.log(arm.mean()) < np.log(1e-4 / x.shape[1]):
                    alone |= beyond
        if alone.mean() >= 0.25 or max(alone[treated].mean(), alone[~treated].mean()) >= 0.9:
            messages.append(
                f"Column {covariate.name!r} separates treated from untreated rows: "
                f"{alone.mean():.0%} of rows have values that the other arm never has. Without "
                "overlap their effects are extrapolated. Leave the column out if it follows from "
                "the treatment, or keep only the rows where both arms occur."
            )
    return messages
