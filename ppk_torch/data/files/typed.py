"""Parquet and Stata files, whose columns come with names and types."""

import io
import warnings

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ppk_torch.data import wording
from ppk_torch.data.files.header import name_columns
from ppk_torch.data.files.table import ReadOptions, Table
from ppk_torch.data.limits import check_shape, check_size


def read_parquet(data: bytes, stored: int, options: ReadOptions) -> Table:
    file = pq.ParquetFile(pa.BufferReader(data))
    meta, schema = file.metadata, file.schema_arrow
    check_shape(meta.num_rows, meta.num_columns)
    unpacked = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
    leaves = (
        meta.row_group(i).column(j)
        for i in range(meta.num_row_groups)
        for j in range(meta.num_columns)
    )
    check_size(max(unpacked, sum(leaf.num_values for leaf in leaves)), stored)

    # Text is read as dictionaries, so that its full size is known before it is spelt out.
    texts = [field.name for field in schema if _is_text(field.type)]
    table = pq.ParquetFile(pa.BufferReader(data), read_dictionary=texts).read(use_threads=False)
    check_size(sum(_spelt_size(table[name]) for name in texts) // 8, stored)
    columns = [
        column.cast(pa.large_string()).to_pandas(types_mapper=pd.ArrowDtype)
        if field.name in texts
        else column.to_pandas(integer_object_nulls=True)
        for field, column in zip(schema, table.columns, strict=True)
    ]
    cells, notes = name_columns(schema.names, columns, options.wanted)
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    return Table(cells, tuple(notes))


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def _spelt_size(column: pa.ChunkedArray) -> int:
    lengths = (pc.binary_length(chunk.dictionary).take(chunk.indices) for chunk in column.chunks)
    return sum(pc.sum(each).as_py() or 0 for each in lengths)


def read_stata(data: bytes) -> Table:
    """A column takes its value labels if every value has one, and otherwise stays a number."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas on the encoding of old files
        cells = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
        check_shape(*cells.shape)
        cells.index = pd.RangeIndex(1, len(cells) + 1)
        try:
            labelled = pd.read_stata(io.BytesIO(data), convert_dates=False).set_axis(cells.index)
        except ValueError:
            return Table(
                cells, ("The file's value labels repeat, so its codes were read instead.",)
            )

    codes, notes = {}, []
    for name, column in labelled.select_dtypes("category").items():
        labels = [label for label in column.cat.categories if isinstance(label, str)]
        if len(labels) == len(column.cat.categories):
            codes[name], cells[name] = cells[name], column
        elif labels:
            notes.append(
                f"Column {name!r} labels only some values ({wording.listing(labels)}), and was "
                "read as numbers. If those stand for missing, pass their codes to --missing."
            )
    return Table(cells, tuple(notes), codes=codes)
