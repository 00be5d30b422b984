"""Work that takes each row alone, done on runs of rows so that its temporaries stay small."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

_PIECE_ROWS = 32_768


def pieces(n_rows: int) -> list[slice]:
    """The runs. There is one even of no rows."""
    return [slice(start, start + _PIECE_ROWS) for start in range(0, max(1, n_rows), _PIECE_ROWS)]


def by_pieces(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """``function(*arrays)``, where each row of the result depends on that row of the arrays."""
    first, *others = pieces(len(arrays[0]))
    found = function(*(array[first] for array in arrays))
    if not others:
        return found
    out = np.empty((len(arrays[0]), *found.shape[1:]), found.dtype)
    out[first] = found
    for rows in others:
        out[rows] = function(*(array[rows] for array in arrays))
    return out


def joined(runs: Iterable[Sequence["Tensor"]], n_rows: int) -> list["Tensor"]:
    """Each of the runs' results, for all the rows.

    ``torch.cat`` would first hold every run, and the heap seldom returns such small blocks.
    """
    start = 0
    out: list[Tensor] = []
    for parts in runs:
        out = out or [part.new_empty(n_rows, *part.shape[1:]) for part in parts]
        for whole, part in zip(out, parts, strict=True):
            whole[start : start + len(part)] = part
        start += len(parts[0])
    return out
