"""What torch's autograd is doing around a call, and a way to step outside of it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


def is_transformed() -> bool:
    """Whether this thread is inside a transform of ``torch.func``, such as ``grad``."""
    return torch._C._are_functorch_transforms_active()


@contextmanager
def lasting() -> Iterator[None]:
    """Make plain constants, which can serve a later gradient whatever mode first asked for them."""
    with torch._C._DisableFuncTorch(), torch.inference_mode(False), torch.no_grad():
        yield


def to_numpy(values: Tensor) -> np.ndarray:
    """The values in float64, from any device and from inside any transform."""
    with torch._C._DisableFuncTorch():
        return values.detach().to("cpu", torch.float64).numpy()


def to_list(integers: Tensor) -> list[int]:
    """``integers.tolist()``, which torch 2.4 refuses inside a transform."""
    with torch._C._DisableFuncTorch():
        return integers.detach().tolist()


def constant(like: Tensor, values: ArrayLike) -> Tensor:
    """``like.new_tensor(values)``, which torch 2.4 refuses inside a transform."""
    return torch.tensor(values, dtype=like.dtype, device=like.device)
