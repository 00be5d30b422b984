"""Work that the fits of one table's outcomes have in common, and that is done only once."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from ppk_torch.runtime.shards import Shards

Result = TypeVar("Result")
_results: ContextVar[dict[tuple[Any, ...], Any] | None] = ContextVar("results", default=None)


@contextmanager
def reusing(wanted: bool) -> Iterator[None]:
    """Let `reused` keep its results until the end of the block, in this thread alone."""
    token = _results.set({} if wanted else None)
    try:
        yield
    finally:
        _results.reset(token)


def reused(step: str, inputs: Iterable[Any], shards: Shards, work: Callable[[], Result]) -> Result:
    """The result of ``work``, or of an earlier ``step`` of that name with the same ``inputs``.

    They are the arrays, numbers and Nones by which it may differ from one outcome to the next.
    """
    if (results := _results.get()) is None:
        return work()
    digest = hashlib.sha256()
    for own in inputs:
        values = np.ascontiguousarray(() if own is None else own)
        digest.update(f"{values.dtype} {values.shape}".encode())
        digest.update(values.reshape(-1).data)
    key = step, *shards.gather(digest.digest())
    if key not in results:
        results[key] = work()
    return results[key]


def forget(step: str) -> None:
    results = _results.get() or {}
    for key in [key for key in results if key[0] == step]:
        del results[key]
