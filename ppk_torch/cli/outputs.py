"""The effects file, or folder of parts, in each of its formats."""

import csv
import gzip
import io
import itertools
import re
import secrets
import shutil
import sys
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from ppk_torch.errors import DataWarning, InputError, OverlapWarning, file_errors
from ppk_torch.runtime.atomic import atomic_write
from ppk_torch.runtime.shards import Shards
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging

_SHEET_ROWS = 1_048_575
_PART_FORMATS = (".csv.gz", ".tsv.gz", ".csv", ".tsv", ".xlsx", ".parquet")
_UNWRITTEN = {
    *(".xls", ".ods", ".dta", ".sav", ".zsav", ".xpt", ".sas7bdat", ".feather", ".arrow", ".orc"),
    *(".json", ".jsonl", ".ndjson", ".zip", ".bz2", ".xz", ".zst", ".lz4"),
}
# The columns that are written after any id, each followed by a zero byte.
_RESULTS = re.compile(
    r"(?:(?:effect(\[[^\0]*\]|)\0std_error\1\0lower\1\0upper\1\0)+|prediction\0std\0lower\0upper\0)"
    r"(?:(?:propensity|region|best_arm|probability)\0)*"
    r"(?:(control|treated|outcome\[[^\0]*\])\0\2_lower\0\2_upper\0)*(?:rule\0)?"
)
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_NEGATIVE = re.compile(r"-\d+(\.\d+)?")


def check_format(option: str, path: Path) -> None:
    if path.suffix.lower() in _UNWRITTEN:
        raise InputError(
            f"{option[2:].capitalize()} cannot be written as {path.suffix}. Use .csv, .tsv, "
            ".csv.gz, .xlsx or .parquet."
        )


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
        with file_errors("write", "standard output"):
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


def write_parts(effects: pd.DataFrame, ids: pd.Series | None, given: str, shards: Shards) -> None:
    """Write parts in the format of the folder's suffix, or Parquet. They all appear at once."""
    path, mark = Path(given).expanduser().resolve(), shards.gather(secrets.token_hex(4))[0]
    suffix = next((end for end in _PART_FORMATS if path.name.lower().endswith(end)), ".parquet")
    partial, earlier = (
        path.with_name(f".{path.name[:50]}.{mark}.{end}") for end in ("partial", "earlier")
    )
    try:
        with file_errors("write", given):
            partial.mkdir(exist_ok=True)
            if len(effects):
                write_effects(effects, ids, str(partial / f"part-{shards.rank:05}{suffix}"))
        n_parts = shards.sum(int(len(effects) > 0))
        with shards.together("writing the effects"), file_errors("write", given):
            if not shards.rank:
                if len(list(partial.iterdir())) < n_parts:
                    raise InputError(
                        f"Rank 0 cannot see the other ranks' parts of {given!r}. Write to one "
                        "folder that every machine shares."
                    )
                check_replaceable(given)  # again, since the fit may have taken hours
                if path.exists():
                    path.rename(earlier)
                partial.rename(path)
                shutil.rmtree(earlier, ignore_errors=True)
    finally:
        if not shards.rank:  # another rank could empty the folder just as this one renames it
            shutil.rmtree(partial, ignore_errors=True)


def check_replaceable(given: str) -> None:
    """Refuse a folder for the effects unless it is new, or holds only earlier results."""
    path = Path(given).expanduser()
    if not path.exists():
        return
    others = (e for e in sorted(path.iterdir()) if not _is_result(e)) if path.is_dir() else [path]
    for other in others:
        raise InputError(
            f"The data are a folder, so --effects names one too, but {given!r} holds something "
            f"other than earlier effects ({other.name!r}). Choose another name."
        )
    if path.samefile(Path()):
        raise InputError(f"--effects {given} would replace the current folder. Name a new one.")


def _is_result(path: Path) -> bool:
    """Whether the file has the name of a part, and the columns of results and no others."""
    named = re.fullmatch(r"part-\d{5,}(\..+)", path.name)
    if not named or named[1] not in _PART_FORMATS or path.is_symlink() or not path.is_file():
        return False
    if not path.stat().st_size:
        return True
    try:
        if named[1] == ".parquet":
            names = pq.read_schema(path).names
        elif named[1] == ".xlsx":
            names = list(pd.read_excel(path, nrows=0))
        else:
            names = list(pd.read_csv(path, sep="\t" if ".tsv" in named[1] else ",", nrows=0))
    except Exception:  # these libraries have no one error for a file that they cannot read
        return False
    return any(_are_results(names[k:]) for k in (0, 1))


def _are_results(names: list[str]) -> bool:
    """Whether these are one outcome's columns, or several outcomes', each ending in its name."""

    def match(own: list[str]) -> bool:
        return bool(_RESULTS.fullmatch("".join(f"{name}\0" for name in own)))

    by_outcome: dict[str, list[str]] = {}
    for name in names:
        start, _, outcome = str(name).rpartition("[")
        by_outcome.setdefault(outcome, []).append(start)
    return match(names) or (len(by_outcome) > 1 and all(map(match, by_outcome.values())))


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
    from ppk_torch.estimator import each_outcome

    views, columns = each_outcome(model), {}
    contrasts = views[0].contrasts_
    treatment = contrasts[0].sample.treatment
    control, treated = map(treatment.decode, contrasts[0].pair)
    arms = {"control": control, "treated": treated}
    if len(contrasts) > 1:
        arms = {f"outcome[{label}]": label for label in treatment.labels}
    # The effects have already said whatever is odd about these rows.
    with silenced(DataWarning), silenced(OverlapWarning):
        for view, (name, arm) in itertools.product(views, arms.items()):
            end = f"[{view.outcomes_[0]}]" * (len(views) > 1)
            columns[name + end] = view.predict(X, treatment=arm)
            ends = view.predict_interval(X, treatment=arm, alpha=alpha)
            columns[f"{name}_lower{end}"], columns[f"{name}_upper{end}"] = ends
    return effects.assign(**columns)
