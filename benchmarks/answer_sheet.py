"""A sheet on which each call's result, warnings or error is written down."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from itertools import count
from pathlib import Path
from typing import Any

from benchmarks.answer_values import plain


@dataclass(frozen=True)
class Sheet:
    """The answers of ``subject``, a model or a module, under names that start with ``prefix``."""

    subject: Any = None
    prefix: str = ""
    answers: dict[str, Any] = field(default_factory=dict)

    def about(self, subject: Any, name: str) -> "Sheet":
        """The same sheet, for the answers of something else."""
        return Sheet(subject, f"{self.prefix}{name}.", self.answers)

    def ask(self, method: str, /, *args: Any, **keywords: Any) -> Any:
        """Call a method of the subject. The result is None if it raised."""
        shown = [*map(_shown, args), *(f"{key}={_shown(v)}" for key, v in keywords.items())]
        name = f"{method}({', '.join(shown)})"
        return self.note(name, lambda: self._find(method)(*args, **keywords))

    def read(self, *attributes: str) -> None:
        for attribute in attributes:
            self.note(attribute, self._find, attribute)

    def note(self, name: str, function: Callable[..., Any], *args: Any) -> Any:
        result = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = function(*args)
                answer = {"value": plain(result)}
            except Exception as error:
                answer = {"raises": f"{type(error).__name__}: {error}"}
        answer["warnings"] = [_warning(warning) for warning in caught]

        names = (self.prefix + name + (f" #{turn}" if turn > 1 else "") for turn in count(1))
        self.answers[next(name for name in names if name not in self.answers)] = answer
        return result

    def _find(self, path: str) -> Any:
        return reduce(getattr, path.split("."), self.subject)


def _shown(argument: Any) -> str:
    """An argument as it stands in an answer's name, which no change of the package may move."""
    if isinstance(argument, str | int | float | list | tuple | dict | None):
        return repr(argument)
    return "rows" if hasattr(argument, "shape") else "…"


def _warning(warning: warnings.WarningMessage) -> str:
    source = "the caller" if Path(warning.filename).parent == Path(__file__).parent else "a library"
    return f"{warning.category.__name__} at {source}: {warning.message}"
