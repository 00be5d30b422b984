"""A sharded model: one file of what the processes share, and beside it a part for each.

The parts get new names at every save, and the file that lists them is replaced last. So until all
of them are written, an earlier model stays intact.
"""

import os
import re
import secrets
from collections.abc import Collection
from contextlib import suppress

import numpy as np
import pandas as pd
import torch

from ppk_torch.errors import ModelFileError, file_errors
from ppk_torch.gp.columns import InputColumns
from ppk_torch.regions.tree import cuts_between
from ppk_torch.runtime.shards import Shards
from ppk_torch.storage import container
from ppk_torch.storage.container import Arrays, Node, parts_folder
from ppk_torch.storage.indexes import pack_index, unpack_index
from ppk_torch.storage.tables import pack_table, unpack_table

# Arrays by what they have a row for. A name stands for those that go on after a full stop too.
_BY_ROW = ("sample", "scores", "guess", "origins")
_BY_POOL, _BY_POINT = ("model.inputs", "model.targets"), ("model.pseudo_inputs", "model.sides")
_TABLES = ("table", "index")
_PART = re.compile(r"[0-9a-f]{16}-\d+\.part")
_UNFINISHED = re.compile(rf"\.{_PART.pattern}\.[0-9a-f]+\.partial")


def _among(name: str, *stems: str) -> bool:
    return any(name == stem or name.startswith(f"{stem}.") for stem in stems)


def write(path: str | os.PathLike[str], manifest: Node, arrays: Arrays, shards: Shards) -> None:
    """Write each process's part, from its own model as it would be packed for one file."""
    folder, mark = parts_folder(path), shards.gather(secrets.token_hex(8))[0]
    own = {k: v for k, v in arrays.named.items() if _among(k, *_BY_ROW, *_BY_POOL, *_BY_POINT)}
    shared = Arrays({k: v for k, v in arrays.named.items() if k not in own})
    name, tables = f"{mark}-{shards.rank}.part", {k: manifest["sample"].pop(k) for k in _TABLES}
    try:
        with shards.together("save"), file_errors("write", folder):
            folder.mkdir(exist_ok=True)
            container.write(folder / name, {"part": name, **tables}, Arrays(own))
        parts = shards.gather({"name": name, "n_rows": len(own["sample.y"])})
    except BaseException:
        with suppress(OSError):
            (folder / name).unlink(missing_ok=True)
            folder.rmdir()
        raise
    # From here on rank 0 may go ahead, so no rank takes its part back.
    with shards.together("save"):
        if not all((folder / part["name"]).exists() for part in parts):
            raise ModelFileError(
                f"Rank {shards.rank} cannot see the other ranks' parts in {str(folder)!r}. "
                "Save to one folder that every machine shares."
            )
    if not shards.rank:
        container.write(path, {**manifest, "parts": parts}, shared)
        remove_earlier(path, kept=[part["name"] for part in parts])


def remove_earlier(path: str | os.PathLike[str], kept: Collection[str] = ()) -> None:
    """Remove the parts of earlier models at ``path``, whole or not. They hold training rows."""
    folder = parts_folder(path)
    if not os.path.isdir(folder):  # noqa: PTH112, as Path.is_dir raises on an overlong name
        return
    with file_errors("remove the earlier parts in", folder):
        for entry in folder.iterdir():
            ours = _PART.fullmatch(entry.name) or _UNFINISHED.fullmatch(entry.name)
            if ours and entry.name not in kept:
                entry.unlink(missing_ok=True)
    with suppress(OSError):  # it holds the new parts, or files of the user's
        folder.rmdir()


def read(path: str | os.PathLike[str], manifest: Node, arrays: Arrays, shards: Shards) -> None:
    """Add this process's share of the rows, regions and boundary points to those that all share."""
    parts, sizes = manifest["parts"], [part["n_rows"] for part in manifest["parts"]]
    starts, n_regions = np.r_[0, np.cumsum(sizes)], len(arrays["regions.cuts"]) + 1
    regions, rows = shards.share(n_regions), shards.share(int(starts[-1]))
    if len(shards.gather(None)) == len(parts):  # each process gets back the rows that it gave
        rows = range(*starts[shards.rank : shards.rank + 2])

    pieces: dict[str, list[np.ndarray]] = {}
    tables, indexes = [], []
    for number, (part, start) in enumerate(zip(parts, starts, strict=False)):
        taken = slice(*np.clip([rows.start - start, rows.stop - start], 0, sizes[number]))
        first, stop = (-(-end * n_regions // len(parts)) for end in (number, number + 1))
        wanted = taken.start < taken.stop or max(first, regions.start) < min(stop, regions.stop)
        if not wanted and (pieces or number < len(parts) - 1):
            continue
        node, own = _read_part(path, part["name"])
        tables.append(unpack_table(node["table"], own).iloc[taken])
        index = unpack_index(node["index"], own) if node["index"] else pd.RangeIndex(sizes[number])
        indexes.append((index[taken], bool(node["index"])))
        for name, chosen in _choices(own, taken, regions, range(first, stop)).items():
            pieces.setdefault(name, []).append(own[name][chosen])

    while pieces:
        name, values = pieces.popitem()
        arrays.add(name, np.concatenate(values))
    _order_points(manifest, arrays, n_regions, shards)
    table = pd.concat([each for each in tables if len(each)] or tables[:1], ignore_index=True)
    manifest["sample"]["table"] = pack_table(table, "sample.table", arrays)
    if any(named for _, named in indexes):
        index, *others = [each for each, _ in indexes if len(each)] or [indexes[0][0]]
        manifest["sample"]["index"] = pack_index(index.append(others), "sample.index", arrays)


def _read_part(path: str | os.PathLike[str], name: str) -> tuple[Node, Arrays]:
    folder = parts_folder(path)
    if _PART.fullmatch(name) and (folder / name).exists():
        node, arrays = container.read(folder / name)
        if node.get("part") == name:
            return node, arrays
    raise ModelFileError(
        f"The model {str(path)!r} was saved in parts, and {name!r} is not in {str(folder)!r}. "
        "Copy that folder together with the file."
    )


def _choices(
    part: Arrays, rows: slice, wanted: range, held: range
) -> dict[str, slice | np.ndarray]:
    """What to take of each array, for these ``rows`` and the ``wanted`` regions."""

    def within(regions: np.ndarray, among: range) -> np.ndarray:
        return (regions >= among.start) & (regions < among.stop)

    sides, width = part["model.sides"], part["model.pseudo_inputs"].shape[-1]
    regions = InputColumns.of(torch.from_numpy(part["model.inputs"]), None, width).region.numpy()
    # A point between two parts is in both. It is taken with its first side that is wanted.
    mine = within(sides, wanted)
    points = mine.any(1) & within(np.where(mine[:, 0], sides[:, 0], sides[:, 1]), held)
    tables = [f"sample.{name}" for name in _TABLES]
    return {
        **{k: rows for k in part.named if _among(k, *_BY_ROW) and not _among(k, *tables)},
        **dict.fromkeys(_BY_POOL, within(regions, wanted)),
        **dict.fromkeys(_BY_POINT, points),
    }


def _order_points(manifest: Node, arrays: Arrays, n_regions: int, shards: Shards) -> None:
    """Sort the boundary points by cut, as in one process. There a chain needs no list of sides."""
    sides = arrays["model.sides"]
    order = np.lexsort((*sides.T[::-1], cuts_between(sides, n_regions)))
    arrays.named.update({name: arrays[name][order] for name in _BY_POINT})
    if shards.alone and not manifest["input_map"]["branches"]:
        manifest["model"]["sides"] = None
