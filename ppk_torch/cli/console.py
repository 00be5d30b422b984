"""Results go to standard output, and everything else to standard error."""

import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def launched() -> bool:
    """Whether ``torchrun``, or a launcher like it, started this process as one of several."""
    size = os.environ.get("WORLD_SIZE", "1")
    return "RANK" in os.environ and size.isdecimal() and int(size) > 1


def rank() -> int:
    """The number that a launcher gave this process, or 0."""
    given = os.environ["RANK"] if launched() else "0"
    return int(given) if given.isdecimal() else 0


def leads() -> bool:
    """Whether this process speaks for its work. Of those that share theirs, only rank 0 does."""
    dist = sys.modules.get("torch.distributed")
    return not (dist and dist.is_available() and dist.is_initialized() and dist.get_rank())


def printable(text: str) -> str:
    """The text with control characters, which a label may hold, spelt out."""
    return _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


def tell(message: str) -> None:
    print(f"ppk: {printable(message)}", file=sys.stderr)


def tolerate_any_text() -> None:
    """A label that the terminal's encoding lacks must not cost the user the results."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, as a sentence, without Python's file and line."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if leads() and str(message) not in shown:
            shown.add(str(message))
            tell(f"warning: {message}")

    with warnings.catch_warnings():
        # What one dependency says to another is nothing that the user can act on.
        warnings.simplefilter("ignore", FutureWarning)
        warnings.showwarning = show
        yield


@contextmanager
def stop_cleanly() -> Iterator[None]:
    """Let SIGTERM unwind the stack as Ctrl-C does, so that no partial file is left."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier or signal.SIG_DFL)
