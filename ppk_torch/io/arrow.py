"""An Arrow table, which Parquet, Feather and ORC files all become, as cells."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ppk_torch.data.limits import check_size
from ppk_torch.io.header import name_columns
from ppk_torch.io.table import ReadOptions, Table
from ppk_torch.runtime.shards import ALONE


def from_arrow(table: pa.Table, schema: pa.Schema, stored: int, options: ReadOptions) -> Table:
    """The cells, of the types in the file's ``schema``, where ``table`` may have dictionaries."""
    check_size(sum(_spelt_size(chunk) for own in table.columns for chunk in own.chunks), stored)
    columns, binary = [], []
    for field, column in zip(schema, table.columns, strict=True):
        if _holds_bytes(column.type) and (codes := _in_hexadecimal(column)) is not None:
            columns.append(codes)
            binary.append(f"Column {field.name!r} holds bytes, and was read as hexadecimal labels.")
        elif is_text(field.type):
            columns.append(column.cast(pa.large_string()).to_pandas(types_mapper=pd.ArrowDtype))
        elif _holds_bytes(column.type):
            columns.append(column.to_pandas().map(bytes.decode, na_action="ignore"))
        elif _holds_bands(column.type):
            columns.append(_named_bands(column))
        else:
            columns.append(column.to_pandas(integer_object_nulls=True))
    cells, notes = name_columns(schema.names, columns, options.wanted)
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    return Table(cells, ALONE, (*notes, *binary))


def is_text(kind: pa.DataType) -> bool:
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


def _holds_bands(kind: pa.DataType) -> bool:
    """Whether it is a category of intervals, as from ``pandas.cut``."""
    ends = kind.value_type if pa.types.is_dictionary(kind) else pa.null()
    return pa.types.is_struct(ends) and [field.name for field in ends] == ["left", "right"]


def _named_bands(column: pa.ChunkedArray) -> pd.Series:
    def named(chunk: pa.DictionaryArray) -> pa.DictionaryArray:
        bands = chunk.dictionary.to_pylist()
        names = pa.array(["{left} to {right}".format_map(band) for band in bands], pa.string())
        return pa.DictionaryArray.from_arrays(chunk.indices, names, ordered=chunk.type.ordered)

    kind = pa.dictionary(column.type.index_type, pa.string(), column.type.ordered)
    return pa.chunked_array(list(map(named, column.chunks)), kind).to_pandas()


def _spelt_size(values: pa.Array) -> int:
    """The cells that an array makes without storing each, with 8 bytes of text counted as one."""
    kind = values.type
    if pa.types.is_dictionary(kind) and is_text(kind.value_type):
        lengths = pc.binary_length(values.dictionary).take(values.indices)
        return (pc.sum(lengths).as_py() or 0) // 8
    if pa.types.is_struct(kind):
        return sum(map(_spelt_size, values.flatten()))
    if hasattr(values, "values"):  # lists and maps
        return _spelt_size(values.values)
    return len(values) * pa.types.is_null(kind)
