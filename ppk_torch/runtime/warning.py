"""Warnings that point at the user's own code, and leave the user's filters as they were."""

import inspect
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module

from ppk_torch.errors import PPKWarning

_silenced: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())
_SETTINGS = threading.RLock()
# A context manager that decorates a function puts a frame of contextlib between two of ours.
_INSIDE = ("ppk_torch.", "contextlib")


@contextmanager
def silenced(category: type[Warning]) -> Iterator[None]:
    """Drop this package's own warnings of one kind, in this thread alone."""
    token = _silenced.set((*_silenced.get(), category))
    try:
        yield
    finally:
        _silenced.reset(token)


@contextmanager
def process_settings() -> Iterator[None]:
    """Take turns at work that swaps the warning filters, BLAS threads or plot style for a while.

    pandas and scikit-learn do so inside. Two threads that overlapped would each restore what the
    other had set.
    """
    with _SETTINGS:
        yield


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the package, however deep the cause was found."""
    if issubclass(category, _silenced.get()):
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_ignored(subject: str, names: Iterable[str], remedy: str = "Leave it out.") -> None:
    """Warn of each argument that was given to the ``subject`` and has no effect on it."""
    for name in names:
        warn(f"{subject} ignores {name}. {remedy}", PPKWarning)


def import_quietly(name: str) -> None:
    """Import a module without the warning of torch.jit that linear_operator can give."""
    with process_settings(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r".*torch\.jit\.")
        import_module(name)
