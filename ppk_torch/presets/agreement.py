"""Whether the processes of a distributed fit were all asked for the same fit."""

import zlib
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from ppk_torch.data import Sample
from ppk_torch.data.wording import join
from ppk_torch.errors import InputError
from ppk_torch.presets.options import Options

# Each process may have its own.
_OWN = ("device", "resources")


def require_agreement(sample: Sample, options: Options) -> None:
    group = options.resources.group
    if group.size == 1:
        return
    given = {
        "X": sample.x,
        "y": sample.y,
        "treatment": sample.t,
        "propensity_score": sample.known_score,
        "sample_weight": sample.sampling.weights,
        "cluster": sample.sampling.clusters,
        "effect_modifiers": sample.modifiers,
        "control": sample.arms,
        **{
            item.name: getattr(options, item.name)
            for item in fields(options)
            if item.name not in _OWN
        },
    }
    given["random_state"] = given.pop("seed")
    if names := group.differing({name: _mark(value) for name, value in given.items()}):
        raise InputError(
            f"The processes of this distributed fit were given different data or options: "
            f"{join(names)}. Give each the whole table and the same options. They divide the "
            "regions among themselves."
        )


def _mark(value: Any) -> float:
    """A number that tells values apart. Arrays that differ by rounding give nearly the same."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        table = value.reshape(len(value), -1)
        sums = np.sin(np.arange(1, 1 + len(table))) @ table @ np.linspace(1, 2, table.shape[1])
        size = max(table.max(), -table.min()) or 1
        return float(sums / size + np.log(size) + np.sqrt(value.size))
    return zlib.crc32(repr(_described(value)).encode())


def _described(value: Any) -> Any:
    """Without anything that depends on where an object lies in memory."""
    if isinstance(value, nn.Module):
        parts = [(type(part).__name__, getattr(part, "nu", None)) for part in value.modules()]
        return parts, [tensor.tolist() for tensor in value.state_dict().values()]
    if hasattr(value, "get_params"):
        return type(value).__name__, _described(value.get_params(deep=False))
    if isinstance(value, dict | pd.DataFrame | pd.Series):
        return sorted(repr((name, _described(part))) for name, part in value.items())
    if isinstance(value, list | tuple | np.ndarray):
        return [_described(part) for part in value]
    return type(value).__name__ if " at 0x" in repr(value) else value
