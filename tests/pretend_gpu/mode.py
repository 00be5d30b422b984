"""Stands between Python and torch: checks each call, runs it on the CPU, and places its result."""

from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from tests.pretend_gpu import rules
from tests.pretend_gpu.placement import CPU, device_of, place, resolve, tensors_in, working_device

_N_GPUS = 2
_PROPERTIES = SimpleNamespace(total_memory=16 * 10**9)


@contextmanager
def pretend_gpus():
    """Yields a count of the computations so far, by their name and device."""
    mode, backward = PretendCuda(), BackwardCFunction.apply

    def checked_backward(context, *gradients):
        """Autograd runs with the mode off, so a custom backward must turn it on again."""
        device = working_device(tensors_in(context.saved_tensors))
        gradients = [None if one is None else _arrived(one, device) for one in gradients]
        with mode:
            return backward(context, *gradients)

    with (
        patch.object(torch.cuda, "device_count", lambda: _N_GPUS),
        patch.object(torch.cuda, "get_device_properties", lambda device: _PROPERTIES),
        patch.object(BackwardCFunction, "apply", checked_backward),
        mode,
    ):
        yield mode.calls


@contextmanager
def real_gpus():
    """The same count, of calls that run where they were sent."""
    with CountedCalls() as mode:
        yield mode.calls


class CountedCalls(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        devices = [tensor.device for tensor in tensors_in([*args, *kwargs.values()])]
        self.calls[function.__name__, max(map(str, devices), default="cpu")] += 1
        return function(*args, **kwargs)


class PretendCuda(CountedCalls):
    """Every call passes through here, so this is also the place to count any other kind."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        if name in _SPECIAL:
            return _SPECIAL[name](function, *args, **kwargs)
        if kwargs.get("device") is not None:
            return _create(function, *args, **kwargs)
        operands = [*args, *kwargs.values()]
        device = working_device(tensors_in(operands))
        self.calls[name, str(device)] += 1
        if device == CPU:
            return function(*args, **kwargs)
        rules.check_call(name, operands, device)
        result = function(*args, **kwargs)
        for tensor in tensors_in([result]):
            place(tensor, device)
        return result


def _unchecked(function, *args, **kwargs):
    """For calls that may span devices, and return at most their operands or views of them."""
    return function(*args, **kwargs)


def _attribute(getter, tensor):
    name, device = getter.__self__.__name__, device_of(tensor)
    if name == "device":
        return device
    if name in ("is_cpu", "is_cuda"):
        return name == f"is_{device.type}"
    value = getter(tensor)
    return place(value, device) if name == "grad" and value is not None else value


def _create(function, *args, device, **kwargs):
    device = resolve(device)
    rules.check_generator(function.__name__, kwargs.values(), device)
    return place(function(*args, device=CPU, **kwargs), device)


def _move(tensor, device, dtype=None, copy=False):
    copy = copy or device != device_of(tensor)
    return place(tensor.to(dtype or tensor.dtype, copy=copy), device)


def _convert(function, data, dtype=None, device=None, requires_grad=False):
    """`torch.tensor` and `torch.as_tensor`, which leave a tensor where it is unless told."""
    source = device_of(data) if isinstance(data, Tensor) else CPU
    device = source if device is None else resolve(device)
    result = _move(place(function(data, dtype=dtype, device=CPU), source), device)
    return result.requires_grad_() if requires_grad else result


def _new_tensor(function, tensor, data, dtype=None, device=None):
    return _create(function, tensor, data, dtype=dtype, device=device or device_of(tensor))


def _parse_to(function, *args, **kwargs):
    """The device, dtype and so on that the arguments of a `to` ask for."""
    device, *rest = function(*args, **kwargs)
    if args and isinstance(args[0], Tensor):
        device = device_of(args[0])
    return device, *rest


def _to(_, tensor, *args, copy=False, **kwargs):
    device, dtype, *_ = _parse_to(torch._C._nn._parse_to, *args, **kwargs)
    return _move(tensor, device_of(tensor) if device is None else resolve(device), dtype, copy)


def _index(function, tensor, *args):
    rules.check_indexing(tensor, *args)
    result = function(tensor, *args)
    return None if result is None else place(result, device_of(tensor))


def _arrived(gradient, device):
    """Autograd moves gradients between devices unseen, and may hand one storage to both ends."""
    return gradient if device_of(gradient) == device else place(gradient.clone(), device)


def _gradients(function, outputs, inputs, *args, **kwargs):
    gradients = function(outputs, inputs, *args, **kwargs)
    return tuple(
        None if gradient is None else _arrived(gradient, device_of(variable))
        for gradient, variable in zip(gradients, inputs, strict=True)
    )


# The calls that do not simply compute where their operands are.
_SPECIAL = {
    "__get__": _attribute,
    "__getitem__": _index,
    "__setitem__": _index,
    "tensor": _convert,
    "as_tensor": _convert,
    "new_tensor": _new_tensor,
    "to": _to,
    "_parse_to": _parse_to,
    "cpu": lambda _, tensor: _move(tensor, CPU),
    "grad": _gradients,
    **dict.fromkeys(("copy_", "expand_as", "view_as"), _unchecked),
    # A module moves by giving its parameters new data.
    **dict.fromkeys(("__set__", "_has_compatible_shallow_copy_type"), _unchecked),
}
