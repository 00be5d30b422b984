"""Whether the processes of a distributed fit were asked for the same fit, and hold one model."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from ppk_torch.data.wording import join
from ppk_torch.errors import InputError
from ppk_torch.fitting.options import Options
from ppk_torch.runtime.shards import Shards
from ppk_torch.study.sample import Sample

# Each process may have its own.
_OWN = ("device", "resources")


def require_same_options(options: Options, further: Mapping[str, Any]) -> None:
    """Refuse processes whose options differ. It comes before shards are read, which is joint."""
    own = {name: value for name, value in vars(options).items() if name not in _OWN}
    own["random_state"], own["distributed"] = own.pop("seed"), options.resources.sharded
    own["kind of device"] = options.device.type  # unlike ones round, and so choose, differently
    _require_same({**further, **own}, options, "options", "Give each the same.")


def require_same_rows(sample: Sample, options: Options) -> None:
    given = {
        "X": sample.x,
        "y": sample.y,
        "treatment": sample.t if sample.further is None else np.c_[sample.t, sample.further],
        "propensity_score": sample.known_scores,
        "sample_weight": sample.sampling.weights,
        "cluster": sample.sampling.clusters,
    }
    remedy = "Give each the whole table, or each its own rows with distributed='shards'."
    if not options.resources.sharded:
        _require_same(given, options, "data", remedy)


def _require_same(given: Mapping[str, Any], options: Options, what: str, remedy: str) -> None:
    group = options.resources.group
    if group.size > 1 and (names := group.differing({k: _mark(v) for k, v in given.items()})):
        raise InputError(
            f"The processes of this distributed fit were given different {what}: {join(names)}. "
            f"{remedy}"
        )


def follow_lead(shards: Shards, *modules: nn.Module) -> None:
    """Take rank 0's values, where each has tuned a copy and rounding may have parted them."""
    if shards.alone:
        return
    tensors = [tensor for module in modules for tensor in module.state_dict().values()]
    lead = shards.gather(None if shards.rank else [tensor.cpu() for tensor in tensors])[0]
    for own, theirs in zip(tensors, lead, strict=True):
        own.copy_(theirs)


def _mark(value: Any) -> float:
    """A number that tells values apart. Arrays that differ by rounding give nearly the same."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        table = np.nan_to_num(value.reshape(len(value), -1))
        sums = np.sin(np.arange(1, 1 + len(table))) @ table @ np.linspace(1, 2, table.shape[1])
        size = max(table.max(), -table.min()) or 1
        return float(sums / size + np.log(size) + np.sqrt(value.size))
    return zlib.crc32(repr(_described(value)).encode())


def _described(value: Any) -> Any:
    """A value as plain data, without anything that depends on where it lies in memory."""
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
