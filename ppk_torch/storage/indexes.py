"""The caller's labels of the rows in a model file, such that they come back exactly."""

import datetime
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from ppk_torch.data.calendar import zone_of
from ppk_torch.errors import DataWarning
from ppk_torch.runtime.shards import ALONE
from ppk_torch.runtime.warning import warn
from ppk_torch.storage.container import Arrays, Node
from ppk_torch.storage.tables import unpack_table

# Labels that JSON lacks: each tag's type, and its ways to text and back. A subclass comes first.
_TAGS: dict[str, tuple[Any, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, float.hex, float.fromhex),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (datetime.datetime, str, datetime.datetime.fromisoformat),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda span: str(pd.Timedelta(span)), pd.Timedelta),
    "missing": (type(pd.NA), str, lambda _: pd.NA),
    "no date": (type(pd.NaT), str, lambda _: pd.NaT),
}


def pack_index(index: pd.Index, name: str, arrays: Arrays) -> Node:
    levels = [
        _pack_level(index.get_level_values(j), f"{name}.{j}", arrays) for j in range(index.nlevels)
    ]
    names = list(map(_pack_label, index.names))
    return {"levels": levels, "names": names, "multiple": isinstance(index, pd.MultiIndex)}


def unpack_index(packed: Node, arrays: Arrays) -> pd.Index:
    if "levels" in packed:
        levels = [_unpack_level(level, arrays) for level in packed["levels"]]
    else:  # up to version 2, the index was a table
        levels = [pd.Index(column) for _, column in unpack_table(packed, arrays).items()]
    names = list(map(_unpack_label, packed["names"]))
    if packed.get("multiple", len(levels) > 1):
        return pd.MultiIndex.from_arrays(levels, names=names)
    return levels[0].set_names(names)


def _pack_level(level: pd.Index, name: str, arrays: Arrays) -> Node:
    if isinstance(level, pd.CategoricalIndex):
        categories = _pack_level(level.categories, f"{name}.categories", arrays)
        codes = arrays.add(name, level.codes)
        return {"categories": categories, "codes": codes, "ordered": bool(level.ordered)}
    if isinstance(level, pd.IntervalIndex):
        ends = {end: getattr(level, end) for end in ("left", "right")}
        packed = {end: _pack_level(own, f"{name}.{end}", arrays) for end, own in ends.items()}
        return {**packed, "closed": level.closed}
    if isinstance(level, pd.PeriodIndex):
        return {"periods": arrays.add(name, level.asi8), "step": level.freqstr}
    if isinstance(level, pd.DatetimeIndex | pd.TimedeltaIndex):
        return {
            "ticks": arrays.add(name, level.asi8),
            "dtype": f"{level.dtype.kind}8[{level.unit}]",
            "zone": zone_of(pd.Series(level[:0]), ALONE),
            "step": level.freqstr,
        }
    if isinstance(level.dtype, np.dtype) and level.dtype.kind in "fiub":
        return {"numbers": arrays.add(name, level.to_numpy())}
    dtype = str(level.dtype)
    if dtype == "string":  # whose default storage differs between versions of pandas
        dtype = f"string[{level.dtype.storage}]"
    return {"labels": list(map(_pack_label, level.tolist())), "dtype": dtype}


def _unpack_level(packed: Node, arrays: Arrays) -> pd.Index:
    if "categories" in packed:
        kind = pd.CategoricalDtype(_unpack_level(packed["categories"], arrays), packed["ordered"])
        return pd.Index(pd.Categorical.from_codes(arrays[packed["codes"]], dtype=kind))
    if "closed" in packed:
        left, right = (_unpack_level(packed[end], arrays) for end in ("left", "right"))
        return pd.IntervalIndex.from_arrays(left, right, packed["closed"])
    if "periods" in packed:
        return pd.PeriodIndex.from_ordinals(arrays[packed["periods"]], freq=packed["step"])
    if "numbers" in packed:
        return pd.Index(arrays[packed["numbers"]])
    if "ticks" in packed:
        level = pd.Index(arrays[packed["ticks"]].view(packed["dtype"]))
        if packed["zone"]:
            level = level.tz_localize("UTC").tz_convert(packed["zone"])
        with suppress(ValueError):  # a step that its name does not describe, as with holidays
            level.freq = packed["step"]
        return level
    level = pd.Index(list(map(_unpack_label, packed["labels"])), dtype=object, tupleize_cols=False)
    with suppress(TypeError, NotImplementedError):  # a type that this pandas cannot name
        return level.astype(packed["dtype"])
    return level


def _pack_label(label: Any) -> Any:
    if isinstance(label, np.number | np.bool_) and not isinstance(label, np.timedelta64):
        label = label.item()
    if label is None or isinstance(label, str | int):
        return label
    if isinstance(label, tuple):
        return list(map(_pack_label, label))
    for tag, (kind, to_text, _) in _TAGS.items():
        if isinstance(label, kind):
            return {tag: to_text(label)}
    warn(
        f"The index has labels of the type {type(label).__name__}, which a model file cannot hold. "
        "They were saved as text, so join the loaded model's rows by position.",
        DataWarning,
    )
    return str(label)


def _unpack_label(packed: Any) -> Any:
    if isinstance(packed, list):
        return tuple(map(_unpack_label, packed))
    if isinstance(packed, dict):
        ((tag, text),) = packed.items()
        return _TAGS[tag][2](text)
    return packed
