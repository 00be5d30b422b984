"""SAS data sets (.sas7bdat) and transport files (.xpt)."""

import re
from functools import partial

import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.limits import check_shape, check_size
from ppk_torch.errors import InputError
from ppk_torch.io import readstat
from ppk_torch.io.decoding import codec_name
from ppk_torch.io.table import ReadOptions, Table
from ppk_torch.runtime.shards import ALONE

_EPOCH = "1960-01-01"
_CARD = 80  # the bytes in each record of a transport file
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8) +HEADER RECORD!{7}")
# A format says what a number counts, and is tried against these in order.
_MOMENTS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM.*|EURDFDT|[BE]8601(D[TNZX]|LX)"
    r"|IS8601D[TNZ]"
)
_DAYS = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|MONTH|MONNAME|QTRR?|DAY"
    r"|WEEKDAT[EX]|WORDDAT[EX]|WEEKDAY|DOWNAME|JULIAN|JULDAY|NLDATE.*|EURDF.*|([BE]|IS)8601DA"
)
_TIMES = re.compile(r"TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR|NLTIME|([BE]|IS)8601T[MZ]")
_NUMBERS = re.compile(r"|[DEFZ]|BESTD?|(COMMA|DOLLAR|EURO|NUM)X?|PERCENTN?|PVALUE|NL(NUM|MN|PCT).*")


def read_sas(data: bytes, stored: int, options: ReadOptions) -> Table:
    transport = data.startswith(b"HEADER RECORD")
    reader: readstat.Reader = "read_xport" if transport else "read_sas7bdat"
    if transport:
        _check_transport(data)
    encoding = options.encoding and codec_name(options.encoding)
    readstat.rehearse(reader, data, encoding)
    read = partial(readstat.read, reader, data, encoding)

    meta = read(metadataonly=True)[1]
    width = sum(meta.variable_storage_width.values())
    # A transport file does not count its rows, but neither does it compress them.
    n_rows = len(data) // width if transport else meta.number_rows or 0
    check_shape(n_rows, meta.number_columns)
    check_size(n_rows * max(width, 8 * meta.number_columns), stored)

    cells = read()[0]
    notes, coded = list[str](), list[str]()
    for name in cells:
        form = re.sub(r"\d*\.?\d*$", "", meta.original_variable_types.get(name) or "").upper()
        if meta.readstat_variable_types[name] == "string":
            cells[name] = cells[name].mask(cells[name] == "")
        elif _MOMENTS.fullmatch(form) or _DAYS.fullmatch(form):
            seconds = 1 if _MOMENTS.fullmatch(form) else 86_400
            cells[name] = readstat.as_dates(cells[name], seconds, _EPOCH, "SAS")
        elif _TIMES.fullmatch(form):
            cells[name] = cells[name].astype(float) / 3_600
            notes.append(f"Column {name!r} holds times, and was read in hours.")
        else:
            cells[name] = readstat.as_numbers(cells[name])
            coded += [name] * (not _NUMBERS.fullmatch(form))
    if coded:
        notes.append(_without_labels(coded))
    return Table(cells.set_axis(pd.RangeIndex(1, len(cells) + 1)), ALONE, tuple(notes))


def _check_transport(data: bytes) -> None:
    if len(data) % _CARD:
        raise ValueError(f"its length is no multiple of {_CARD} bytes")
    members = [found for found in _MEMBER.finditer(data) if not found.start() % _CARD]
    if len(members) > 1:
        raise InputError(
            f"The SAS transport file holds {len(members)} data sets. Export the one with the data "
            "to a file of its own."
        )


def _without_labels(names: list[str]) -> str:
    return (
        f"The labels of {wording.listing(names, 20)} are in a SAS catalog and not in this file, so "
        "the codes were read as numbers. If 1 is yes and 2 is no, an outcome has the wrong sign. "
        "Name any categories in --categorical, and codes for no answer in --missing."
    )
