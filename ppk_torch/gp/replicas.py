"""Kernels with one set of hyperparameters for each region.

``Kernel.expand_batch`` gives stride-0 parameters that Adam rejects, and indexing a kernel cuts
the gradient and indexes ``active_dims`` too. These functions do neither.

A regional kernel shows its batch shape only in a replica. Otherwise any kernel around the
patchwork kernel would find it among its descendants, and become a batch of K matrices.
"""

import copy
from collections.abc import Callable, Collection
from typing import TypeVar

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor, nn

from ppk_torch.errors import InputError

Module = TypeVar("Module", bound=nn.Module)


def is_regional(module: nn.Module) -> bool:
    """Whether the module's own parameters have a leading dimension for the region."""
    return getattr(module, "regional", False)


def holds(module: nn.Module, role: str) -> bool:
    """Whether a kernel with this ``patchwork_role`` takes part in the module's sums and products.

    All that is inside a "trend" or an "unshared" kernel belongs to it alone.
    """
    own = getattr(module, "patchwork_role", None)
    if own == role or own in ("trend", "unshared"):
        return own == role
    return any(holds(child, role) for child in module.children())


def per_region(kernel: Kernel, n_regions: int) -> Kernel:
    """A copy of ``kernel`` in which each region has its own parameters.

    Modules that are not kernels, such as a neural network, stay shared by all regions. So does
    a scale around a trend.
    """
    if kernel.batch_shape not in ((), (n_regions,)):
        raise InputError(
            f"The base kernel has batch_shape {tuple(kernel.batch_shape)}, but there are "
            f"{n_regions} regions. Leave batch_shape out, or make it ({n_regions},)."
        )
    if is_regional(kernel):
        raise InputError(
            "The base kernel already belongs to a PatchworkKernel. Pass a new kernel, or "
            "shared=True to use this one as it is."
        )
    # A network stays the caller's own object, so that training the model trains it.
    networks = {
        id(child): child
        for parent in kernel.modules()
        if isinstance(parent, Kernel)
        for child in parent.children()
        if any(True for _ in child.parameters())
        and not any(isinstance(part, Kernel) for part in child.modules())
    }
    kernel = copy.deepcopy(kernel, networks)
    regional: dict[Tensor, nn.Parameter] = {}
    _expand(kernel, n_regions, regional)
    for name, parameter in kernel.named_parameters():
        if parameter in regional:
            raise InputError(
                f"The parameter {name} is shared by all regions, but is tied to one that each "
                "region has for itself. Untie them, or pass shared=True."
            )
    return kernel


def _expand(module: nn.Module, n_regions: int, regional: dict[Tensor, nn.Parameter]) -> None:
    """Give the module ``regional`` parameters, of which there is one for all that were tied."""
    shared = getattr(module, "shared_by_regions", ())
    if isinstance(module, ScaleKernel) and holds(module, "trend"):
        shared = ("raw_outputscale",)
    if isinstance(module, Kernel) and not is_regional(module):
        # A ScaleKernel takes its batch from the kernel inside it, which is not yet stripped of it.
        own = dict(module.named_parameters(recurse=False, remove_duplicate=False))
        batched = bool(module.batch_shape)
        for name in () if batched else own.keys() - shared:
            repeated = own[name].detach().expand(n_regions, *own[name].shape).clone()
            regional.setdefault(own[name], nn.Parameter(repeated, own[name].requires_grad))
            setattr(module, name, regional[own[name]])
        module.batch_shape, module.regional = torch.Size(), own.keys().isdisjoint(shared)
    for name, child in module.named_children():
        if name not in shared:
            _expand(child, n_regions, regional)


def replicate(
    module: Module,
    change: Callable[[Tensor], Tensor] = lambda value: value,
    regions: Tensor | None = None,
    unchanged: Collection[str] = (),
) -> Module:
    """A view of ``module`` on changed tensors, and on some of its regions. Gradients flow."""
    replica = object.__new__(type(module))
    replica.__dict__.update(module.__dict__)
    index = regions if is_regional(module) else None
    if index is not None:
        replica.__dict__["_batch_shape"] = index.shape
    replica.__dict__["_parameters"] = {
        name: value if value is None else change(value if index is None else value[index])
        for name, value in module._parameters.items()
    }
    replica.__dict__["_buffers"] = {
        name: change(value) if value is not None and value.is_floating_point() else value
        for name, value in module._buffers.items()
    }
    replica.__dict__["_modules"] = {
        name: child if child is None or name in unchanged else replicate(child, change, regions)
        for name, child in module._modules.items()
    }
    return replica


def snapshot(module: Module, unchanged: Collection[str] = ()) -> Module:
    """A constant copy, which later training cannot change, but for the ``unchanged`` children."""
    return replicate(module, lambda value: value.detach().clone(), unchanged=unchanged)
