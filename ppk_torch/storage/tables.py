"""DataFrames in a model file: numbers and dates as arrays, labels as codes into a JSON list."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data.text import Values, labels_at, plain
from ppk_torch.storage.container import Arrays


def pack_table(table: pd.DataFrame, name: str, arrays: Arrays) -> dict[str, Any]:
    columns = [
        {"name": _plain_name(label), **_pack_column(column, f"{name}.{j}", arrays)}
        for j, (label, column) in enumerate(table.items())
    ]
    packed = {"n_rows": len(table), "columns": columns, "index_name": _plain_name(table.index.name)}
    if not table.index.equals(pd.RangeIndex(len(table))):
        packed["index"] = _pack_column(table.index.to_series(), f"{name}.index", arrays)
    return packed


def unpack_table(packed: dict[str, Any], arrays: Arrays) -> pd.DataFrame:
    index = pd.RangeIndex(packed["n_rows"])
    if "index" in packed:
        index = pd.Index(_unpack_column(packed["index"], arrays))
    columns = {column["name"]: _unpack_column(column, arrays) for column in packed["columns"]}
    return pd.DataFrame(columns, index=index.rename(packed["index_name"]))


def _plain_name(label: Any) -> Any:
    return label if label is None or isinstance(label, str) else plain(label)


def _pack_column(column: pd.Series, name: str, arrays: Arrays) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        codes = arrays.add(name, column.cat.codes.to_numpy(np.int32))
        return {"codes": codes, "labels": list(map(plain, column.cat.categories)), "ordered": True}
    values = column.to_numpy()
    if values.dtype.kind in "fiub":
        return {"numbers": arrays.add(name, values)}
    if values.dtype.kind == "M":
        return {"dates": arrays.add(name, values.astype("datetime64[us]").view(np.int64))}
    codes, labels = pd.factorize(values)
    return {"codes": arrays.add(name, codes.astype(np.int32)), "labels": list(map(plain, labels))}


def _unpack_column(packed: dict[str, Any], arrays: Arrays) -> Values:
    if "numbers" in packed:
        return arrays[packed["numbers"]]
    if "dates" in packed:
        return arrays[packed["dates"]].view("datetime64[us]")
    labels = packed["labels"]
    return labels_at(arrays[packed["codes"]], labels, labels if packed.get("ordered") else ())
