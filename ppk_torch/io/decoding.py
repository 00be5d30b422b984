"""Text in any common encoding, as UTF-8."""

import codecs
import re

import charset_normalizer

from ppk_torch.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "big5"]
_EVIDENCE_LINES = 2_000


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, tuple[str, ...]]:
    """The text as UTF-8 with no byte-order mark, and a note if its encoding had to be assumed."""
    encoding = encoding or _marked_encoding(data)
    notes: tuple[str, ...] = ()
    if encoding is not None:
        data = _recode(data, encoding)
    elif not _is_utf8(data):
        data, notes = _from_code_page(data)
    # DOS ends a file with Ctrl-Z, and some exports pad it with zeros.
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    if b"\x00" in data:
        line = len(data[: data.index(0) + 1].splitlines())
        raise InputError(
            f"Line {line} has a zero byte, so the file is not text, and it is in no other format "
            "that ppk reads. Save it as CSV, xlsx or Parquet, or name its text encoding with "
            "--encoding."
        )
    return data, notes


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each digit and delimiter.
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.3 * len(high) and low.count(0) < 0.05 * len(low):
            return encoding
    return None


def codec_name(encoding: str) -> str:
    """The standard name of a text encoding that the user has named."""
    try:
        "a".encode(encoding)
    except LookupError:
        raise InputError(
            f"{encoding!r} is not a text encoding. Try utf-8, cp1252, latin-1 or shift-jis."
        ) from None
    return codecs.lookup(encoding).name


def _recode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(codec_name(encoding)).encode()
    except UnicodeError as error:
        raise InputError(
            f"The file is not valid {encoding} ({error}). It is cut short, or needs another "
            "--encoding."
        ) from error


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _from_code_page(data: bytes) -> tuple[bytes, tuple[str, ...]]:
    """Recode from a guessed code page, with a note. A wrong guess can only misspell labels."""
    lines = data.splitlines(keepends=True)
    legacy = [line for line in lines if not _is_utf8(line)]
    evidence = b"".join(legacy[:_EVIDENCE_LINES])
    words = re.findall(rb"[A-Za-z\x80-\xff]*[\x80-\xff][A-Za-z\x80-\xff]*", evidence)

    encoding = "cp1252"
    # Western languages have an accent here and there; other scripts have words full of them.
    foreign = sum(2 * len(re.findall(rb"[\x80-\xff]", word)) > len(word) > 1 for word in words)
    if 2 * foreign > len(words):
        guess = charset_normalizer.from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
        encoding = guess.encoding if guess else encoding

    def recode(text: bytes) -> bytes:
        # Undefined bytes stay visible and distinct, so that no two labels are merged.
        return text.decode(encoding, "backslashreplace").encode()

    if encoding == "cp1252" and sum(not line.isascii() for line in lines) > len(legacy):
        # Pasted together from two sources, the file is UTF-8 apart from some bytes.
        pieces = re.split("([\udc80-\udcff]+)", data.decode(errors="surrogateescape"))
        data = b"".join(
            recode(piece.encode(errors="surrogateescape")) if i % 2 else piece.encode()
            for i, piece in enumerate(pieces)
        )
    else:
        data = recode(data)
    example = recode(max(words[:20], key=len)).decode()[:40]
    note = (
        f"The file is not UTF-8, and was read as {encoding}. If {example!r} is misspelt, name the "
        "right code page with --encoding."
    )
    return data, (note,)
