"""The bytes of a file or of standard input, unpacked within the limits."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO

from ppk_torch.data import wording
from ppk_torch.data.limits import check_size
from ppk_torch.errors import InputError, PPKError

_CHUNK = 1 << 22
_OPENERS = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
ZIP = b"PK\x03\x04"


def read_bytes(source: str | os.PathLike[str]) -> tuple[bytes, int]:
    """The content, and the number of bytes that it was stored in. "-" is standard input."""
    if str(source) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Name a data file, or pipe one.")
        data = _drain(sys.stdin.buffer)
    else:
        data = _read_file(Path(source).expanduser())
    try:
        return _unpack(data), len(data)
    except PPKError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"The compressed file is cut short, damaged or locked ({error}). Copy it again, or "
            "unpack it first."
        ) from error


def _read_file(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_size(size, size)
            return file.read() if size else _drain(file)
    except FileNotFoundError:
        siblings = [other.name for other in path.parent.glob("*")]
        hint = wording.suggestion(path.name, siblings) or "Check the path."
        raise InputError(f"There is no file {str(path)!r}. {hint}") from None
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from error


def _drain(stream: IO[bytes] | io.BufferedIOBase, packed: io.BytesIO | None = None) -> bytes:
    """All of a stream, held to the limits by how much of its ``packed`` source it has used."""
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        content.write(chunk)
        check_size(content.tell(), (packed or content).tell())
    return content.getvalue()


def is_open_document(archive: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(archive)) as opened:
        names = opened.namelist()
    return "content.xml" in names or "encrypted-package" in names


def _unpack(data: bytes) -> bytes:
    packed = io.BytesIO(data)
    for magic, opener in _OPENERS.items():
        if re.match(magic, data):
            with opener(packed) as stream:  # type: ignore[operator]
                return _drain(stream, packed)
    if not data.startswith(ZIP):
        return data
    with zipfile.ZipFile(packed) as archive:
        names = [
            name
            for name in archive.namelist()
            if not name.endswith(("/", ".DS_Store")) and not name.startswith("__MACOSX/")
        ]
        if "[Content_Types].xml" in names or is_open_document(data):  # a workbook
            return data
        if len(names) != 1:
            raise InputError(
                f"The archive holds {wording.count(len(names), 'file')} "
                f"({wording.listing(names)}). Unpack it, and name the one with the data."
            )
        with archive.open(names[0]) as member:
            return _drain(member, packed)
