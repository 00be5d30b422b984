"""A column of text, reduced to its distinct values so that each is parsed once."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ppk_torch.data import wording
from ppk_torch.data.text import MISSING_NUMBER
from ppk_torch.errors import InputError

AS_CATEGORY = "or name the column in categorical= (--categorical) if its values are labels"


def as_strings(column: pd.Series) -> pa.ChunkedArray:
    try:
        return pa.chunked_array(pa.array(column, from_pandas=True)).cast(pa.string())
    except (pa.ArrowException, TypeError, UnicodeError, OverflowError):
        cells = [str(cell).encode(errors="replace") for cell in column]
        return pa.chunked_array([pa.array(cells, pa.string(), mask=column.isna().to_numpy())])


def distinct_texts(text: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    """The distinct tidied texts that are not missing, and each row's place among them or -1."""
    encoded = text.combine_chunks().dictionary_encode()
    texts = pc.replace_substring_regex(encoded.dictionary, r"[\s\pZ\p{Cf}]+", " ")
    texts = pc.utf8_trim_whitespace(texts)
    missing = pc.is_in(pc.utf8_lower(texts), pa.array(sorted(MISSING_NUMBER)))
    present = ~missing.to_numpy(zero_copy_only=False)
    place = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)
    return texts.filter(present), place[encoded.indices.fill_null(-1).to_numpy()]


def plain_numbers(text: pa.ChunkedArray) -> np.ndarray | None:
    """The numbers of a column that a program wrote, read fast. None for any other column."""
    blank = pc.is_in(text, pa.array(["", "NA"]))
    try:
        values = pc.if_else(blank, None, text).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return np.array(values.to_numpy(), dtype=np.float64)


@dataclass(frozen=True)
class Cells:
    """A text column, as its distinct texts and each row's place among them."""

    column: pd.Series
    texts: pa.Array
    codes: np.ndarray

    def spread(self, values: np.ndarray, missing: object) -> np.ndarray:
        return np.append(values, np.array([missing], dtype=values.dtype))[self.codes]

    def are_mostly(self, marked: np.ndarray) -> bool:
        by_row = 2 * self.spread(marked, False).sum() > (self.codes >= 0).sum()
        return bool(by_row or marked.sum() > max(10, (~marked).sum()))

    def example(self, marked: np.ndarray) -> str:
        first = int(np.argmax(marked))
        where = wording.rows(self.column.index, self.codes == first)
        return f"{wording.show(self.texts[first].as_py())} ({where})"

    def refuse(self, stray: np.ndarray, noun: str, optional: bool) -> None:
        if stray.any():
            number = int(self.spread(stray, False).sum())
            raise InputError(
                f"Column {self.column.name!r} should hold {noun}s, but has "
                f"{wording.count(number, 'other value')}, such as {self.example(stray)}. "
                f"Correct or empty those cells{', ' + AS_CATEGORY if optional else ''}."
            )
