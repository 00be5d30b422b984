"""Signs that a table is not what its author meant: slips of the pen, codes and copies."""

import re
import unicodedata

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.text import Labels

# A value is gross when it lies this many times farther from the median than every ordinary one.
# Neighbouring extremes of even a very heavy tail are much closer together.
_GAP = 10.0
_MOST_OUTLIERS = 10
# A column is first tried on so many rows, which rules most of them out cheaply.
FIRST_ROWS = 2000
# A column with this many values, in the order of another, is a copy of it and no covariate.
MANY_LEVELS = 12
# A label is suspect where one that is spelt nearly alike is so many times as common.
_RARER, _MOST_COMPARED = 10, 500
# As surveys write "no answer": 99, −999, 9998 and the like.
_NINES = [10**digits - less for digits in range(2, 10) for less in (1, 2, 3)]
_CODES = np.array([-1, -7, -8, -9, -66, -77, -88, *_NINES, *(-code for code in _NINES)])


def wild_values(values: np.ndarray, index: pd.Index, subject: str) -> str | None:
    """A warning about amounts that look like slips, or like codes for "no answer"."""
    return _gross_outliers(values, index, subject) or _missing_codes(values, index, subject)


def _gross_outliers(values: np.ndarray, index: pd.Index, subject: str) -> str | None:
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


def _missing_codes(values: np.ndarray, index: pd.Index, subject: str) -> str | None:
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


def misspelt_labels(found: Labels, subject: str) -> str | None:
    """A remark on the rare labels that are a slip of the pen away from a common one."""
    if len(found.keys) > _MOST_COMPARED:
        return None
    near: dict[str, int] = {}
    pairs = []
    for i in np.argsort(-found.counts, kind="stable"):
        forms = _near_spellings(found.keys[i])
        usual = min((near[form] for form in forms if form in near), default=None)
        if usual is not None and _RARER * found.counts[i] <= found.counts[usual]:
            pairs.append(
                f"{wording.show(found.labels[i])} beside {wording.show(found.labels[usual])}"
            )
        else:
            near.update(dict.fromkeys(forms - near.keys(), i))
    if not pairs:
        return None
    return (
        f"{subject} has a few rows of {', '.join(pairs[:5])}{', ...' * (len(pairs) > 5)}. Each was "
        "kept as a level of its own. If they mean the same, spell them alike."
    )


def _near_spellings(label_key: str) -> set[str]:
    """A label without accents or marks, and a longer word also without each letter in turn."""
    letters = re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", label_key))
    if not letters.isalpha() or not 3 <= len(letters) <= 40:
        return set()
    gaps = range(len(letters)) if len(letters) > 3 else ()
    return {letters, *(letters[:j] + letters[j + 1 :] for j in gaps)}


def follows(values: np.ndarray, other: np.ndarray) -> bool:
    """Whether the values, where present, are a monotone function of the ``other`` ones."""
    if len(values) > FIRST_ROWS and not follows(values[:FIRST_ROWS], other[:FIRST_ROWS]):
        return False
    values, other = values[~np.isnan(values)], other[~np.isnan(values)]
    order = np.argsort(other)
    steps, tied = np.diff(values[order]), np.diff(other[order]) == 0
    return not steps[tied].any() and bool((steps >= 0).all() or (steps <= 0).all())


def determines(column: pd.Series, other: np.ndarray) -> bool:
    """Whether rows that agree in the ``column`` always agree in the ``other`` values."""
    return bool((pd.Series(other).groupby(column.to_numpy()).nunique() == 1).all())
