"""Stata files."""

import io
import warnings
from contextlib import ExitStack, suppress
from typing import Any

import pandas as pd

from ppk_torch.data.limits import check_shape, check_size
from ppk_torch.io.labels import with_labels
from ppk_torch.io.rehearsal import rehearse
from ppk_torch.io.table import ReadOptions, Table


def read_stata(data: bytes, stored: int, options: ReadOptions) -> Table:
    # pandas warns about the encoding of old files, and that version 4 will drop the option.
    with warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        with suppress(pd.errors.OptionError):
            # As Python objects, rows that share a long text share its memory while it is measured.
            stack.enter_context(pd.option_context("future.infer_string", False))
        cells = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
        check_shape(*cells.shape)
        texts = (
            cell for _, column in cells.select_dtypes([object, "string"]).items() for cell in column
        )
        check_size(sum(len(text) for text in texts if isinstance(text, str)) // 8, stored)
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
