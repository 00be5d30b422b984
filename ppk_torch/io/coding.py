"""A column of codes with value labels, and what those make it as words and as numbers."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.parsing import Conventions, parse
from ppk_torch.data.text import MISSING, key, numeric_value
from ppk_torch.errors import InputError

_YES = re.compile(r"(yes|y|true|ja|oui|s[ií]|sim|да)([,:(] ?.*| [-(].*)?")
_NO = re.compile(r"(no|n|false|nein|non|não|nee|nej|nei|нет)([,:(] ?.*| [-(].*)?")
_NO_ANSWER = re.compile(
    r"((do|does|did) ?n[o']?t|ca(n'?|nno)t) (know|remember|recall|say|choose|answer)( .*)?"
    r"|(prefers?|rather|refused?|declined?) (not )?(to )?(say|answer|state)"
    r"|no (answer|opinion|data)"
    r"|not (answered|stated|asked|applicable|ascertained|reported|available|known|sure|in universe)"
    r"|(system |user )?missing( value| data)?|(valid|legitimate) skip|does not apply"
    r"|inap(plicable)?|iap|niu|dk|unknown|unsure|n/?a"
    r"|weiss (es )?nicht|keine angabe|verweigert|ne sai[st] pas|nsp|sans réponse"
    r"|no (sabe|contesta|responde)"
)
# With one of the first codes these are answers, as of a lender or of a tumour.
_MAYBE_NO_ANSWER = re.compile(r"refus(ed|al)?|declined|(no |non-?)response|skipped")
_FIRST_CODES = (0, 1, 2)
_MOST_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Coding:
    """A column's ``codes``, and the ``labels`` that say something of a code."""

    codes: pd.Series
    labels: dict[Any, str]

    @classmethod
    def of(cls, codes: pd.Series, labels: Mapping[Any, str]) -> "Coding":
        # The inner points of a scale are often labelled "." or with their own number.
        telling = {
            code: label
            for code, label in labels.items()
            if label.strip(" .-_") and not _spells(label, code)
        }
        return cls(codes, telling)

    @cached_property
    def present(self) -> list[Any]:
        """The codes that rows have, in order."""
        return sorted(self.codes.dropna().unique().tolist())

    @property
    def labelled(self) -> list[Any]:
        return [code for code in self.present if code in self.labels]

    @property
    def is_category(self) -> bool:
        """Whether the answers have labels, but for a few codes that were added later.

        Codes without labels between those with them are the steps of a scale.
        """
        answers = self.answers()
        known, n_others = answers.labelled, len(answers.present) - len(answers.labelled)
        if not known or not n_others:
            return bool(known)
        return n_others < len(known) and all(
            code in self.labels for code in answers.present if known[0] < code < known[-1]
        )

    def words(self, bare: bool = False) -> pd.Series:
        """Each row's label, or its code if that has none, in the order of the codes.

        A ``bare`` label is without the code that leads it, as in "1. Yes".
        """
        # An unlabelled 1 would be matched with the label "Yes", or "1", of another code.
        taken = {numeric_value(key(label)) for label in self.labels.values()}
        names = {
            code: self.labels.get(code, "code " * (code in taken) + key(code))
            for code in self.present
        }
        if bare:
            names = {code: _bare(code, name) for code, name in names.items()}
        levels = pd.CategoricalDtype(list(dict.fromkeys(names.values())), ordered=True)
        return self.codes.astype(object).map(names).astype(levels)

    def answers(self, kept: Collection[Any] = ()) -> "Coding":
        """The column without the codes for no answer, unless those or their labels are ``kept``."""
        # A question has two answers at least, as in 0 for "No answer" and 1 for "Picked up".
        if len(self.labels) == 2 and set(self.present) == set(self.labels) <= set(_FIRST_CODES):
            return self
        spared = set(map(key, kept))
        gone = [
            code
            for code in self.labelled
            if _is_no_answer(code, self.labels[code])
            and not {key(code), key(self.labels[code])} & spared
        ]
        return replace(self, codes=self.codes.mask(self.codes.isin(gone))) if gone else self

    def yes_and_no(self) -> dict[Any, int] | None:
        """1 for each code that means yes and 0 for no, if there are labels for both."""
        said = {code: _bare(code, label) for code, label in self.labels.items()}
        yes = [code for code, label in said.items() if _YES.fullmatch(label)]
        no = [code for code, label in said.items() if _NO.fullmatch(label)]
        if len(self.present) == 2 and set(self.present) != {0, 1} and not (yes and no):
            # "Employed" and "Not employed", or one label that is enough for two codes.
            for first, second in (self.present, self.present[::-1]):
                negated = re.sub(r"^(not |no |non-?|un)", "", said.get(second, ""))
                opposite = said.get(first) == negated != said.get(second)
                if opposite or [first] == yes or [second] == no:
                    return {first: 1, second: 0}
        return dict.fromkeys(yes, 1) | dict.fromkeys(no, 0) if yes and no else None

    def amounts(self, whole: bool) -> tuple[pd.Series, str]:
        """The numbers that the answers stand for, and a remark on how they were coded.

        Unless the column is ``whole``, its rows may hold only the ends of a longer scale.
        """
        answers = self.answers()
        values = (answers._as_flags() if whole else None) or answers._as_spelt(whole)
        legend = self.legend(answers, values)
        if values is None:
            return answers.codes, f"its codes, where {legend}" if answers.labelled else legend
        return answers.codes.astype(object).map(values).astype(float), legend

    def legend(self, answers: "Coding", values: Mapping[Any, Any] | None = None) -> str:
        """A remark on what each of the ``answers`` means, and on the codes that were none."""
        shown = _listed([self._entry(code, values) for code in answers.labelled])
        return "; ".join(filter(None, [shown, self._emptied(answers)]))

    def _emptied(self, answers: "Coding") -> str:
        if not (gone := sorted(set(self.present) - set(answers.present))):
            return ""
        named = [f"{wording.show(self.labels[code])} (code {wording.show(code)})" for code in gone]
        rows = wording.count(int(self.codes.isin(gone).sum()), "row")
        return f"{_listed(named)} as missing, in {rows}"

    def _entry(self, code: Any, values: Mapping[Any, Any] | None) -> str:
        label = wording.show(self.labels[code])
        if values is None:
            return f"{wording.show(code)} is {label}"
        return f"{label} (code {wording.show(code)}) as {wording.show(values[code])}"

    def _as_spelt(self, whole: bool) -> dict[Any, float] | None:
        """Each code's number, if all the labels are numbers, such as "2010" or "10 mg"."""
        if not self.present or self.labelled != self.present or self.codes.dtype.kind not in "fiu":
            return None
        if not whole and not all({code - 1, code + 1} & set(self.labels) for code in self.present):
            return None
        with suppress(InputError):
            found = parse(pd.Series([self.labels[code] for code in self.present]), Conventions())
            if found.kind == "number" and np.isfinite(found.values).all():
                return dict(zip(self.present, found.values.tolist(), strict=True))
        return None

    def _as_flags(self) -> dict[Any, int] | None:
        """Yes as 1 and no as 0. None where the labels are not those, or are the ends of a scale."""
        if (flags := self.yes_and_no()) is None:
            return None
        others = [code for code in self.present if code not in flags]
        if not others:
            # No, "Yes, once" and "Yes, often" rise with their codes, and so are amounts.
            rising = len(flags) > 2 and sorted(flags.values()) == [flags[c] for c in sorted(flags)]
            return None if rising else flags
        ends = (min(flags), max(flags))
        strays = [code for code in others if not ends[0] < code < ends[1]]
        if not strays:
            return None
        named = [self._entry(c, None) if c in self.labels else wording.show(c) for c in strays]
        raise InputError(
            f"Column {self.codes.name!r} is labelled yes and no, but has other codes too "
            f"({_listed(named)}), as in "
            f"{wording.rows(self.codes.index, np.asarray(self.codes.isin(strays)))}. If they are "
            f"no answers, pass --missing={','.join(map(key, strays[:_MOST_SHOWN]))}. Otherwise "
            "recode the column."
        )


def _bare(code: Any, label: str) -> str:
    """A label's key, without the code that often leads it, as in "1. Yes"."""
    found = re.sub(rf"^[\[(]?{re.escape(key(code))}(?!\w)[\])]?[ .:=-]*", "", key(label))
    return found.rstrip(".") or key(label)


def _spells(label: str, code: Any) -> bool:
    """Whether a label only repeats its code."""
    own = key(label)
    return own == key(code) or (not own.isalpha() and numeric_value(own) == code)


def _is_no_answer(code: Any, label: str) -> bool:
    bare = _bare(code, label)
    first = re.split(r" ?[/,;:(]| - | or ", bare)[0]
    if _MAYBE_NO_ANSWER.fullmatch(first):
        return code not in _FIRST_CODES
    return bare in MISSING or bare == "ns/nc" or bool(_NO_ANSWER.fullmatch(first))


def _listed(entries: list[str]) -> str:
    return ", ".join(entries[:_MOST_SHOWN] + ["..."] * (len(entries) > _MOST_SHOWN))
