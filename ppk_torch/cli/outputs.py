"""Check where results will go before the work starts, and write the effects file."""

import csv
import gzip
import io
import os
import re
import stat
import sys
import tempfile
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from ppk_torch.errors import DataWarning, InputError, OverlapWarning
from ppk_torch.runtime.atomic import atomic_write
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging

_TABLES = ("--effects", "--predictions")
_SHEET_ROWS = 1_048_575
_UNWRITTEN = {".xls", ".ods", ".dta", ".sav", ".zsav", ".json", ".zip", ".bz2", ".xz", ".feather"}
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_NEGATIVE = re.compile(r"-\d+(\.\d+)?")


def check_paths(outputs: dict[str, str | None], inputs: dict[str, str]) -> None:
    """Refuse outputs, by option, that cannot be written or would replace an input or each other."""
    taken = {_identity(path): what for what, path in inputs.items()}
    for option, given in outputs.items():
        if given is None or (given == "-" and option in _TABLES):
            continue
        path = Path(given).expanduser()
        if given in ("", "-") or given.endswith(("/", os.sep)) or path.is_dir():
            raise InputError(f"{option} needs the name of a file, but got {given!r}.")
        if option in _TABLES and path.suffix.lower() in _UNWRITTEN:
            raise InputError(
                f"{option[2:].capitalize()} cannot be written as {path.suffix}. Use .csv, .tsv, "
                ".csv.gz, .xlsx or .parquet."
            )
        if path.exists() and not path.is_file():  # a pipe or a device
            continue
        if (identity := _identity(given)) in taken:
            raise InputError(
                f"{option} {given} would overwrite {taken[identity]}. Choose another name."
            )
        taken[identity] = f"the file of {option}"
        check_writable(option, given, path.resolve())


def _identity(given: str) -> object:
    """What two names of one file have in common, links and redirected standard input included."""
    path = Path(given).expanduser()
    try:
        status = os.fstat(sys.stdin.fileno()) if given == "-" else path.stat()
    except (OSError, ValueError, AttributeError):
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else given


def check_writable(option: str, given: str, path: Path) -> None:
    if not path.parent.is_dir():
        raise InputError(
            f"{option} {given}: there is no folder {str(Path(given).parent)!r}. Create it first."
        )
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"{option} {given}: that file is read-only. Choose another name.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"{option} {given}: cannot write there ({error.strerror}). Choose another folder."
        ) from error


def check_room(path: str | None, n_rows: int) -> None:
    if path is not None and path.lower().endswith(".xlsx") and n_rows > _SHEET_ROWS:
        raise InputError(
            f"A sheet holds {_SHEET_ROWS:,} rows, and there are {n_rows:,}. Write the effects as "
            ".csv or .parquet."
        )


def write_effects(effects: pd.DataFrame, ids: pd.Series | None, path: str) -> None:
    """Write in the format that the name asks for, with the ids, if any, in the first column."""
    table = effects.reset_index(drop=True)
    if ids is not None:
        name = f"{ids.name} (id)" if ids.name in table else ids.name
        table.insert(0, name, ids.array)
    if path == "-":
        sys.stdout.flush()
        _write_text(table, sys.stdout.buffer, ",")
        return
    name = path.lower()
    delimiter = "\t" if name.removesuffix(".gz").endswith((".tsv", ".tab")) else ","
    with atomic_write(path) as file:
        if name.endswith(".xlsx"):
            _write_workbook(table, file)
        elif name.endswith(".parquet"):
            mixed = table.select_dtypes(object).columns
            table.astype(dict.fromkeys(mixed, "string")).to_parquet(file, index=False)
        elif name.endswith(".gz"):
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                _write_text(table, packed, delimiter)
        else:
            _write_text(table, file, delimiter)


def _inert(cell: Any) -> Any:
    """A spreadsheet shows text after an apostrophe, where it would otherwise run a formula."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NEGATIVE.fullmatch(cell):
        return "'" + cell
    return cell


def _write_text(table: pd.DataFrame, file: Any, delimiter: str) -> None:
    for j, dtype in enumerate(table.dtypes):
        if not isinstance(dtype, np.dtype) or dtype.kind not in "fiu":
            table.isetitem(j, table.iloc[:, j].astype(object).map(_inert, na_action="ignore"))
    text = io.TextIOWrapper(file, "utf-8", newline="", write_through=True)
    try:
        # Quotes keep an id in one cell even where the spreadsheet splits at semicolons.
        header = [_inert(name) for name in table.columns]
        plain = re.fullmatch(r"[\w ]*", "".join(header))
        quoting = csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL
        csv.writer(text, delimiter=delimiter, lineterminator="\n", quoting=quoting).writerow(header)  # type: ignore[arg-type]
        table.to_csv(
            text,
            sep=delimiter,
            header=False,
            index=False,
            lineterminator="\n",
            quoting=csv.QUOTE_NONNUMERIC,
        )
    finally:
        text.detach()


def _write_workbook(table: pd.DataFrame, file: IO[bytes]) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("effects")

    def cell(value: Any) -> Any:
        if isinstance(value, float) or pd.isna(value):
            return None if pd.isna(value) else value
        if isinstance(value, int) and abs(value) < 10**15:  # a spreadsheet keeps 15 digits
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type = "s"
        return text

    sheet.append([cell(name) for name in table.columns])
    for row in table.itertuples(index=False):
        sheet.append([cell(value) for value in row])
    book.save(file)


def with_outcomes(
    effects: pd.DataFrame, model: "PropensityPatchworkKriging", X: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    """The effects, with the columns that ``--outcomes`` adds."""
    treatment, columns = model.fit_.sample.treatment, {}
    control, treated = map(treatment.decode, model.contrasts_[0].pair)
    arms = {"control": control, "treated": treated}
    if len(model.contrasts_) > 1:
        arms = {f"outcome[{label}]": label for label in treatment.labels}
    # The effects have already said whatever is odd about these rows.
    with silenced(DataWarning), silenced(OverlapWarning):
        for name, arm in arms.items():
            columns[name] = model.predict(X, treatment=arm)
            ends = model.predict_interval(X, treatment=arm, alpha=alpha)
            columns[f"{name}_lower"], columns[f"{name}_upper"] = ends
    return effects.assign(**columns)
