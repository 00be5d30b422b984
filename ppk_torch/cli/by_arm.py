"""Options that take a number or a column, for all arms or as ARM=VALUE for each."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from ppk_torch.data.frames import find_column
from ppk_torch.data.text import numeric_value
from ppk_torch.data.wording import no_such_column
from ppk_torch.errors import InputError
from ppk_torch.io.table import Table


def entries(given: str, names: Sequence[str]) -> dict[str | None, str]:
    """The text for each arm, or under None that for all."""
    if "=" not in given or find_column(given, names) is not None:
        return {None: given}
    # An arm's label may hold commas and equals signs, and its value neither.
    entry = r"(.+?)=([^=,]+)(?:,\s*|$)"
    if re.sub(entry, "", given):
        raise InputError(
            f"{given!r} should be ARM=VALUE for each arm, with commas between. Write a number "
            "with a decimal point and no commas."
        )
    return {arm.strip(): value.strip() for arm, value in re.findall(entry, given)}


def columns_in(given: str | None, names: Sequence[str]) -> list[str]:
    """The columns that the option names."""
    texts = () if given is None else entries(given, names).values()
    return [name for text in texts if (name := find_column(text, names)) is not None]


def read(option: str, given: str, names: Sequence[str], column: Callable[[str], Any]) -> Any:
    """A number, or what ``column`` makes of a name, or a dict of those by arm."""

    def value(text: str) -> Any:
        if (name := find_column(text, names)) is not None:
            return column(name)
        number = None if "," in text else numeric_value(text.removesuffix("%").strip())
        if number is None or not math.isfinite(number):
            raise InputError(
                f"{option} needs a number or a column, or ARM=VALUE for each arm. "
                f"{'Write a number with a decimal point and no commas. ' * (',' in text)}"
                f"{no_such_column(text, names) if names else ''}".rstrip()
            )
        return number / 100 if text.endswith("%") else number

    found = {arm: value(text) for arm, text in entries(given, names).items()}
    return found.get(None, found)


def from_table(option: str, given: str | None, table: Table, rows: Any = slice(None)) -> Any:
    """As `read`, with each column's numbers at some ``rows``. None if nothing was given."""
    if given is None:
        return None
    return read(option, given, table.names, lambda name: table.column(name, "number")[0][rows])
