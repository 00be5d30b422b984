"""Layers of a deep kernel that take statistics from the rows which they are given.

The solver shows a kernel one region at a time, with padding, and the boundary points apart. Each
call would find other statistics, so they are found once, on all the rows, and then held.
"""

import torch
from gpytorch.kernels import Kernel
from gpytorch.utils.grid import ScaleToBounds
from torch import Tensor, nn

from ppk_torch.errors import InputError
from ppk_torch.gp.replicas import replicate


class _Held(nn.Module):
    """The ``layer`` on the last dimension, with its stored statistics or those of a first call."""

    def __init__(self, layer: nn.BatchNorm1d | ScaleToBounds, learns: bool) -> None:
        super().__init__()
        self.layer, self.learns = layer, learns and layer.training
        self.found: list[Tensor] = []  # which the replicas of this module share

    def forward(self, x: Tensor) -> Tensor:
        layer, rows = self.layer, x.reshape(-1, x.shape[-1])
        if self.learns and not self.found:
            layer(rows)  # which updates what it stores
            self.found += self._statistics(rows)
        if isinstance(layer, ScaleToBounds):
            low, high = (part.to(x) for part in self.found or (layer.min_val, layer.max_val))
            share = (x.clamp(low, high) - low) / (high - low)
            return 0.95 * (layer.lower_bound + share * (layer.upper_bound - layer.lower_bound))
        if not self.found and layer.running_mean is None:
            raise InputError(
                "The BatchNorm1d keeps no running statistics, so a prediction would depend on the "
                "other rows that are asked about. Set track_running_stats=True."
            )
        stored = self.found or (layer.running_mean, layer.running_var)
        mean, variance = (part.to(x) for part in stored)  # type: ignore[union-attr]
        x = (x - mean) * (variance + layer.eps).rsqrt()
        return x * layer.weight + layer.bias if layer.affine else x

    def _statistics(self, rows: Tensor) -> list[Tensor]:
        if isinstance(self.layer, ScaleToBounds):
            return [rows.min(), rows.max()]
        return [rows.mean(0), rows.var(0, correction=0)]


def with_held_statistics(kernel: Kernel, rows: Tensor | None) -> Kernel:
    """A view of the ``kernel`` that is one function. Layers in training learn from any ``rows``."""
    kinds = nn.BatchNorm1d | ScaleToBounds
    if not any(isinstance(module, kinds) for module in kernel.modules()):
        return kernel
    held, originals = replicate(kernel), dict(kernel.named_modules(remove_duplicate=False))
    layers: dict[nn.Module, _Held] = {}
    for name, layer in originals.items():
        if isinstance(layer, kinds):
            parent, _, own = name.rpartition(".")
            layers.setdefault(layer, _Held(layer, rows is not None))
            held.get_submodule(parent)._modules[own] = layers[layer]
    if rows is not None and any(layer.learns for layer in layers.values()):
        first = torch.zeros(1, dtype=torch.long, device=rows.device)
        replicate(held, regions=first)(rows, diag=True)
    return held
