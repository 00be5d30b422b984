"""Any answer as plain JSON, and how two such values differ."""

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import torch
from gpytorch.distributions import MultivariateNormal
from matplotlib.axes import Axes

TOLERANCE = 1e-8
_DIFF_LINES, _DIFF_WIDTH = 8, 200


def plain(value: Any) -> Any:
    """Dicts, lists, numbers and text that keep a value's type, labels and order."""
    match value:
        case np.generic():
            return plain(value.item())
        case None | bool() | int() | float():
            return value
        case str():
            return str(value)
        case Mapping():
            return {str(key): plain(entry) for key, entry in value.items()}
        case list():
            return [plain(entry) for entry in value]
        case tuple():
            return {"tuple": plain(list(value))}
        case np.ndarray():
            cells = value.ravel().tolist()
            cells = cells if value.dtype.kind in "biuf" else plain(cells)
            return {"array": f"{value.dtype} {value.shape}", "values": cells}
        case torch.Tensor():
            return {"tensor": plain(value.detach().numpy())}
        case pd.Index() | pd.Series():
            return _column(value)
        case pd.DataFrame():
            cells = {str(name): _column(column, indexed=False) for name, column in value.items()}
            return {"index": plain(value.index), "columns": plain(value.columns), "cells": cells}
        case MultivariateNormal():
            return {"mean": plain(value.mean), "covariance": plain(value.covariance_matrix)}
        case torch.nn.Module():
            return {"parameters": plain(dict(value.named_parameters()))}
        case Axes():
            return _drawing(value)
    return repr(value)


def _column(column: pd.Index | pd.Series, indexed: bool = True) -> dict[str, Any]:
    is_index = isinstance(column, pd.Index)
    found = {
        "name": repr(list(column.names) if is_index else column.name),
        "dtype": str(column.dtype),
        "values": plain(column.tolist()),
    }
    return found | {"index": plain(column.index)} if indexed and not is_index else found


def _drawing(axes: Axes) -> dict[str, Any]:
    """What a plot shows: its words, its limits and the data of each mark."""
    legend = axes.get_legend()
    words = [*axes.texts, *axes.get_xticklabels(), *axes.get_yticklabels()]
    words += legend.get_texts() if legend else []
    marks = [line.get_xydata() for line in axes.lines]
    marks += [
        patch.get_patch_transform().transform(patch.get_path().vertices) for patch in axes.patches
    ]
    marks += [image.get_array() for image in axes.images]
    for collection in axes.collections:
        marks.append(collection.get_offsets())
        if collection.get_array() is None:
            marks += [path.vertices for path in collection.get_paths()]
        else:
            marks.append(collection.get_array())
    return {
        "titles": [axes.get_title("left"), axes.get_title(), axes.get_xlabel(), axes.get_ylabel()],
        "words": [text.get_text() for text in words],
        "limits": plain([*axes.get_xlim(), *axes.get_ylim()]),
        "marks": [plain(np.ma.filled(mark, np.nan)) for mark in marks],
    }


@dataclass(frozen=True)
class Difference:
    """One place where two values differ. ``gap`` is None unless both hold numbers there."""

    place: str
    detail: str
    gap: float | None = None

    @property
    def matters(self) -> bool:
        return self.gap is None or self.gap > TOLERANCE


def differences(before: Any, now: Any, place: str = "") -> Iterator[Difference]:
    """Every difference between two plain values, however small."""
    if type(before) is not type(now):
        yield _replaced(before, now, place)
    elif isinstance(before, dict):
        if list(before) != list(now):
            yield Difference(place, _diff(_outline(before), _outline(now)))
        for key in before:
            if key in now:
                yield from differences(before[key], now[key], f"{place}/{key}")
    elif isinstance(before, list):
        if len(before) != len(now):
            yield Difference(place, _diff([*map(str, before)], [*map(str, now)]))
        elif before != now or {*map(type, before)} != {*map(type, now)}:
            for position, pair in enumerate(zip(before, now, strict=True)):
                yield from differences(*pair, f"{place}[{position}]")
    elif isinstance(before, float):
        if before != now and not (np.isnan(before) and np.isnan(now)):
            gap = float(np.nan_to_num(abs(before - now), nan=np.inf, posinf=np.inf))
            yield Difference(place, f"{before!r} became {now!r}", gap)
    elif before != now:
        yield _replaced(before, now, place)


def _outline(value: dict[str, Any]) -> list[str]:
    return [f"{key}: {entry}" if isinstance(entry, str) else key for key, entry in value.items()]


def _replaced(before: Any, now: Any, place: str) -> Difference:
    texts = (value if isinstance(value, str) else repr(value) for value in (before, now))
    return Difference(place, _diff(*(text.split("\n") for text in texts)))


def _diff(before: list[str], now: list[str]) -> str:
    lines = islice(difflib.unified_diff(before, now, n=0, lineterm=""), 2, None)
    changed = (line[:_DIFF_WIDTH] for line in lines if not line.startswith("@@"))
    return "\n".join(islice(changed, _DIFF_LINES))
