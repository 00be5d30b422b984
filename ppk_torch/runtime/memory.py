"""The memory budget, and how much memory there is."""

import os
import re
from numbers import Real
from pathlib import Path

import torch

from ppk_torch.errors import InputError, ResourceError

DEFAULT_BUDGET = 1_500_000_000
CPU = torch.device("cpu")
_MOST_SHARES = 6
_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def parse_budget(budget: float | str | None, n_shards: int = 1) -> int:
    """Bytes, from a number or from text such as ``"2GB"``. Shards divide the default."""
    if budget is None:
        return DEFAULT_BUDGET // min(n_shards, _MOST_SHARES)
    size = 0.0
    if isinstance(budget, Real):
        size = float(budget)
    elif match := re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]?)(i?)b?\s*", str(budget).lower()):
        size = float(match[1]) * (1024 if match[3] else 1000) ** _POWERS[match[2]]
    if not 1e6 <= size < float("inf"):
        raise InputError(
            f"memory_budget is {budget!r}, but must be a size of 1MB or more. "
            "Give it in bytes, or as text such as '2GB'."
        )
    return int(size)


def total_memory(device: torch.device) -> float:
    """Bytes on the device, within a container's limit; infinite where the system does not say."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return float("inf")
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(n_bytes: float, device: torch.device, work: str, remedy: str) -> None:
    """Refuse ``work`` before it starts if the device could never hold it."""
    total = total_memory(device)
    if n_bytes > total:
        raise ResourceError(
            f"{work} needs about {n_bytes / 1e9:,.1f} GB, but the {device.type} device has "
            f"{total / 1e9:,.1f} GB. {remedy}"
        )
