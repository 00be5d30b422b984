"""Feather and ORC files. Neither tells pyarrow's caller its size before it has been unpacked."""

import subprocess
import sys

import pyarrow as pa

from ppk_torch.data.limits import MAX_CELLS, allowed_size, check_shape, check_size
from ppk_torch.io import unpacker
from ppk_torch.io.arrow import from_arrow
from ppk_torch.io.table import ReadOptions, Table


def read_columnar(data: bytes, stored: int, options: ReadOptions) -> Table:
    """Unpack the file in another process, which ends as soon as it holds too much."""
    allowed = allowed_size(stored)
    command = [sys.executable, "-P", unpacker.__file__, str(allowed), str(MAX_CELLS)]
    done = subprocess.run(command, input=data, capture_output=True)
    if done.returncode == unpacker.TOO_LARGE:
        check_size(allowed + 1, stored)
    cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    if done.returncode == unpacker.TOO_MANY_CELLS:
        check_shape(*map(int, cause.split()))
    if done.returncode:
        kind = NotImplementedError if done.returncode == unpacker.UNSUPPORTED else ValueError
        raise kind(cause or "its reader crashed")
    table = pa.ipc.open_stream(done.stdout).read_all()
    check_shape(*table.shape)
    return from_arrow(table, table.schema, stored, options)
