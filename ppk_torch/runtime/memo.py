"""Results that are worked out once for a value, and dropped with it."""

import functools
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

Function = TypeVar("Function", bound=Callable[..., Any])
_RESULTS: WeakKeyDictionary[Any, dict[tuple[Any, ...], Any]] = WeakKeyDictionary()


def remembered(function: Function) -> Function:
    """Keep each result for as long as the function's first argument, its owner, lives.

    The owner stays a plain value, so a copy or a pickle of it holds no result. A result must not
    refer to its owner, which would then never be freed.
    """

    @functools.wraps(function)
    def wrapped(owner: Any, *arguments: Any) -> Any:
        results, key = _RESULTS.setdefault(owner, {}), (wrapped, *arguments)
        if key not in results:
            with _lasting():
                results[key] = function(owner, *arguments)
        return results[key]

    return cast(Function, wrapped)


def _lasting() -> AbstractContextManager[None]:
    """`lasting`, unless torch is not loaded, as while a file is read."""
    if "torch" not in sys.modules:
        return nullcontext()
    from ppk_torch.runtime.autograd import lasting

    return lasting()


def remember(function: Callable[..., Any], owner: Any, result: Any) -> None:
    """Give a `remembered` function a result that was found in another way."""
    _RESULTS.setdefault(owner, {})[function,] = result


def is_remembered(function: Callable[..., Any], owner: Any) -> bool:
    return (function,) in _RESULTS.get(owner, ())
