"""Which device a tensor is on. The mark is on its storage, so that every view of it agrees."""

import torch
from torch import Tensor

CPU = torch.device("cpu")


def _storage(tensor):
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage()


def device_of(tensor):
    return getattr(_storage(tensor), "pretend_device", CPU)


def place(tensor, device):
    """Declare that the tensor is on the device, without copying it."""
    _storage(tensor).pretend_device = device
    return tensor


def resolve(device):
    """A plain "cuda" is the first GPU."""
    device = torch.device(device)
    return torch.device("cuda", device.index or 0) if device.type == "cuda" else device


def tensors_in(values):
    """The tensors among these values, and within their lists and tuples."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(value)
    return found


def working_device(tensors):
    """Where a call on these tensors runs: on the first GPU that holds one, or else the CPU."""
    return next((device for device in map(device_of, tensors) if device != CPU), CPU)
