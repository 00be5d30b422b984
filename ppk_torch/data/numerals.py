"""Numbers as people write them: either decimal mark, grouped digits, currencies and units."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Any character beyond ASCII counts, since \pL takes RE2 many milliseconds to compile.
_LETTER = r"A-Za-z\x{80}-\x{10FFFF}"
_VARIANTS = "−–－＋’．，％０１２３４５６７８９"
_TO_ASCII = str.maketrans(_VARIANTS, "---+'.,%0123456789")
_CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|INR|SEK|NOK|DKK|kr\.?|Rs\.?)"
_PARTS = (
    rf"^'?(?P<open>\(?)(?P<sign>[-+]?) ?(?P<prefix>{_CURRENCY}?) ?(?P<inner>[-+(]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<exponent>(?:[eE][-+]?\d+)?)"
    rf"(?P<suffix>(?: ?[{_LETTER}$%][{_LETTER}/.$]{{0,11}})?)(?P<close>[-)]?)$"
)


def _pattern(decimal: str, grouping: str) -> str:
    western = rf"[1-9]\d{{0,2}}(?:[{grouping}' ]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{grouping}]\d\d)+[{grouping}]\d{{3}}"
    return rf"^(?:\d*|{western}|{indian})(?:[{decimal}]\d*)?$"


_VALID = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _flags(array: pa.Array) -> np.ndarray:
    return array.fill_null(False).to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Numerals:
    """Some texts, each taken apart as a number.

    Attributes:
        values: for each decimal mark, (m,) the numbers under it; NaN where it does not fit.
        units: (m,) the currency, percent sign or unit of each text, or "".
    """

    values: dict[str, np.ndarray]
    units: np.ndarray

    @classmethod
    def parse(cls, texts: pa.Array) -> "Numerals":
        if pc.any(pc.match_substring_regex(texts, f"[{_VARIANTS}]")).as_py():
            texts = pa.array([text.translate(_TO_ASCII) for text in texts.to_pylist()])
        parts = pc.extract_regex(texts, _PARTS)
        part = dict(zip([field.name for field in parts.type], parts.flatten(), strict=True))
        signs = pc.binary_join_element_wise(
            *(part[k] for k in ("open", "sign", "inner", "close")), ""
        )
        negative = _flags(pc.is_in(signs, pa.array(["-", "()"])))
        signed = negative | _flags(pc.is_in(signs, pa.array(["", "+"])))
        units = pc.binary_join_element_wise(part["prefix"], part["suffix"], "").fill_null("")
        units = pc.utf8_trim_whitespace(units)
        scale = np.where(negative, -1.0, 1.0)
        divisor = np.where(_flags(pc.equal(units, "%")), 100.0, 1.0)
        infinite = _flags(pc.match_substring_regex(texts, r"(?i)^[-+]?(inf|infinity|∞)$"))

        values = {}
        for mark, pattern in _VALID.items():
            fits = signed & _flags(pc.match_substring_regex(part["digits"], pattern))
            bare = pc.replace_substring_regex(part["digits"], rf"[^\d{mark}]", "")
            bare = pc.replace_substring(bare, ",", ".")
            bare = pc.if_else(fits, pc.binary_join_element_wise(bare, part["exponent"], ""), "nan")
            values[mark] = bare.cast(pa.float64()).to_numpy() * scale / divisor
            values[mark][infinite] = np.inf
        return cls(values, units.to_numpy(zero_copy_only=False))

    @property
    def is_number(self) -> np.ndarray:
        return ~(np.isnan(self.values["."]) & np.isnan(self.values[","]))

    def needs(self, mark: str) -> np.ndarray:
        """(m,) which texts are numbers under this decimal mark alone."""
        return self.is_number & np.isnan(self.values["," if mark == "." else "."])

    @property
    def ambiguous(self) -> np.ndarray:
        """(m,) which texts, like 1,234, are a different number under each mark."""
        point, comma = self.values["."], self.values[","]
        return (point < comma) | (point > comma)
