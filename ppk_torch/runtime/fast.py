"""Two torch operations that a CPU can do faster another way. Any other device takes torch's."""

import math

import numpy as np
import torch
from torch import Tensor

from ppk_torch.runtime.autograd import is_transformed

# Multiplications below which choosing a kernel costs more than it saves.
_LEAST_WORK = 2**21
# Where it is measured. MKL leaves these instructions unused on AMD's processors, and oneDNN not.
_HAS_WIDE_UNITS = torch.backends.cpu.get_cpu_capability() == "AVX512" and hasattr(
    torch.ops.mkldnn, "_linear_pointwise"
)


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, (..., n, k) and (k, m). It is fastest if ``left`` is contiguous."""
    tracked = torch.is_grad_enabled() and (left.requires_grad or right.requires_grad)
    if (
        _HAS_WIDE_UNITS
        and left.dtype == torch.float32
        and left.numel() * right.shape[-1] >= _LEAST_WORK
        and left.device.type == "cpu"
        and left.is_contiguous()
        and torch.backends.mkldnn.enabled
        and not (tracked or is_transformed())
    ):
        return torch.ops.mkldnn._linear_pointwise(
            left.detach(), right.detach().mT, None, "none", [], ""
        )
    return left @ right


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty(shape)``. NumPy asks for huge pages, which cost far less to fill."""
    if like.device.type != "cpu" or is_transformed() or not math.prod(shape):
        return like.new_empty(shape)
    # BLAS rounds alike only on equally aligned memory.
    n_bytes = math.prod(shape) * like.itemsize
    memory = np.empty(n_bytes + 64, np.uint8)
    aligned = memory[-memory.ctypes.data % 64 :][:n_bytes]
    return torch.from_numpy(aligned).view(like.dtype).view(shape)
