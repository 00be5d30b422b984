"""SPSS system files: .sav, and the compressed .zsav."""

import re
import struct
from functools import partial

from ppk_torch.data import wording
from ppk_torch.data.limits import MAX_CELLS, check_shape, check_size
from ppk_torch.io import readstat
from ppk_torch.io.decoding import codec_name
from ppk_torch.io.labels import with_labels
from ppk_torch.io.table import ReadOptions, Table

_DATES = {"DATE", "ADATE", "EDATE", "JDATE", "SDATE", "QYR", "MOYR", "WKYR", "DATETIME", "YMDHMS"}
_EPOCH = "1582-10-14"
# Where the header has the byte order, the compression and then the weight, and the number of rows.
_LAYOUT, _COMPRESSION, _ROWS = 64, 72, 80


def read_spss(data: bytes, stored: int, options: ReadOptions) -> Table:
    order = "<" if data[_LAYOUT] else ">"
    compression, weight = struct.unpack_from(order + "2i", data, _COMPRESSION)
    unpacked = _unpacked_size(data, order) if compression == 2 else len(data)
    check_size(unpacked, stored)
    encoding = options.encoding and codec_name(options.encoding)
    readstat.rehearse("read_sav", data, encoding)
    read = partial(readstat.read, "read_sav", encoding=encoding)

    # The library sets aside memory for all the rows that the header claims.
    meta = read(data, metadataonly=True, user_missing=True)[1]
    n_rows, n_columns = meta.number_rows, meta.number_columns
    check_shape(n_rows or 0, n_columns)
    if n_rows is None:  # a program that writes as it goes leaves the number out
        first, limit = meta.column_names[:1], MAX_CELLS // n_columns + 1
        n_rows = len(read(data, usecols=first, row_limit=limit)[0])
        check_shape(n_rows, n_columns)
        data = data[:_ROWS] + struct.pack(order + "i", n_rows) + data[_ROWS + 4 :]
    if n_rows * n_columns > unpacked:
        raise ValueError(f"it is too small for the {n_rows:,} rows that it claims")

    cells, notes = read(data, metadataonly=not n_rows)[0], []
    for name in cells:
        form = re.sub(r"[\d.]", "", meta.original_variable_types[name] or "")
        if meta.readstat_variable_types[name] == "string":
            cells[name] = cells[name].mask(cells[name] == "")
        elif form in _DATES:
            cells[name] = readstat.as_dates(cells[name], 1, _EPOCH, "SPSS")
        elif form in ("TIME", "MTIME", "DTIME"):
            unit, seconds = ("days", 86_400) if form == "DTIME" else ("hours", 3_600)
            cells[name] = cells[name].astype(float) / seconds
            notes.append(f"Column {name!r} holds times, and was read in {unit}.")
        else:
            cells[name] = readstat.as_numbers(cells[name])
    if declared := list(meta.missing_ranges):
        notes.append(
            f"The codes that the file declares missing were emptied in {wording.listing(declared)}."
        )
    if weight:
        notes.append("The file was saved with weights on. They count only if --weights names them.")
    return with_labels(cells, meta.variable_value_labels, notes)


def _unpacked_size(data: bytes, order: str) -> int:
    """What a zsav's blocks expand to, by the list of them at its end."""
    # The dictionary closes with the record 999, and what follows starts with its own position.
    for end in re.finditer(re.escape(struct.pack(order + "2i", 999, 0)), data):
        position, start, length = struct.unpack_from(order + "3q", data, end.end())
        if position == end.end() and start + length <= len(data):
            blocks = struct.iter_unpack(order + "2q2I", data[start + 24 : start + length])
            return sum(size for _, _, size, _ in blocks)
    raise ValueError("its list of compressed blocks is missing")
