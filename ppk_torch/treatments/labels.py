"""The labels of a treatment's arms, and which of them is the control."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.text import MISSING_NUMBER, Labels, key, match, numeric_value, stem
from ppk_torch.data.vectors import refuse_gaps, subject
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import ALONE
from ppk_torch.treatments.protocol import Label

MOST_ARMS = 20
_TREATED = {"true", "t", "yes", "y", "treated", "treatment", "treat", "exposed", "intervention"}
_CONTROL = {"false", "f", "no", "n", "control", "ctrl", "untreated", "unexposed", "placebo"}
_CONTROL |= {"not treated", "no treatment", "none"}
# The control's label, where the treated are ticked and the other cells are empty.
BLANK = "(blank)"
_TICKS = {"x", "✓", "✔", "☑", "☒", "✗", "✘", "×", "*"}
_NOT_FINITE = {"inf", "-inf", "+inf", "infinity", "-infinity"}


def read_labels(column: pd.Series, treated: Any, control: Any) -> tuple[Label, ...]:
    """The arms' labels as the user wrote them, the control first."""
    refuse_gaps(column, missing_treatments(column, control, treated), "treatment")
    labels = distinct_labels(column)
    if _is_ticked(column, control, treated):
        _named(column, labels, treated, "treated")
        return BLANK, labels[0]
    _check_count(column, labels, treated)
    first = _named(column, labels, control, "control")
    second = _named(column, labels, treated, "treated")
    if first is not None and first == second:
        raise InputError(f"{control!r} is named as both the control and the treated value.")
    if first is None and len(labels) > 2:
        first = usual_control(labels) or 0
    if first is None:
        second = _usual_treated(labels) if second is None else second
        if second is None:
            raise InputError(_unclear(column, labels, "it is not clear which is", "treated"))
        first = 1 - second
    return labels[first], *labels[:first], *labels[first + 1 :]


def label_codes(column: pd.Series, labels: tuple[Label, ...]) -> np.ndarray:
    """(n,) float64, each row's place in ``labels``.

    Of two arms, 1 and 0 (or True and False) are understood too, as long as neither label is
    a number that says otherwise.
    """
    if labels[0] == BLANK:
        column = column.astype(object).mask(_is_blank(column), BLANK)
    found = Labels(column, ALONE)
    refuse_gaps(column, found.codes < 0, "treatment")
    own = [key(label) for label in labels]
    arms = np.array(match(found.keys, own), dtype=np.float64)
    two = len(own) == 2
    if two and all(numeric_value(name) in (None, arm) for arm, name in enumerate(own)):
        arms = np.where(arms < 0, match(found.keys, ["0", "1"]), arms)
    if (arms < 0).any():
        strange = [label for label, arm in zip(found.labels, arms, strict=True) if arm < 0]
        known = f"{labels[1]!r} (treated) and {labels[0]!r} (control)"
        raise InputError(
            f"{subject(column.name, 'treatment')} has {wording.listing(strange)}, but the model "
            f"knows only {known if two else wording.listing(labels, MOST_ARMS)}."
        )
    return arms[found.codes]


def _is_blank(column: pd.Series) -> np.ndarray:
    return column.astype("string").str.strip().fillna("").eq("").to_numpy(bool)


def _is_ticked(column: pd.Series, control: Any, treated: Any) -> bool:
    """Whether one mark, or one value that is named, stands among empty cells."""
    named = (treated, control) != (None, None)
    if column.dtype.kind in "fiub" and not named:
        return False
    keys = [key(label) for label in distinct_labels(column)]
    if len(keys) != 1 or (control is not None and key(control) != BLANK):
        return False
    return (keys[0] in _TICKS or named) and bool(_is_blank(column).any())


