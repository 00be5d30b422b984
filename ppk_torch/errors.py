"""The package's own errors and warnings. Each message names a cause and a remedy."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

_NO_ROOM = "Free some space, or write to another disk."
_REMEDIES = {
    errno.ENOSPC: _NO_ROOM,
    errno.EDQUOT: _NO_ROOM,
    errno.EFBIG: "Raise the limit on a file's size, or write to another disk.",
    errno.EROFS: "Write to another disk.",
    errno.ENOENT: "Check the path, and that its folder exists.",
    errno.EACCES: "Check the permissions of the file and its folder.",
    errno.EISDIR: "Name a file.",
}


class PPKError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(PPKError, ValueError):
    """The data or an option cannot be used as given."""


class ResourceError(PPKError, RuntimeError):
    """The work needs memory, a device or a process that is not there."""


class NumericalError(PPKError, ArithmeticError):
    """A covariance matrix is not positive definite at the working precision."""


class ModelFileError(PPKError, ValueError):
    """A model cannot be written to a file, or read from one."""


class FileError(PPKError, OSError):
    """The system would not read or write a file. ``errno`` and ``filename`` are the system's."""

    action = "use"

    def __str__(self) -> str:
        if self.filename is None:
            return super().__str__()
        remedy = _REMEDIES.get(self.errno or 0, "Check the path and the disk.")
        return f"Cannot {self.action} {str(self.filename)!r}: {self.strerror}. {remedy}"


class _FileNotFoundError(FileError, FileNotFoundError): ...


class _FileExistsError(FileError, FileExistsError): ...


class _PermissionError(FileError, PermissionError): ...


class _IsADirectoryError(FileError, IsADirectoryError): ...


class _NotADirectoryError(FileError, NotADirectoryError): ...


@contextmanager
def file_errors(action: str, path: str | os.PathLike[str]) -> Iterator[None]:
    """Raise an ``OSError`` as a `FileError`, which the same ``except`` clauses still catch."""
    try:
        yield
    except (FileError, BrokenPipeError):
        raise
    except OSError as error:
        kinds = (own for own in FileError.__subclasses__() if type(error) in own.__bases__)
        ours = next(kinds, FileError)(error.errno, error.strerror or str(error), str(path))
        ours.action = action
        raise ours from error


class PPKWarning(UserWarning):
    """Base of every warning that this package gives on purpose."""


class DataWarning(PPKWarning):
    """Something in the data was dropped, changed, or looks wrong."""


class OverlapWarning(PPKWarning):
    """Some rows have almost no counterpart in the other arm."""


class DriftWarning(DataWarning):
    """A column of a new table is unlike that of the training rows."""
