"""Parquet files, whose columns come with names and types."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ppk_torch.data.limits import check_shape, check_size
from ppk_torch.io.header import name_columns
from ppk_torch.io.table import ReadOptions, Table
from ppk_torch.runtime.shards import ALONE


def read_parquet(data: bytes, stored: int, options: ReadOptions) -> Table:
    file = pq.ParquetFile(pa.BufferReader(data))
    meta, schema = file.metadata, file.schema_arrow
    check_shape(meta.num_rows, meta.num_columns)
    groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
    unpacked = sum(group.total_byte_size for group in groups)
    leaves = (group.column(j) for group in groups for j in range(meta.num_columns))
    fixed = sum(f.type.byte_width for f in schema if pa.types.is_fixed_size_binary(f.type))
    n_values = sum(leaf.num_values for leaf in leaves)
    check_size(max(unpacked, n_values, fixed * meta.num_rows // 8), stored)

    # Text is read as dictionaries, so that its full size is known before it is spelt out.
    texts = [field.name for field in schema if _is_text(field.type)]
    table = pq.ParquetFile(pa.BufferReader(data), read_dictionary=texts).read(use_threads=False)
    check_size(sum(_spelt_size(table[name]) for name in texts) // 8, stored)
    columns, binary = [], []
    for field, column in zip(schema, table.columns, strict=True):
        if _holds_bytes(column.type) and (codes := _in_hexadecimal(column)) is not None:
            columns.append(codes)
            binary.append(f"Column {field.name!r} holds bytes, and was read as hexadecimal labels.")
        elif field.name in texts:
            columns.append(column.cast(pa.large_string()).to_pandas(types_mapper=pd.ArrowDtype))
        elif _holds_bytes(column.type):
            columns.append(column.to_pandas().map(bytes.decode, na_action="ignore"))
        else:
            columns.append(column.to_pandas(integer_object_nulls=True))
    cells, notes = name_columns(schema.names, columns, options.wanted)
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    return Table(cells, ALONE, (*notes, *binary))


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def _holds_bytes(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.binary(), pa.large_binary()) or pa.types.is_fixed_size_binary(kind)


def _in_hexadecimal(column: pa.ChunkedArray) -> pd.Series | None:
    """The bytes as labels, since 1e10 is no number here. None if they are text."""
    labels = column.to_pandas().astype("category")
    distinct = list(labels.cat.categories)
    try:
        b"\n".join(distinct).decode()
    except UnicodeDecodeError:
        return labels.cat.rename_categories(bytes.hex)
    # Small numbers, packed into bytes, are valid UTF-8 too.
    packed = len(distinct) > 1 and all(b"\x00" in value for value in distinct)
    return labels.cat.rename_categories(bytes.hex) if packed else None


def _spelt_size(column: pa.ChunkedArray) -> int:
    lengths = (pc.binary_length(chunk.dictionary).take(chunk.indices) for chunk in column.chunks)
    return sum(pc.sum(each).as_py() or 0 for each in lengths)
