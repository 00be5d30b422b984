"""What keeps a call's answers the same on any device, whatever torch has been set to."""

import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ppk_torch.errors import ResourceError

Class = TypeVar("Class", bound=type)
# For these, CUDA has no deterministic algorithm in some release that is supported.
_UNREPEATABLE = {"bincount", "cumsum", "cumsum_", "median"}


class _FullPrecision:
    """Holds float32 products to all their bits while any thread is inside.

    torch's setting is the whole process's, so the last to leave puts it back.
    """

    _lock, _n_inside = threading.Lock(), 0
    _undo: ClassVar = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not _FullPrecision._n_inside:
                self._raise_precision()
            _FullPrecision._n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            _FullPrecision._n_inside -= 1
            if not _FullPrecision._n_inside:
                self._undo.close()

    def _raise_precision(self) -> None:
        # Newer releases have a setting for each backend, and refuse to read the old one after it.
        backends: list[Any] = [
            getattr(owner, "matmul", None) for owner in (torch.backends.cuda, torch.backends.mkldnn)
        ]
        own = [(each, each.fp32_precision) for each in backends if hasattr(each, "fp32_precision")]
        try:
            before = torch.get_float32_matmul_precision()
        except RuntimeError:
            before = None
        if before == "highest":
            return
        for backend, precision in own:
            self._undo.callback(setattr, backend, "fp32_precision", precision)
            backend.fp32_precision = "ieee"
        if before is not None:
            self._undo.callback(torch.set_float32_matmul_precision, before)
            torch.set_float32_matmul_precision("highest")


class _Repeatable(TorchFunctionMode):
    """Runs on the CPU the few operations that a GPU refuses in deterministic mode."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name not in _UNREPEATABLE or not (args and args[0].is_cuda):
            return function(*args, **kwargs)
        given = {key: _on_cpu(value) for key, value in kwargs.items()}
        found = function(*map(_on_cpu, args), **given)
        if name.endswith("_"):
            return args[0].copy_(found)
        if isinstance(found, Tensor):
            return found.to(args[0].device)
        return type(found)([part.to(args[0].device) for part in found])


def _on_cpu(value: Any) -> Any:
    return value.cpu() if isinstance(value, Tensor) else value


@contextmanager
def guarded() -> Iterator[None]:
    """Compute without TF32, repeatably if torch is asked to be, and name a lack of memory."""
    with _FullPrecision(), ExitStack() as stack:
        if torch.are_deterministic_algorithms_enabled():
            stack.enter_context(_Repeatable())
        try:
            yield
        except RuntimeError as error:
            exhausted = isinstance(error, torch.cuda.OutOfMemoryError)
            if isinstance(error, ResourceError) or not (exhausted or "CPUAllocator" in str(error)):
                raise
            raise ResourceError(
                f"The {'GPU' if exhausted else 'machine'} ran out of memory. Lower memory_budget, "
                f"use more regions, or ask about fewer rows at a time. torch said: {error}"
            ) from error


def on_any_device(*differentiable: str) -> Callable[[Class], Class]:
    """Make a class's public methods `guarded`, and have them read tensors as they do arrays.

    The ``differentiable`` methods take their tensors as they are.
    """

    def wrap(method: Callable[..., Any]) -> Callable[..., Any]:
        read = _as_given if method.__name__ in differentiable else _as_array

        @functools.wraps(method)
        def wrapped(*args: Any, **kwargs: Any) -> Any:
            with guarded():
                return method(*map(read, args), **{key: read(v) for key, v in kwargs.items()})

        return wrapped

    def decorate(cls: Class) -> Class:
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, wrap(member))
        return cls

    return decorate


def _as_given(value: Any) -> Any:
    return value


def _as_array(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    value = value.detach().cpu()
    if value.layout != torch.strided:  # whose size is checked before it is made dense
        return value
    value = value.double() if value.is_floating_point() else value
    return value.numpy() if value.ndim else value.item()
