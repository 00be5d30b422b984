"""Write a file so that it is either all there or not changed at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ppk_torch.errors import file_errors


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of ``path`` only if the block ends without error.

    The bytes go to a hidden file beside the target, which is synced and then renamed. A link is
    followed, an earlier file's permissions are kept, and a pipe or device is written directly.
    """
    with file_errors("write", path):
        target = Path(path).expanduser()
        if target.exists() and not target.is_file():
            with target.open("wb") as file:
                yield file
            return

        target = target.resolve()
        partial = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.partial")
        try:
            with partial.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, partial)
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            with suppress(OSError):
                partial.unlink()
