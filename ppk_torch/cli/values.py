"""The values that options take, from their text."""

import argparse
import math
from collections.abc import Callable
from contextlib import suppress


def at_least(least: int, auto: bool = False) -> Callable[[str], int | str]:
    def convert(text: str) -> int | str:
        if auto and text == "auto":
            return text
        if not text.isdecimal() or int(text) < least:
            needed = f"a whole number of {least} or more{', or auto' if auto else ''}"
            raise argparse.ArgumentTypeError(f"needs {needed}, but got {text!r}")
        return int(text)

    return convert


def output(path: str) -> str:
    return "-" if path == "/dev/stdout" else path


def _between(text: str, low: float, high: float, needed: str) -> float:
    with suppress(ValueError):
        if low < float(text) < high:
            return float(text)
    raise argparse.ArgumentTypeError(f"needs {needed}, but got {text!r}")


def probability(text: str) -> float:
    return _between(text, 0, 1, "a number between 0 and 1")


def finite(text: str) -> float:
    return _between(text, -math.inf, math.inf, "a number")


def assignment(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not (name and sign):
        raise argparse.ArgumentTypeError(f"needs NAME=TEXT, but got {text!r}")
    return name, value


def choice_for(choices: list[str]) -> Callable[[str], tuple[str, str]]:
    """One of the ``choices``, after the name of what it is for and "=", or else after ""."""

    def convert(text: str) -> tuple[str, str]:
        name, _, value = text.rpartition("=")
        if value not in choices:
            needed = ", ".join(choices)
            raise argparse.ArgumentTypeError(f"invalid choice: {value!r} (choose from {needed})")
        return name, value

    return convert


def delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1 or text in '"\r\n':
        raise argparse.ArgumentTypeError(f"needs one character, tab or space, but got {text!r}")
    return text


def decimal(text: str) -> str:
    text = {"point": ".", "comma": ","}.get(text, text)
    if text not in (".", ","):
        raise argparse.ArgumentTypeError(f"needs point or comma, but got {text!r}")
    return text
