"""Warnings that point at the user's own code."""

import inspect
import warnings


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the package, however deep the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("ppk_torch."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
