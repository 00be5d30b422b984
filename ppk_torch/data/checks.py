"""Signs that a table is not what its author meant: slips of the pen, codes, copies, lone arms."""

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.ordering import row_keys

# A value is gross when it lies this many times farther from the median than every ordinary one.
# Neighbouring extremes of even a very heavy tail are much closer together.
_GAP = 10.0
_MOST_OUTLIERS = 10
# As surveys write "no answer": 99, −999, 9998 and the like.
_NINES = [10**digits - less for digits in range(2, 10) for less in (1, 2, 3)]
_CODES = np.array([-1, -7, -8, -9, -66, -77, -88, *_NINES, *(-code for code in _NINES)])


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


def missing_codes(values: np.ndarray, index: pd.Index, subject: str) -> str | None:
    """A warning about codes for "no answer" that stand apart from the real values."""
    if not np.isin([np.nanmin(values), np.nanmax(values)], _CODES).any():
        return None
    rest = values[~np.isin(values, _CODES) & ~np.isnan(values)]
    if len(np.unique(rest)) < 3:
        return None
    low, high = rest.min(), rest.max()
    reach = (high - low) / 2
    # A negative number stands out from counts and amounts however near it lies, unless it is the
    # next step of a scale.
    below = (values < low - reach) | ((values < low - 1) & (low >= 0))
    coded = np.isin(values, _CODES) & (below | (values > high + reach))
    if coded.sum() < 2 or len(np.unique(values[coded])) > coded.sum() / 2:
        return None
    return (
        f"{subject} is {wording.listing(np.unique(values[coded]))} in "
        f"{wording.count(int(coded.sum()), 'row')} ({wording.rows(index, coded)}), while other "
        f"values lie between {low:.6g} and {high:.6g}. If that means no answer, make it missing "
        "(--missing). It was taken as a real value."
    )


def repeated_rows(x: np.ndarray, y: np.ndarray, t: np.ndarray, index: pd.Index) -> str | None:
    """A warning about rows that recur far more often than rows of such detail could by chance."""
    again = pd.Series(row_keys(x) + np.pi * t + (y - y.mean()) / y.std()).duplicated().to_numpy()
    if again.sum() < max(3, 0.01 * len(y)):
        return None
    # Rows of common values, such as all zeros, do coincide. A copy shares a value of its own.
    log_chance, own = np.log((~again).sum() ** 2 / 2), np.zeros(len(y), dtype=bool)
    for column in (*x.T, y, t):
        codes = pd.factorize(column)[0]
        counts = np.bincount(codes[~again], minlength=codes.max() + 1)
        log_chance += np.log(np.square(counts / counts.sum()).sum())
        own |= counts[codes] == 1
    copies = (again & own).sum() if own.mean() > 0.5 else again.sum() * (again.mean() > 0.3)
    if copies < max(3, 0.01 * len(y)) or np.log(copies / 100) < log_chance:
        return None
    return (
        f"{wording.count(int(again.sum()), 'row')} repeat an earlier one in every covariate, the "
        f"treatment and the outcome ({wording.rows(index, again)}). Each counts as a new "
        "observation, which makes intervals too short. If they are copies, as after a join, drop "
        "them."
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
