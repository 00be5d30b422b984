"""What the readers of SPSS, Stata and SAS files share in their use of pyreadstat."""

import io
import re
import subprocess
import sys
import warnings
from typing import Any, Literal

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.errors import InputError

Reader = Literal["read_sav", "read_dta", "read_sas7bdat", "read_xport"]
_PROGRAM = """
import io, sys, pyreadstat
read, file = getattr(pyreadstat, sys.argv[1]), io.BytesIO(sys.stdin.buffer.read())
more = {} if sys.argv[1] == "read_xport" else {"user_missing": True}
read(file, metadataonly=True, encoding=sys.argv[2] or None, output_format="dict", **more)
"""


def rehearse(reader: Reader, data: bytes, encoding: str | None) -> None:
    """Try the file's dictionary in another process, as pyreadstat crashes on some damaged ones."""
    command = [sys.executable, "-P", "-c", _PROGRAM, reader, encoding or ""]
    status = subprocess.run(command, input=data, capture_output=True).returncode
    # 1 is an ordinary exception, which the real reading will raise again.
    if status not in (0, 1):
        raise ValueError("its list of variables and labels cannot be read")


def read(
    reader: Reader, data: bytes, encoding: str | None, **settings: Any
) -> tuple[pd.DataFrame, Any]:
    """The cells, with dates as the numbers that the file holds, and the file's dictionary."""
    import pyreadstat

    try:
        with warnings.catch_warnings(action="ignore"):  # about names that it made distinct
            # Its own conversion misses some formats of date, and drops the days in a time.
            return getattr(pyreadstat, reader)(
                io.BytesIO(data), encoding=encoding, disable_datetime_conversion=True, **settings
            )
    except (pyreadstat.ReadstatError, UnicodeError) as error:
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            raise InputError(
                f"The text in the file cannot be decoded ({error}). It needs another --encoding, "
                "such as cp1252."
            ) from error
        raise


def as_dates(counts: pd.Series, seconds: int, epoch: str, program: str) -> np.ndarray:
    """Dates from ``counts`` of so many ``seconds`` since the ``epoch``."""
    start, elapsed = np.datetime64(epoch, "us"), counts.astype(float) * seconds
    first, stop = (np.array(["1582-10-14", "10000"], "M8[us]") - start) / np.timedelta64(1, "s")
    if (beyond := (elapsed < first) | (elapsed >= stop)).any():
        raise InputError(
            f"Column {counts.name!r} has the format of a date, but "
            f"{wording.show(counts[beyond].iloc[0])} is none. Make that value missing in {program}."
        )
    return start + np.round(elapsed.to_numpy() * 1e3).astype("timedelta64[ms]")


def as_numbers(column: pd.Series) -> pd.Series:
    """Whole numbers as integers, which the file lacks, so that the id 17 is not written as 17.0."""
    column = column.astype(float)
    present = column.dropna()
    if len(present) and ((present == present.round()) & (present.abs() <= 2**53)).all():
        return column.astype("int64" if len(present) == len(column) else "Int64")
    return column
