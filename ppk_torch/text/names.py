"""What a reader is shown for a column, an arm or a note: words, and no names from the code."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from ppk_torch.data.text import key, numeric_value
from ppk_torch.data.wording import label, listing
from ppk_torch.errors import InputError, PPKWarning
from ppk_torch.runtime.warning import warn
from ppk_torch.storage.parameters import OPTIONS
from ppk_torch.treatments.protocol import Treatment

_QUOTED = re.compile(r"""(?<!\w)('[^']*'|"[^"]*")(?!\w)""")
_ARGUMENTS = "|".join(
    own for own in (*sorted(OPTIONS), "propensity_score", "sample_weight") if "_" in own
)
_CODE = re.compile(rf"\w[=(]|\b({_ARGUMENTS}|X, y)\b")
_FLAG = re.compile(r" \(--[\w -]+\)")
_SETTING = re.compile(r"\b\w+=(?=\d)")


class _Labels(NamedTuple):
    columns: Mapping[str, str]
    arms: Mapping[str, str]


_labels: ContextVar[_Labels | None] = ContextVar("labels", default=None)


@contextmanager
def labelled(labels: Any, columns: Collection[str], arms: Collection[Any]) -> Iterator[None]:
    """Within the block, in this thread, the ``labels`` stand for these columns and arms."""
    labels = {} if labels is None else labels
    if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
        raise InputError(
            "labels must be a dict from the name of a column or an arm to the text to show, such "
            "as {'cd420': 'CD4 count at 20 weeks'}."
        )
    of_columns = {str(own): text for own, text in labels.items() if str(own) in columns}
    of_arms = {key(own): text for own, text in labels.items() if key(own) in map(key, arms)}
    if idle := [own for own in labels if str(own) not in of_columns and key(own) not in of_arms]:
        warn(f"labels names {listing(idle)}, which the report does not show.", PPKWarning)
    token = _labels.set(_Labels(of_columns, of_arms))
    try:
        yield
    finally:
        _labels.reset(token)


def _current() -> _Labels:
    return _labels.get() or _Labels({}, {})


def column(name: Any) -> str:
    return _current().columns.get(str(name), str(name))


def term(text: Any) -> str:
    """Text that is made of columns' names and values, such as "city=Köln" or "age < 30"."""
    if not (names := sorted(_current().columns, key=len, reverse=True)):
        return str(text)
    # A name opens the text or a condition. Anywhere else, the same word is a value.
    pattern = rf"(?:^\(?| and \(?)({'|'.join(map(re.escape, names))})(?=$|[=:,]| [<>]| is | has )"
    return re.sub(pattern, lambda own: own[0].removesuffix(own[1]) + column(own[1]), str(text))


def arm(treatment: Treatment, value: Any) -> str:
    """A treatment's value by its label, or else in words if it is a bare number."""
    text = label(value)
    if not text.isalpha() and numeric_value(text) is not None:
        text = treatment.nouns.numbered.format(text)
    return _current().arms.get(key(value), text)


def for_reader(note: str) -> str:
    """One of the package's notes, without its advice on options, and with columns' labels."""
    masked = _QUOTED.sub(lambda found: "?" * len(found[0]), note)
    starts = [0, *(found.end() for found in re.finditer(r"\. (?=[A-Z])", masked))]
    spans = [slice(*ends) for ends in zip(starts, [*starts[1:], None], strict=True)]
    first = note[spans[0]] if _QUOTED.search(note[spans[0]]) else _SETTING.sub("", note[spans[0]])
    rest = (note[span] for span in spans[1:] if not _CODE.search(masked[span]))
    text = _FLAG.sub("", "".join([first, *rest])).strip()
    return _QUOTED.sub(lambda found: found[0][0] + term(found[0][1:-1]) + found[0][0], text)
