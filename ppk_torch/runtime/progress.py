"""A progress bar on standard error, for work that takes a while."""

import warnings
from typing import Literal

from tqdm import TqdmWarning

# A notebook without ipywidgets gets a text bar, which needs no warning on every import.
with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm

Verbosity = bool | Literal["auto"]
_PATIENCE_SECONDS = 2.0


def progress_bar(description: str, total: int | None, unit: str, verbose: Verbosity) -> tqdm:
    """A bar that, with ``"auto"``, shows in a terminal or a notebook once the work proves long."""
    automatic = verbose == "auto"
    return tqdm(
        desc=description,
        total=total,
        unit=f" {unit}",
        leave=verbose is True,
        delay=_PATIENCE_SECONDS if automatic else 0,
        disable=None if automatic else not verbose,
    )