def missing_treatments(
    column: pd.Series, control: Any = None, treated: Any = None, seen: pd.Series | None = None
) -> np.ndarray:
    """(n,) which rows have no treatment, in a column of which the values ``seen`` are all.

    "None" or "-" is an arm if it is one of two, or is named as the ``control``. "None" is one also
    beside words of which no other means the control. Where only a control is named, it is one
    beside any words but a plain pair, such as yes and no.
    """
    seen = column if seen is None else seen
    if _is_ticked(seen, control, treated):
        return (Labels(column, ALONE).codes < 0) & ~_is_blank(column)
    if column.dtype.kind in "fiub":
        return ~np.isfinite(column.to_numpy(np.float64, na_value=np.nan))
    found, unusable = Labels(column, ALONE), set(_NOT_FINITE)
    if len(keys := found.keys if seen is column else Labels(seen, ALONE).keys) > 2:
        others = [name for name in keys if name not in MISSING_NUMBER]
        words = all(numeric_value(name) is None for name in others)
        if control is None:
            arms = {"none"} if words and _CONTROL.isdisjoint(others) else set()
        else:
            pair = len(others) == 2 and _CONTROL.union(_TREATED).issuperset(others)
            arms = {stem(control)}
            if words and treated is None and ("placebo" in others or not pair):
                arms.add("none")
        unusable |= MISSING_NUMBER - arms
    return np.array([*(name in unusable for name in found.keys), True])[found.codes]


def distinct_labels(column: pd.Series) -> list[Label]:
    """A column's labels in order, with "1", "1.0" and "true" counted once."""
    found, distinct = Labels(column, ALONE), dict[float | str, Label]()
    for label in found.order or found.labels:
        value = numeric_value(name := stem(label))
        distinct.setdefault(name if value is None else value, label)
    return list(distinct.values())


def usual_control(labels: Any) -> int | None:
    """The place of the one label among several that means the control by common use."""
    keys = [stem(label) for label in labels]
    places = [
        place
        for place, name in enumerate(keys)
        if numeric_value(name) == 0
        or (len(name) > 1 and name in _CONTROL)
        or name.startswith(("no ", "control"))
    ]
    return places[0] if len(places) == 1 else None


def _usual_treated(labels: list[Label]) -> int | None:
    """The place of the one of two labels that means treated by common use."""
    keys = [stem(label) for label in labels]
    first, second = (None if name.isalpha() else numeric_value(name) for name in keys)
    if first is not None and second is not None:
        low, high = sorted((first, second))
        return int(second > first) if low == 0 or (low, high) in ((1, 2), (-1, 1)) else None
    leaning = [(name in _TREATED) - (name in _CONTROL) for name in keys]
    # A lone letter says nothing: F may be the other of M.
    telling = any(len(name) > 1 and lean for name, lean in zip(keys, leaning, strict=True))
    if leaning[0] != leaning[1] and (telling or all(leaning)):
        return int(np.argmax(leaning))
    return None


def _named(column: pd.Series, labels: list[Label], given: Any, role: str) -> int | None:
    if given is None:
        return None
    if (place := match([key(given)], [key(label) for label in labels])[0]) < 0:
        raise InputError(_unclear(column, labels, f"{given!r} is named as", role))
    return place


def _unclear(column: pd.Series, labels: list[Label], problem: str, role: str) -> str:
    return (
        f"{subject(column.name, 'treatment')} has the values {wording.listing(labels)}, but "
        f"{problem} the {role} one. Name one of them with {role}= (--{role})."
    )


def _check_count(column: pd.Series, labels: list[Label], treated: Any) -> None:
    if len(labels) < 2:
        problem = "a treatment needs at least 2. The data must hold both treated and untreated rows"
    elif len(labels) > MOST_ARMS:
        problem = f"there can be at most {MOST_ARMS} arms. Group them, or give a dose as numbers"
    elif len(labels) > 2 and treated is not None:
        problem = (
            "treated= (--treated) names one of exactly 2. Keep two of them, or name the arm to "
            "compare the others with in control= (--control)"
        )
    else:
        return
    seen = f"{wording.count(len(labels), 'value')} ({wording.listing(labels)})"
    raise InputError(f"{subject(column.name, 'treatment')} has {seen}, but {problem}.")


def assumed_control(labels: tuple[Label, ...], who: str) -> str | None:
    """A warning, if the choice of the first of the ``labels`` as the control was a guess."""
    if labels[0] == BLANK:
        return (
            f"{who} is {labels[1]!r} or empty, and the empty rows were taken as untreated. If "
            "some of them are unknown, leave those out. Confirm with treated= (--treated)."
        )
    if len(labels) > 2 and usual_control(labels) is None:
        return (
            f"{who} has no value that plainly means no treatment, so the arms are compared with "
            f"{labels[0]!r}. Name the arm to compare with in control= (--control)."
        )
    if tuple(map(key, labels)) == ("1", "2"):
        return (
            f"{who} has the values 1 and 2, and 2 was taken as treated. If 1 means yes, every "
            "effect has the wrong sign. Name the treated value with treated= (--treated)."
        )
    return None
