"""Stata files."""

import io
import warnings
from contextlib import ExitStack, suppress
from typing import Any

import pandas as pd

from ppk_torch.data.limits import check_shape, check_size
from ppk_torch.io import readstat
from ppk_torch.io.labels import with_labels
from ppk_torch.io.table import ReadOptions, Table


def read_stata(data: bytes, stored: int, options: ReadOptions) -> Table:
    # pandas warns about the encoding of old files, and that version 4 will drop the option.
    with warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        with suppress(pd.errors.OptionError):
            # As Python objects, rows that share a long text share its memory while it is measured.
            stack.enter_context(pd.option_context("future.infer_string", False))
        file = stack.enter_context(pd.read_stata(io.BytesIO(data), iterator=True))
        cells = file.read(convert_categoricals=False)
        check_shape(*cells.shape)
        texts = (
            cell for _, column in cells.select_dtypes([object, "string"]).items() for cell in column
        )
        check_size(sum(len(text) for text in texts if isinstance(text, str)) // 8, stored)
        return with_labels(cells, _value_labels(data, cells) if file.value_labels() else {}, [])


def _value_labels(data: bytes, cells: pd.DataFrame) -> dict[str, dict[Any, str]]:
    """Each column's labels. pandas has them too, but does not say which column's they are."""
    # A file that pyreadstat cannot read may still give pandas the labels that are in use.
    with suppress(Exception):
        readstat.rehearse("read_dta", data, None)
        return readstat.read("read_dta", data, None, metadataonly=True)[1].variable_value_labels
    labelled = pd.read_stata(io.BytesIO(data), convert_dates=False)
    labels = {}
    for name, column in labelled.select_dtypes("category").items():
        first = ~column.duplicated()
        pairs = zip(cells[name][first], column[first], strict=True)
        labels[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return labels
