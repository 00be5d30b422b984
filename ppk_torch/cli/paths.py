"""The check, before any work, that no output would destroy an input or another output."""

import os
import stat
import sys
import tempfile
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ppk_torch.cli import outputs
from ppk_torch.errors import InputError
from ppk_torch.io.listing import list_folder
from ppk_torch.storage.container import parts_folder

_TABLES, _MODELS = ("--effects", "--predictions"), ("--model", "--export")


@dataclass(frozen=True)
class _Claim:
    """The files and folders that an input or output takes up, and the folders ``above`` those."""

    what: str
    own: set[Hashable]
    above: set[Hashable]

    @classmethod
    def of_paths(cls, what: str, paths: Iterable[Path]) -> "_Claim":
        real = [Path(os.path.realpath(path)) for path in paths if not _is_stream(path)]
        above = {parent for path in real for parent in path.parents}
        return cls(what, set(map(_identity, real)), set(map(_identity, above)))

    @classmethod
    def of_stream(cls, what: str, stream: Any) -> "_Claim":
        """The file, if any, to which the shell has redirected a standard stream."""
        with suppress(OSError, ValueError, AttributeError):
            status = os.fstat(stream.fileno())
            if stat.S_ISREG(status.st_mode):
                return cls(what, {(status.st_dev, status.st_ino)}, set())
        return cls(what, set(), set())

    def clash(self, other: "_Claim") -> str | None:
        if self.own & (other.own | other.above):
            return f"would overwrite {other.what}"
        return f"would be mixed with {other.what}" if self.above & other.own else None


def check_paths(
    written: dict[str, str | None],
    data: str | None = None,
    model: str | None = None,
    in_parts: bool = False,
) -> None:
    """Refuse outputs, by option, that cannot be written or would destroy something.

    No output may be, hold or lie inside the ``data``, the ``model`` or another output, under any
    name. With ``in_parts``, --effects names a folder.
    """
    taken = [] if data is None else [_data_claim(data)]
    if model is not None:
        taken.append(_Claim.of_paths("the model", _model_paths(model)))
    printed = _Claim.of_stream("standard output", sys.stdout)
    _refuse_clashes("Standard output", printed, taken)
    taken.append(printed)

    named = {
        option: given
        for option, given in written.items()
        if given is not None and not (given == "-" and option in _TABLES)
    }
    folders = {"--effects"} if in_parts else set()
    for option, given in named.items():
        _check_name(option, given, option in folders)
        paths = _model_paths(given) if option in _MODELS else [Path(given).expanduser()]
        claim = _Claim.of_paths(
            f"the {'folder' if option in folders else 'file'} of {option}", paths
        )
        _refuse_clashes(f"{option} {given}", claim, taken)
        taken.append(claim)
    for option, given in named.items():
        if option in folders:
            outputs.check_replaceable(given)
        _check_writable(option, given)


def is_folder(data: str) -> bool:
    return data != "-" and Path(data).expanduser().is_dir()


def _data_claim(data: str) -> _Claim:
    if data == "-":
        return _Claim.of_stream("the data", sys.stdin)
    path = Path(data).expanduser()
    if not is_folder(data):
        return _Claim.of_paths("the data", [path])
    found = list_folder(path)
    return _Claim.of_paths("the data", [*found.subfolders, *found.parts])


def _model_paths(given: str) -> list[Path]:
    path = Path(given).expanduser()
    return [] if _is_stream(path) else [path, parts_folder(path)]


def _is_stream(path: Path) -> bool:
    """Whether it is a pipe or a device, which holds nothing that could be lost."""
    with suppress(OSError):
        return stat.S_IFMT(path.stat().st_mode) not in (stat.S_IFREG, stat.S_IFDIR)
    return False


def _identity(path: Path) -> Hashable:
    """What all the names of one file or folder have in common, whether or not it exists yet."""
    try:
        status = path.stat()
    except OSError:
        # On many file systems, names that differ only in letter case are one name.
        return path if path == path.parent else (_identity(path.parent), path.name.casefold())
    return status.st_dev, status.st_ino


def _refuse_clashes(who: str, claim: _Claim, taken: list[_Claim]) -> None:
    for other in taken:
        if clash := claim.clash(other):
            raise InputError(f"{who} {clash}. Choose another name or folder.")


def _check_name(option: str, given: str, folder: bool) -> None:
    path = Path(given).expanduser()
    if given in ("", "-") or (not folder and (given.endswith(("/", os.sep)) or path.is_dir())):
        needed = "folder" if folder else "file"
        raise InputError(f"{option} needs the name of a {needed}, but got {given!r}.")
    if option in (*_TABLES, "--curves") and not folder:
        outputs.check_format(option, path)


def _check_writable(option: str, given: str) -> None:
    path = Path(given).expanduser()
    if _is_stream(path):
        return
    path = Path(os.path.realpath(path))
    if path.is_symlink():
        raise InputError(f"{option} {given} is a link that leads to itself. Choose another name.")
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
