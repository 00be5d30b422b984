"""Cells as text: when two spellings are one label, and which spellings mean "missing"."""

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ppk_torch.runtime.shards import Shards

# A column's values. Those of an ordered category keep their order.
Values: TypeAlias = np.ndarray | pd.Categorical

MISSING = frozenset({"", ".", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "\\n"})

# Among labels these can be real answers ("Insurance: None"). Among numbers they cannot.
MISSING_NUMBER = MISSING | {
    *("none", "nil", "nat", "missing", "unknown", "n.a", "n/d", "-nan", "(blank)"),
    *("-", "--", "---", "–", "—", "?", "..", "...", "…"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),  # Stata's and SAS's codes
}

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_OTHER_WIDTH = re.compile("[\uff01-\uffee]+")
_QUOTED = re.compile(r"""^(?:"(.+)"|'(.+)'|“(.+)”)$""")
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def tidy(text: str) -> str:
    """The text without stray spaces or invisible marks, with its accents composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def key(label: Any) -> str:
    """What a label is matched by: the same for any letter case, spacing or numeric type."""
    if isinstance(label, str):
        return tidy(label).casefold().replace("’", "'")
    if isinstance(label, bool | np.bool_):
        return str(bool(label)).lower()
    if isinstance(label, numbers.Integral):
        return str(label)
    if isinstance(label, numbers.Real):
        value = float(str(label)) if isinstance(label, np.floating) else float(label)
        return str(int(value)) if value.is_integer() else repr(value)
    return key(str(label))


def stem(label: Any) -> str:
    """As `key`, and the same too in full-width letters, in quotes, or before a closing stop."""
    whole = found = key(label)
    if not found.isascii():
        found = _OTHER_WIDTH.sub(lambda run: unicodedata.normalize("NFKC", run[0]), found)
    if found[:1] in "\"'“":
        found = _QUOTED.sub(r"\1\2\3", found)
    # Other marks tell labels apart, as in A+ and A-.
    return whole if whole in MISSING_NUMBER else found.rstrip(".,;:。、 ") or whole


def id_key(label: Any) -> str:
    """As `key`, but that letter case tells codes apart: one word with a digit, such as "aX9"."""
    found = key(label)
    is_code = isinstance(label, str) and " " not in found and any(map(str.isdigit, found))
    return tidy(label) if is_code else found


def numeric_value(label_key: str) -> float | None:
    """The number that a label stands for, so that "1.0", 1 and True can be matched."""
    if label_key in _TRUTH:
        return _TRUTH[label_key]
    try:
        value = float(label_key.replace(",", "."))
    except ValueError:
        return None
    return value if np.isfinite(value) else None


def level_order(label_key: str) -> tuple[bool, float, str]:
    value = numeric_value(label_key)
    return value is None, value or 0.0, label_key


def plain(label: Any) -> str | bool | int | float:
    """A label as a value that JSON can hold."""
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, numbers.Integral):
        return int(label)
    if isinstance(label, float | np.floating) and np.isfinite(label):
        return float(str(label))
    return tidy(label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label))


class Labels:
    """A column's distinct labels in a canonical order, and each row's place among them.

    Attributes:
        codes: (n,) positions in ``keys``, or -1 for a missing value.
        keys: what each label is matched by.
        labels: each label in its most common spelling.
        counts: the number of rows with each label.
        respelt: the spellings that were taken for another.
        order: the labels in the column's own order, if it is an ordered category.
    """

    def __init__(
        self, column: pd.Series, shards: Shards, matching: Callable[[Any], str] = stem
    ) -> None:
        try:
            codes, distinct = pd.factorize(column)
        except TypeError:  # cells that hold lists or dicts
            codes, distinct = pd.factorize(column.map(str, na_action="ignore"))
        spellings = [plain(value) for value in np.asarray(distinct, dtype=object)]
        uses = np.bincount(codes + 1, minlength=len(spellings) + 1)[1:].tolist()
        if not shards.alone:
            spellings, uses = _with_those_of_others(spellings, uses, shards)
        keys = [matching(value) for value in spellings]

        commonest: dict[str, tuple[int, str, int]] = {}
        for i, (name, spelling) in enumerate(zip(keys, spellings, strict=True)):
            entry = (-uses[i], str(spelling), i)
            if name not in MISSING and entry <= commonest.get(name, entry):
                commonest[name] = entry
        self.keys = sorted(commonest, key=level_order)
        self.labels = [spellings[commonest[name][2]] for name in self.keys]

        place = {name: i for i, name in enumerate(self.keys)}
        places = [place.get(name, -1) for name in keys]
        self.codes = np.array([*places, -1])[codes]
        self.counts = shards.bincount(self.codes + 1, size=len(place) + 1)[1:]
        pairs = zip(spellings, places, strict=True)
        self.respelt = sorted({str(own) for own, i in pairs if i >= 0 and own != self.labels[i]})

        ranked = list(map(matching, map(plain, _ranked(column))))
        ranked = max(shards.gather(ranked), key=len)
        listed = dict.fromkeys([*ranked, *self.keys] if ranked else [])
        self.order = tuple(self.labels[place[name]] for name in listed if name in place)

    def values(self) -> Values:
        """(n,) each row's label, or None."""
        return labels_at(self.codes, self.labels, self.order)


def labels_at(codes: np.ndarray, labels: Sequence[Any], order: Sequence[Any]) -> Values:
    """The label at each code, or None at −1. An ``order`` is kept, with other labels after it."""
    values = np.array([*labels, None], dtype=object)[codes]
    if not order:
        return values
    return pd.Categorical(values, list(dict.fromkeys([*order, *labels])), ordered=True)


def _ranked(column: pd.Series) -> list[Any]:
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    return list(column.dtype.categories) if ordered else []


def _with_those_of_others(
    spellings: list[Any], uses: list[int], shards: Shards
) -> tuple[list[Any], list[int]]:
    """This process's spellings first, each with its uses over all the processes."""
    own, totals = [(repr(value), value) for value in spellings], Counter[tuple[str, Any]]()
    for entries in shards.gather(list(zip(own, uses, strict=True))):
        for entry, count in entries:
            totals[entry] += count
    listed = own + sorted(set(totals) - set(own))
    return [value for _, value in listed], [totals[entry] for entry in listed]


def match(keys: list[str], known: list[str]) -> list[int]:
    """The position in ``known`` of each key, by spelling, stem or value; -1 if it is new."""
    place = {name: i for i, name in enumerate(known)}
    if all(name in place for name in keys):
        return [place[name] for name in keys]
    by_stem = {stem(name): i for i, name in reversed(list(enumerate(known)))}
    by_value: dict[float | None, int] = {None: -1}
    for i, name in enumerate(known):
        value = numeric_value(name)
        by_value[value] = -1 if value in by_value else i

    def nearest(name: str) -> int:
        return by_stem.get(name, by_value.get(numeric_value(name), -1))

    return [place[name] if name in place else nearest(stem(name)) for name in keys]
