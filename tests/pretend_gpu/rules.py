"""What CUDA refuses and a CPU allows."""

import numpy as np
import torch
from torch import Tensor

from tests.pretend_gpu.placement import CPU, device_of, tensors_in

# Only elementwise operations take a CPU tensor of no dimensions as a plain number.
_TAKE_CPU_SCALARS = {
    *("add", "sub", "rsub", "mul", "div", "rdiv", "pow", "rpow", "and", "or"),
    *("lt", "le", "gt", "ge", "eq", "ne", "maximum", "minimum", "where", "fill", "masked_fill"),
}
_PRODUCTS = {"matmul", "rmatmul", "mm", "bmm", "mv", "dot", "addmm", "baddbmm", "tensordot"}


class Breach(AssertionError):
    """A call that would fail on a real GPU. No handler of torch's own errors can swallow it."""


def check_call(name, operands, device):
    """Any call but indexing, which is to run on the GPU ``device``."""
    operation, tensors = name.strip("_"), tensors_in(operands)
    if operation in ("numpy", "array") or any(isinstance(one, np.ndarray) for one in operands):
        raise Breach(f"{name} would have numpy read a tensor on {device}.")
    check_generator(name, operands, device)
    for tensor in tensors:
        is_scalar = device_of(tensor) == CPU and not tensor.dim()
        is_written = tensor is tensors[0] and name == f"{operation}_"
        if not is_scalar or is_written or operation not in _TAKE_CPU_SCALARS:
            _check_device(name, tensor, device)
    is_product = operation in _PRODUCTS or (operation == "einsum" and len(tensors) > 1)
    if is_product and not tensors[0].is_floating_point():
        raise Breach(f"{name} is not implemented for {tensors[0].dtype} on {device}.")


def check_generator(name, operands, device):
    if device != CPU and any(isinstance(operand, torch.Generator) for operand in operands):
        raise Breach(f"{name} draws on {device} from a CPU generator.")


def check_indexing(tensor, index, values=None):
    """An index may be on the CPU or with its tensor. One that is a single number, anywhere."""
    device, parts = device_of(tensor), index if isinstance(index, tuple) else (index,)
    arrays = [part for part in tensors_in(parts) if part.dim()]
    for array in arrays:
        if device_of(array) not in (CPU, device):
            raise Breach(f"An index on {device_of(array)} is used on a tensor on {device}.")
    # Assigning to a slice is a copy, which may cross devices.
    is_scattered = arrays or any(isinstance(part, list | np.ndarray) for part in parts)
    if is_scattered and isinstance(values, Tensor) and values.dim():
        _check_device("Assignment by index", values, device)


def _check_device(name, tensor, device):
    if device_of(tensor) != device:
        raise Breach(
            f"{name} mixes {device} with a tensor of shape {list(tensor.shape)} "
            f"on {device_of(tensor)}."
        )
