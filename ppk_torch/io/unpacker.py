"""A program that turns Feather or ORC on standard input into a plain Arrow stream.

Its arguments are the most bytes and the most cells that the table may have.
"""

import os
import sys
import threading
import time
from pathlib import Path
from typing import Any, NoReturn

import pyarrow as pa

TOO_LARGE, TOO_MANY_CELLS, UNSUPPORTED = 3, 4, 5
# While it builds a table, pyarrow holds up to three times as much. It loads more code, too.
_OVERHEAD, _SLACK = 3, 100 * 10**6
_WRAPPED_END = 253_402_214_400 * 10**9 - 14 * 2**64
_PLAINER = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def _leave(status: int, cause: str = "") -> NoReturn:
    print(cause, file=sys.stderr, flush=True)
    os._exit(status)


def _resident() -> int:
    """The bytes of memory in use, or 0 where the system does not say."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0


def _watch(start: int, most: int) -> None:
    while max(pa.total_allocated_bytes(), _resident() - start) < most:
        time.sleep(0.002)
    _leave(TOO_LARGE)


def _read(data: bytes) -> pa.Table:
    source = pa.BufferReader(data)
    if data.startswith(b"ORC"):
        from pyarrow import orc

        return _with_true_dates(orc.ORCFile(source))
    if data.startswith(b"FEA1"):
        from pyarrow import feather

        return feather.read_table(source)
    open_any = pa.ipc.open_file if data.startswith(b"ARROW1") else pa.ipc.open_stream
    return open_any(source, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()


def _with_true_dates(file: Any) -> pa.Table:
    """An ORC file's table. Its timestamps come in nanoseconds, which end in the year 2262."""
    beyond = NotImplementedError("a timestamp such as 9999-12-31, outside the years 1677 to 2262")
    try:
        table = file.read()
    except pa.ArrowInvalid as error:
        if "out of range for nanosecond" in str(error):
            raise beyond from error
        raise
    # Older versions of pyarrow wrap 9999-12-31 round to 1816, at an odd nanosecond.
    for column in (own for own in table.columns if pa.types.is_timestamp(own.type)):
        ticks = column.cast(pa.int64()).drop_null().to_numpy()
        if ((abs(ticks - _WRAPPED_END) < 2 * 86_400 * 10**9) & (ticks % 1000 != 0)).any():
            raise beyond
    return table


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column without runs and views, in which many cells can share their bytes."""
    if pa.types.is_run_end_encoded(column.type):
        from pyarrow import compute

        column = compute.run_end_decode(column)
    kind = _without_views(column.type)
    return column if kind == column.type else column.cast(kind)


def _without_views(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType):
        return _without_views(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _without_views(kind.value_type), kind.ordered)
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    if hasattr(kind, "value_field"):  # a list of any kind
        return pa.large_list(_without_views(kind.value_type))
    return _PLAINER.get(kind, kind)


def _convert(most_bytes: int, most_cells: int) -> None:
    data = sys.stdin.buffer.read()
    limits = _resident(), _OVERHEAD * most_bytes + _SLACK
    threading.Thread(target=_watch, args=limits, daemon=True).start()
    table = _read(data)
    if table.num_rows * table.num_columns > most_cells:
        _leave(TOO_MANY_CELLS, f"{table.num_rows} {table.num_columns}")
    table = pa.table([_plain(column) for column in table.columns], table.column_names)
    if table.nbytes > most_bytes:
        _leave(TOO_LARGE)
    table.validate(full=True)  # the caller must not crash on an offset that is out of range
    with pa.ipc.new_stream(sys.stdout.buffer, table.schema) as stream:
        stream.write_table(table)
    sys.stdout.flush()


if __name__ == "__main__":
    try:
        _convert(int(sys.argv[1]), int(sys.argv[2]))
    except (MemoryError, pa.ArrowCapacityError):
        _leave(TOO_LARGE)
    except Exception as error:
        status = UNSUPPORTED if isinstance(error, NotImplementedError | ImportError) else 1
        _leave(status, " ".join(str(error).split())[:300])
    _leave(0)
