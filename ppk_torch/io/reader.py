"""Tell a file's format from its content, read it, and settle its conventions."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ppk_torch.data import dates, wording
from ppk_torch.data.cells import as_strings, distinct_texts, plain_numbers
from ppk_torch.data.frames import find_column
from ppk_torch.data.numerals import Numerals
from ppk_torch.data.parsing import Conventions
from ppk_torch.data.text import Labels, numeric_value, stem
from ppk_torch.errors import InputError, PPKError
from ppk_torch.io.columnar import read_columnar
from ppk_torch.io.decoding import to_utf8
from ppk_torch.io.delimited import read_delimited
from ppk_torch.io.folder import read_folder
from ppk_torch.io.json_lines import NOT_LINES, read_json_lines
from ppk_torch.io.ods import read_ods
from ppk_torch.io.parquet import read_parquet
from ppk_torch.io.sas import read_sas
from ppk_torch.io.source import ZIP, is_open_document, read_bytes
from ppk_torch.io.spss import read_spss
from ppk_torch.io.stata import read_stata
from ppk_torch.io.table import ReadOptions, Table
from ppk_torch.io.xls import read_xls
from ppk_torch.io.xlsx import read_xlsx
from ppk_torch.runtime.shards import ALONE, Shards


def _read_zipped(data: bytes, stored: int, options: ReadOptions) -> Table:
    return (read_ods if is_open_document(data) else read_xlsx)(data, stored, options)


_FORMATS = {
    "xlsx or ods": (re.escape(ZIP), _read_zipped),
    "xls": (rb"\xd0\xcf\x11\xe0", read_xls),
    "Parquet": (rb"PAR1[\x00-\x1f]", read_parquet),
    "Feather": (rb"ARROW1\x00\x00|FEA1\x00{4}|(?s:\xff{4}..\x00\x00)", read_columnar),
    "ORC": (rb"(?s)ORC(.{0,40}[\x00-\x08]|.*\x03ORC.\Z)", read_columnar),
    "Stata": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", read_stata),
    "SPSS": (rb"\$FL[23]", read_spss),
    "SAS": (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB", read_sas),
}
_FOREIGN = {
    "a password-protected SPSS file": rb"\x1c\x00{7}ENCRYPTED",
    "a password-protected Parquet file": rb"(?s)PARE.*PARE\Z",
    "an SPSS portable file": rb"(?s).{40}ASCII SPSS PORT FILE",
    "a SAS catalog": rb"\x00{12}\xc2\xea\x81\x63",
    "a SAS file from PROC CPORT": rb"\*\*COMPRESSED\*\*|LIB CONTROL",
    "an R data file": rb"RD[XA][23]\n|X\n\x00\x00\x00",
    "a database": rb"(?s)SQLite format 3\x00|.{8}DUCK.\x00|\x00\x01\x00\x00Standard (Jet|ACE) DB",
    "an Avro file": rb"Obj\x01",
    "an HDF5 or MATLAB file": rb"\x89HDF|MATLAB \d\.\d MAT-file",
    "a pickle or a NumPy array": rb"\x80[\x02-\x05]|\x93NUMPY",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "a PDF document": rb"%PDF-",
    "a web page or XML": rb"(?i)\s*<(!doctype|html|\?xml)",
    "a saved model, or other tensors": rb'(?s).{4}\x00{4}\{"',
}
_EVIDENCE_CELLS = 50_000


def read_table(
    source: str | os.PathLike[str], options: ReadOptions | None = None, *, shards: Shards
) -> Table:
    """Read a data file, standard input for "-", or this process's share of a folder."""
    options, path = options or ReadOptions(), Path(source).expanduser()
    if str(source) != "-" and path.is_dir():
        table = read_folder(path, options, shards)
    else:
        table = _read_cells(*read_bytes(source), options)
    if options.missing:
        table = _with_missing(table, options.missing, find_column(options.id or "", table.names))
    found = _conventions(table.cells, table.shards)
    conventions = Conventions(
        options.decimal or found.decimal or table.conventions.decimal,
        options.date_order or found.date_order,
    )
    return replace(table, conventions=conventions)


