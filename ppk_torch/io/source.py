"""The bytes of a file or of standard input, unpacked within the limits."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from ppk_torch.data import wording
from ppk_torch.data.limits import check_size
from ppk_torch.errors import InputError, PPKError

_CHUNK = 1 << 22
_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18": partial(pa.CompressedInputStream, compression="zstd"),
    rb"\x04\x22\x4d\x18": partial(pa.CompressedInputStream, compression="lz4"),
}
_DAMAGE = (
    *(OSError, EOFError, RuntimeError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)
# As many as a .tar.gz has that holds a .csv.gz.
_MOST_LAYERS = 3
ZIP = b"PK\x03\x04"


def read_bytes(source: str | os.PathLike[str]) -> tuple[bytes, int]:
    """The content, and the number of bytes that it was stored in. "-" is standard input."""
    if str(source) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Name a data file, or pipe one.")
        data = _drain(sys.stdin.buffer)
    else:
        data = _read_file(Path(source).expanduser())
    stored = len(data)
    try:
        for _ in range(_MOST_LAYERS):
            if (content := _unpack(data, stored)) is None:
                break
            data = content
    except PPKError:
        raise
    except NotImplementedError as error:
        raise InputError(
            f"The archive is packed in a way that ppk cannot undo ({error}). Unpack it first."
        ) from error
    except _DAMAGE as error:
        raise InputError(
            f"The compressed file is cut short, damaged or locked ({error}). Copy it again, or "
            "unpack it first."
        ) from error
    return data, stored


def first_bytes(path: Path) -> bytes:
    """The four bytes with which a file's content starts, under any compression."""
    with path.open("rb") as file:
        opener = _opener(file.peek(10))
        with suppress(*_DAMAGE):
            return (opener(file) if opener else file).read(4)
    return b""


def is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        return _opener(file.read(10)) is not None


def _opener(start: bytes) -> Callable[[IO[bytes]], Any] | None:
    return next((opener for magic, opener in _OPENERS.items() if re.match(magic, start)), None)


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
        raise InputError(
            f"Cannot read {str(path)!r}: {error.strerror}. Check the path and its permissions."
        ) from error


def _drain(stream: Any, stored: Callable[[], int] | None = None) -> bytes:
    """All of a stream, held to the limits by how many ``stored`` bytes it has come from so far."""
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        content.write(chunk)
        check_size(content.tell(), (stored or content.tell)())
    return content.getvalue()


def is_open_document(archive: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(archive)) as opened:
        names = opened.namelist()
    return "content.xml" in names or "encrypted-package" in names


def _unpack(data: bytes, stored: int) -> bytes | None:
    """What is inside one layer of packing, or None if the data are not packed."""
    packed = io.BytesIO(data)

    def used() -> int:
        return min(packed.tell(), stored)

    if opener := _opener(data[:10]):
        with opener(packed) as stream:
            return _drain(stream, used)
    if re.match(rb"(?s).{257}ustar(\x0000|  \x00)", data):
        with tarfile.open(fileobj=packed, mode="r:") as tape:
            name = _only([member.name for member in tape if member.isfile()])
            return _drain(tape.extractfile(name), used)
    if not data.startswith(ZIP):
        return None
    with zipfile.ZipFile(packed) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" in names or is_open_document(data):  # a workbook
            return None
        with archive.open(_only(names)) as member:
            return _drain(member, used)


def _only(names: list[str]) -> str:
    """The one file in an archive, beside its folders and what macOS adds."""
    names = [name for name in names if not re.search(r"/$|^__MACOSX/|(^|/)\.(_|DS_Store)", name)]
    if len(names) != 1:
        raise InputError(
            f"The archive holds {wording.count(len(names), 'file')} ({wording.listing(names)}). "
            "Unpack it, and name the one with the data."
        )
    return names[0]
