"""A folder of Parquet files as one table, of which each process reads its share."""

from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ppk_torch.data import wording
from ppk_torch.data.limits import check_shape
from ppk_torch.data.sharing import same_columns
from ppk_torch.errors import InputError
from ppk_torch.io.listing import Listing, list_folder
from ppk_torch.io.parquet import read_parquet
from ppk_torch.io.source import is_packed, read_bytes
from ppk_torch.io.table import ReadOptions, Table
from ppk_torch.runtime.shards import Shards

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def read_folder(folder: Path, options: ReadOptions, shards: Shards) -> Table:
    """Read this process's files, in the order of their names. Rows count from 1 through all."""
    found = list_folder(folder)
    _require_parts(found, shards)
    files = found.parts
    counted = [_count_rows(files[i]) for i in shards.share(len(files))]
    sizes = shards.joined(np.array(counted, dtype=np.int64))
    starts, share = sizes.cumsum() - sizes, shards.share(int(sizes.sum()))
    own = [
        i for i, middle in enumerate((starts + sizes // 2).tolist()) if middle in share and sizes[i]
    ]

    frames, notes = list[pd.DataFrame](), found.notes()
    for number in own:
        table = _read(files[number], folder, options)
        if frames and (odd := sorted(set(table.names) ^ set(frames[0].columns))):
            raise InputError(
                f"{str(files[own[0]])!r} and {str(files[number])!r} differ in the columns "
                f"{wording.listing(odd)}. Keep only the files of one table in the folder."
            )
        check_shape(int(sizes[own].sum()), len(table.names))
        frames.append(table.cells.set_axis(table.cells.index + int(starts[number])))
        notes += table.notes
    if idle := shards.sum(int(not own)):
        if not sizes.any():
            raise InputError(f"The files in {str(folder)!r} have no rows. Check the folder.")
        notes.append(
            f"Of the ranks, {idle} got no file. More and smaller files would share better."
        )
    cells = same_columns(pd.concat(frames) if frames else pd.DataFrame(), True, shards)[0]
    distinct = dict.fromkeys(note for some in shards.gather(notes) for note in some)
    return Table(cells, shards, tuple(distinct))


def _require_parts(found: Listing, shards: Shards) -> None:
    if not found.parts:
        raise InputError(
            f"{str(found.folder)!r} is a folder with no Parquet files. Name the data file in it, "
            f"or a folder of Parquet files. {' '.join(found.notes())}".rstrip()
        )
    if len(set(shards.gather(tuple(found.names(found.parts))))) > 1:
        raise InputError(
            f"The ranks see different files in {str(found.folder)!r}. Use one folder that every "
            "machine shares, or call fit in Python with each rank's own rows."
        )


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{str(path)!r} is cut short, damaged or not Parquet ({error}). Copy or save it again."
    )


def _count_rows(path: Path) -> int:
    try:
        source = pa.BufferReader(read_bytes(path)[0]) if is_packed(path) else path
        return pq.read_metadata(source).num_rows
    except (pa.ArrowException, OSError) as error:
        raise _damaged(path, error) from error


def _read(path: Path, folder: Path, options: ReadOptions) -> Table:
    """One file's table, with a column for each folder on the way named like ``country=DE``."""
    try:
        table = read_parquet(*read_bytes(path), options)
    except (pa.ArrowException, OSError) as error:
        raise _damaged(path, error) from error
    for part in path.relative_to(folder).parts[:-1]:
        name, equals, value = map(unquote, part.partition("="))
        if equals and name not in table.names:
            cell = None if value == _NO_VALUE else value
            table.cells[name] = pd.Series(cell, table.cells.index, pd.ArrowDtype(pa.large_string()))
    return table
