"""The ``ppk`` command. A command's module is imported when it runs, so help answers at once."""

import importlib
import os
import sys
from collections.abc import Sequence

from ppk_torch.cli import console
from ppk_torch.cli.parser import build_parser
from ppk_torch.errors import NumericalError, PPKError, file_errors

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 if the user can put the failure right."""
    console.tolerate_any_text()
    try:
        arguments = build_parser().parse_args(argv)
        with console.plain_warnings(), console.stop_cleanly():
            status = importlib.import_module(f"ppk_torch.cli.{arguments.command}").run(arguments)
        with file_errors("write", "standard output"):
            sys.stdout.flush()
    except PPKError as error:
        console.tell(f"error: {error}")
        return 1 if isinstance(error, NumericalError) else 2
    except BrokenPipeError:
        # The reader, such as head, has had enough. Python would flush again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        console.tell(f"error: {error.strerror or error}{where}. Check the paths and the disk.")
        return 2
    except MemoryError:
        console.tell("error: Out of memory. Use fewer columns, or a smaller --memory-budget.")
        return 2
    except KeyboardInterrupt:
        console.tell("interrupted")
        return 130
    return status or 0
