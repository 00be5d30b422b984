"""Run chunks of regions side by side, one to a core.

LAPACK gains little from a second thread on a matrix of a few hundred rows, so the cores take
a chunk each instead. The number of workers is ``torch.get_num_threads()``.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch

from ppk_torch.runtime.autograd import is_transformed
from ppk_torch.runtime.guards import guarded
from ppk_torch.runtime.memory import DEFAULT_BUDGET

Item = TypeVar("Item")
Result = TypeVar("Result")
_CHUNK_ROWS, _FEWEST_ROWS = 2048, 256
# What a pass holds for each row of a chunk: a few copies of some thousand features.
_ROW_BYTES = 16_000
_BUDGET = ContextVar("budget", default=DEFAULT_BUDGET)
_COUNT = threading.RLock()


def thread_count() -> int:
    """This thread's ``torch.get_num_threads()``. A new thread takes its own at the first call."""
    with _COUNT:
        return torch.get_num_threads()


def _set_own_count(own: int, shared: int) -> None:
    """Set this thread's count. torch gives it to new threads too, so a passing one undoes that."""
    with _COUNT:
        thread_count()
        torch.set_num_threads(own)
        passing = threading.Thread(target=torch.set_num_threads, args=(shared,))
        passing.start()
        passing.join()


class Workers:
    """An ordered, lazy ``map`` that keeps the caller's gradient mode, and is `guarded`."""

    def __init__(self, pool: ThreadPoolExecutor | None = None, size: int = 1) -> None:
        self._pool = pool
        self.size = size
        self.abandoned = False

    def while_wanted(self, items: Iterable[Item]) -> Iterator[Item]:
        """The steps of a long task, which end with an error once the caller has left."""
        for item in items:
            if self.abandoned:
                raise CancelledError
            yield item

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        function = guarded()(function)
        if self._pool is None:
            yield from map(function, items)
            return
        with_gradients = torch.is_grad_enabled()

        def run(item: Item) -> Result:
            with torch.set_grad_enabled(with_gradients):
                return function(item)

        # A short queue bounds the memory in flight, and the work left after Ctrl-C.
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(self._pool.submit(run, item))
            if len(pending) > self.size:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@contextmanager
def workers(n_tasks: int, device: torch.device) -> Iterator[Workers]:
    """Workers for ``n_tasks`` chunks. A GPU, or a single chunk, runs in the calling thread."""
    n_threads = thread_count()
    size = min(n_threads, n_tasks)
    if device.type != "cpu" or size < 2 or is_transformed():  # which no other thread would see
        yield Workers()
        return
    # Idle OpenMP threads spin, so the calling thread gives up its own while the pool runs.
    _set_own_count(1, n_threads)
    pool = ThreadPoolExecutor(
        size, initializer=_set_own_count, initargs=(n_threads // size, n_threads)
    )
    team = Workers(pool, size)
    try:
        yield team
    finally:
        team.abandoned = True
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(n_threads)


@contextmanager
def passes_within(memory_budget: int) -> Iterator[None]:
    """Hold `in_chunks` to the half of this budget that is for chunks in flight."""
    token = _BUDGET.set(memory_budget)
    try:
        yield
    finally:
        _BUDGET.reset(token)


def chunk_rows(device: torch.device) -> int:
    """The most rows in a chunk. Under a small budget, a chunk has a whole fraction of them."""
    return _CHUNK_ROWS if device.type == "cpu" else 64 * _CHUNK_ROWS


def in_chunks(
    n_rows: int, device: torch.device, work: Callable[[slice], Result]
) -> Iterator[Result]:
    """``work`` on runs of rows, in order. The runs do not depend on the number of threads."""
    size = chunk_rows(device)
    while size > _FEWEST_ROWS and size * _ROW_BYTES > _BUDGET.get() // 2:
        size //= 2
    chunks = [slice(start, start + size) for start in range(0, max(n_rows, 1), size)]
    with workers(len(chunks), device) as pool:
        yield from pool.map(work, chunks)
