"""The arrays of several outcomes in one file, which holds those that they share only once."""

import numpy as np

from ppk_torch.storage.container import Arrays


def merge(own: Arrays, prefix: str, whole: Arrays) -> dict[str, str]:
    """Add one outcome's arrays to the file's. Returns the name there of each."""

    def stored(name: str, values: np.ndarray) -> str:
        earlier = (key for key in whole.named if key.partition("/")[2] == name)
        same = next((key for key in earlier if _are_same(whole[key], values)), None)
        return same or whole.add(f"{prefix}/{name}", values)

    return {name: stored(name, values) for name, values in own.named.items()}


def part_of(whole: Arrays, names: dict[str, str]) -> Arrays:
    """One outcome's arrays, from the ``names`` that `merge` gave."""
    return Arrays({name: whole[stored] for name, stored in names.items()})


def _are_same(first: np.ndarray, second: np.ndarray) -> bool:
    has_gaps = first.dtype.kind == "f"
    return first.dtype == second.dtype and np.array_equal(first, second, equal_nan=has_gaps)
