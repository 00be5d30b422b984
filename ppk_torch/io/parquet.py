"""Parquet files, whose columns come with names and types."""

import pyarrow as pa
import pyarrow.parquet as pq

from ppk_torch.data.limits import check_shape, check_size
from ppk_torch.io.arrow import from_arrow, is_text
from ppk_torch.io.table import ReadOptions, Table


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

    table = pq.ParquetFile(
        pa.BufferReader(data),
        # Text is read as dictionaries, so that its full size is known before it is spelt out.
        read_dictionary=[field.name for field in schema if is_text(field.type)],
        # In nanoseconds, Spark's dates after 2262 would wrap round without a word.
        coerce_int96_timestamp_unit="us",
    ).read(use_threads=False)
    return from_arrow(table, schema, stored, options)