def _read_cells(data: bytes, stored: int, options: ReadOptions) -> Table:
    for description, signature in _FOREIGN.items():
        if re.match(signature, data):
            raise InputError(
                f"The data file is {description}. Save the table as CSV, xlsx, Parquet, Stata or "
                "SPSS (.sav)." + " Leave out the password." * ("password" in description)
            )
    form = next((name for name, (start, _) in _FORMATS.items() if re.match(start, data)), None)
    if form is None:
        return _read_text(data, stored, options)
    try:
        return _FORMATS[form][1](data, stored, options)
    except (PPKError, MemoryError, ImportError):
        raise
    except NotImplementedError as error:
        raise InputError(
            f"The file is {form}, with a feature that ppk cannot read ({error}). Save the table as "
            "CSV or plain Parquet."
        ) from error
    except Exception as error:  # these libraries have no one error for a damaged file
        raise InputError(
            f"The file starts like {form}, but is cut short or damaged ({error}). Copy or save it "
            "again."
        ) from error


def _read_text(data: bytes, stored: int, options: ReadOptions) -> Table:
    text, notes = to_utf8(data, options.encoding)
    if re.match(rb'\s*\[\s*\{\s*"', text):
        raise InputError(NOT_LINES)
    if re.match(rb'\s*\{\s*["}]', text):
        table = read_json_lines(text, stored, options)
    else:
        table = read_delimited(text, options)
    return replace(table, notes=notes + table.notes)


def _with_missing(table: Table, markers: tuple[str, ...], spared: str | None) -> Table:
    """Empty the cells that hold one of the user's markers."""
    keys = {stem(marker) for marker in markers}
    values = {numeric_value(name) for name in keys if not name.isalpha()} - {None}

    def marked(column: pd.Series) -> np.ndarray:
        if column.dtype.kind in "fiu":
            return column.isin(values).to_numpy()
        found = Labels(column, ALONE)
        hits = [k in keys or (not k.isalpha() and numeric_value(k) in values) for k in found.keys]
        return np.array([*hits, False])[found.codes]

    cells, codings, notes = table.cells.copy(deep=False), dict(table.codings), list(table.notes)
    for name in table.names:
        coding = codings.get(name)
        hit = marked(coding.codes) | marked(coding.words()) if coding else marked(cells[name])
        if (count := int(table.shards.sum(hit.sum()))) and name != spared:
            cells[name] = cells[name].mask(hit)
            if coding:
                codings[name] = coding = replace(coding, codes=coding.codes.mask(hit))
                cells[name] = coding.words() if coding.is_category else coding.codes
            number = wording.count(count, "cell")
            notes.append(f"In column {name!r}, --missing emptied {number}.")
    return replace(table, cells=cells, codings=codings, notes=tuple(notes))


def _conventions(cells: pd.DataFrame, shards: Shards) -> Conventions:
    """What the columns that can be read in only one way say about the others."""
    marks: set[str] = set()
    orders: set[str] = set()
    for _, column in cells.head(max(20, _EVIDENCE_CELLS // max(1, cells.shape[1]))).items():
        if column.dtype == object:
            column = column[[isinstance(cell, str) for cell in column]]
        elif not pd.api.types.is_string_dtype(column.dtype):
            continue
        text = as_strings(column)
        if not pc.any(pc.match_substring_regex(text, r"\d[-.,/]\d")).as_py():
            continue
        if marks == {"."} and plain_numbers(text) is not None:
            continue
        texts, _ = distinct_texts(text)
        if not len(texts):
            continue
        numerals = Numerals.parse(texts)
        if numerals.is_number.all():
            marks |= {mark for mark in ".," if numerals.needs(mark).any()}
        elif dates.looks_like_date(texts).all():
            allowed = dates.date_orders(pd.Series(texts.to_pylist(), dtype=object))
            orders |= allowed if len(allowed) == 1 else set()
    marks, orders = (set[str]().union(*shards.gather(own)) for own in (marks, orders))
    return Conventions(
        decimal="?" if len(marks) > 1 else next(iter(marks), None),
        date_order=orders.pop() if len(orders) == 1 else None,
    )
