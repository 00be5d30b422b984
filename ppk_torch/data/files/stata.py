"""Stata files."""

import io
import warnings
from typing import Any

import pandas as pd

from ppk_torch.data.files.labels import with_labels
from ppk_torch.data.files.rehearsal import rehearse
from ppk_torch.data.files.table import ReadOptions, Table
from ppk_torch.data.limits import check_shape


def read_stata(data: bytes, stored: int, options: ReadOptions) -> Table:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas on the encoding of old files
        cells = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
        check_shape(*cells.shape)
        return with_labels(cells, _value_labels(data, cells), [])


def _value_labels(data: bytes, cells: pd.DataFrame) -> dict[str, dict[Any, str]]:
    try:
        labelled = pd.read_stata(io.BytesIO(data), convert_dates=False)
    except ValueError:  # pandas refuses labels that repeat, and does not say whose they are
        import pyreadstat

        rehearse("read_dta", data, None)
        return pyreadstat.read_dta(io.BytesIO(data), metadataonly=True)[1].variable_value_labels
    labels = {}
    for name, column in labelled.select_dtypes("category").items():
        first = ~column.duplicated()
        pairs = zip(cells[name][first], column[first], strict=True)
        labels[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return labels
