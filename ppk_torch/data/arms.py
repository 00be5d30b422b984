"""Which value of the treatment means treated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.frames import as_series
from ppk_torch.data.text import MISSING_NUMBER, Labels, key, match, numeric_value
from ppk_torch.data.vectors import refuse_gaps, subject
from ppk_torch.errors import InputError

Label = str | bool | int | float

_TREATED = {"true", "t", "yes", "y", "treated", "treatment", "treat", "exposed", "intervention"}
_CONTROL = {"false", "f", "no", "n", "control", "ctrl", "untreated", "unexposed", "placebo"}
_CONTROL |= {"not treated", "no treatment", "none"}
_NOT_FINITE = {"inf", "-inf", "+inf", "infinity", "-infinity"}


@dataclass(frozen=True)
class Arms:
    """The treatment's two labels, as the user wrote them."""

    treated: Label
    control: Label

    @classmethod
    def learn(cls, column: pd.Series, treated: Any = None) -> "Arms":
        refuse_gaps(column, missing_treatments(column), "treatment")
        labels = _distinct(Labels(column))
        if len(labels) != 2:
            raise InputError(_not_two(column, labels))
        if treated is None:
            place = _usual_treated(labels)
        else:
            place = match([key(treated)], [key(label) for label in labels])[0]
        if place < 0:
            problem = "it is not clear which is" if treated is None else f"{treated!r} is named as"
            raise InputError(
                f"{subject(column, 'treatment')} has the values {wording.listing(labels)}, but "
                f"{problem} the treated one. Name one of them with treated= (--treated)."
            )
        return cls(treated=labels[place], control=labels[1 - place])

    def encode(self, treatment: Any, n_rows: int) -> np.ndarray:
        """(n,) float64, 1 for treated and 0 for control, from a vector or from one value.

        Besides the two labels, 1 and 0 (or True and False) are understood, as long as neither
        label is a number that says otherwise.
        """
        if treatment is not None and (np.isscalar(treatment) or getattr(treatment, "ndim", 1) == 0):
            value = treatment.item() if hasattr(treatment, "item") else treatment
            return np.repeat(self.encode([value], 1), n_rows)
        column = as_series(treatment, "treatment", n_rows)
        found = Labels(column)
        refuse_gaps(column, found.codes < 0, "treatment")
        own = [key(self.control), key(self.treated)]
        arms = np.array(match(found.keys, own), dtype=np.float64)
        if all(numeric_value(name) in (None, arm) for arm, name in enumerate(own)):
            arms = np.where(arms < 0, match(found.keys, ["0", "1"]), arms)
        if (arms < 0).any():
            strange = [label for label, arm in zip(found.labels, arms, strict=True) if arm < 0]
            raise InputError(
                f"{subject(column, 'treatment')} has {wording.listing(strange)}, but the model "
                f"knows only {self.treated!r} (treated) and {self.control!r} (control)."
            )
        return arms[found.codes]


def missing_treatments(column: pd.Series) -> np.ndarray:
    """(n,) which rows have no treatment. "None" or "-" is an arm only if it is one of two."""
    found = Labels(column)
    unusable = _NOT_FINITE | (MISSING_NUMBER if len(found.keys) > 2 else set())
    return np.array([*(name in unusable for name in found.keys), True])[found.codes]


def _distinct(found: Labels) -> list[Label]:
    """The labels, with "1", "1.0" and "true" counted once."""
    distinct: dict[float | str, Label] = {}
    for name, label in zip(found.keys, found.labels, strict=True):
        value = numeric_value(name)
        distinct.setdefault(name if value is None else value, label)
    return list(distinct.values())


def _usual_treated(labels: list[Label]) -> int:
    """The place of the label that means treated by common use, or -1."""
    keys = [key(label) for label in labels]
    low, high = (numeric_value(name) for name in keys)
    if low is not None and high is not None:
        return 1 if low == 0 or (low, high) in ((1, 2), (-1, 1)) else -1
    leaning = [(name in _TREATED) - (name in _CONTROL) for name in keys]
    # A lone letter says nothing: F may be the other of M.
    telling = any(len(name) > 1 and lean for name, lean in zip(keys, leaning, strict=True))
    if leaning[0] != leaning[1] and (telling or all(leaning)):
        return int(np.argmax(leaning))
    return -1


def _not_two(column: pd.Series, labels: list[Label]) -> str:
    seen = f"{wording.count(len(labels), 'value')} ({wording.listing(labels)})"
    if len(labels) < 2:
        remedy = "The data must hold both treated and untreated rows."
    elif len(labels) > 10:
        remedy = "Check that outcome and treatment are not swapped; split a dose at a threshold."
    else:
        remedy = "Keep two of them, or group them into two."
    return f"{subject(column, 'treatment')} has {seen}, but a treatment needs exactly 2. {remedy}"
