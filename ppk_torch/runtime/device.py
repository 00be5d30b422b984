"""The user's choice of device and precision, checked, and a seed for draws there."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ppk_torch.errors import InputError, ResourceError

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def resolve_device(device: str | torch.device | None) -> torch.device:
    try:
        chosen = torch.device("cpu" if device is None else device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"device is {device!r}. Use 'cpu', 'cuda' or 'cuda:1'.") from error
    if chosen.type not in ("cpu", "cuda"):
        raise InputError(
            f"device is {device!r}, but the sums over regions need float64. Use 'cpu' or 'cuda'."
        )
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise ResourceError(
            f"device is {device!r}, but torch finds {torch.cuda.device_count()} CUDA devices. "
            "Use device='cpu', or a CUDA build of torch on a machine with a GPU."
        )
    return chosen


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Draw on the ``device`` from this ``seed``, and leave torch's generators as they were."""
    gpus = [device] if device.type == "cuda" and torch.cuda.is_available() else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        yield


def resolve_dtype(dtype: object) -> torch.dtype:
    """The torch dtype for a torch or numpy dtype, or for its name."""
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    if dtype is not None and name not in _DTYPES:
        raise InputError(f"dtype is {dtype!r}. Use 'float64' or 'float32'.")
    return _DTYPES.get(name, torch.float64)
