"""The default model's treatment-effect kernel, and the parts that some designs add to it."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor, nn

from ppk_torch.errors import InputError
from ppk_torch.gp.columns import InputColumns
from ppk_torch.gp.composition import Load, View, components_of
from ppk_torch.gp.treatment_kernel import TreatmentEffectKernel
from ppk_torch.solver.components import Component, Trend
from ppk_torch.solver.correlations import Points, Same


class DoseCurve(nn.Module):
    """The response that all rows share: its kth curved shape has deviation exp(a − b log k)."""

    def __init__(self, n_shapes: int) -> None:
        super().__init__()
        self.n_shapes = n_shapes
        self.dose_curve = nn.Parameter(torch.tensor([-1.0, 2.0], dtype=torch.float64, device="cpu"))

    def deviations(self) -> Tensor:
        level, decay = self.dose_curve
        numbers = torch.arange(1, 1 + self.n_shapes, device=level.device).to(level)
        return (level - decay * numbers.log()).exp()

    def components(self) -> list[Component]:
        """A constant for each shape."""
        deviations = self.deviations()
        nothing = deviations.new_empty(0, 0)
        trends = (Trend(Same(), Points(nothing), nothing, None, size[None]) for size in deviations)
        return [Component(Same(), deviations.new_zeros(()), (), trend) for trend in trends]


class ClusterEffects(nn.Module):
    """Each cluster's own baseline and, where treatment varies within clusters, its own effect.

    A cluster's rows must share a region, except those of the ``large`` ones, which join the trend.
    """

    def __init__(self, large: Tensor, n_processes: int) -> None:
        super().__init__()
        self.large: Tensor
        self.n_processes = n_processes
        self.register_buffer("large", large)
        self.cluster_deviation = nn.Parameter(large.new_zeros(n_processes))

    def components(self, view: View) -> list[Component]:
        found, large = [], self.large
        identity = torch.eye(len(large), dtype=large.dtype, device=large.device)
        for process, deviation in enumerate(self.cluster_deviation.detach()):
            trend = None
            if len(large):
                scales = nn.functional.pad(deviation.expand(len(large)), (0, 1))
                trend = Trend(Same(), Points(large[:, None]), identity, None, scales)
            part = Component(Same(), deviation.square(), (view.like.shape[-1],), trend)
            found += view.under([part], Load(partial(_cluster_load, process), "cluster"))
        return found


def _cluster_load(process: int, rows: InputColumns) -> Tensor | None:
    if rows.cluster_load is None or rows.w is None:
        return None
    return rows.cluster_load * rows.w if process else rows.cluster_load


class CentredEffectKernel(TreatmentEffectKernel):
    """For w = t − e, θ is multiplied by t − (1 − a) e − a/2 − b, with ``centring`` = (a, b).

    Every choice gives θ the same meaning, and says which outcome the prior takes to be
    independent of it: the expected one at (0, 0), the untreated one at (1, −½), the treated one
    at (1, ½). Each of J arms' own effects has 1/J of the offset.

    These parts may be attached, and their features follow θ's and f's in this order:

        further: a kernel for each arm's own effect, or each mixture of a dose's curves
        curve: a `DoseCurve`
        effect_map, baseline_map: short-range processes, on a tree. The second may stand alone.
        clusters: `ClusterEffects`
    """

    shared_by_regions = ("raw_centring",)

    def __init__(self, effect_kernel: Kernel, baseline_kernel: Kernel) -> None:
        super().__init__(effect_kernel, baseline_kernel)
        self.raw_centring = nn.Parameter(torch.zeros(2, device=effect_kernel.device))
        self.further = nn.ModuleList()
        self.curve: DoseCurve | None = None
        self.effect_map: Kernel | None = None
        self.baseline_map: Kernel | None = None
        self.clusters: ClusterEffects | None = None

    def weight(self, w: Tensor, share: float = 1.0) -> Tensor:
        propensity = (w > 0).to(w.dtype) - w
        return w + self.raw_centring[0] * (propensity - share / 2) - share * self.raw_centring[1]

    def _further_load(self, column: int, rows: InputColumns) -> Tensor:
        w = rows.further[..., column]
        return w if self.curve else self.weight(w, 1 / len(self.further))

    def list_components(self, view: View) -> list[Component]:
        found, inner = super().list_components(view), view.without_treatment(self)
        main, constants = len(view.loads), self.curve.components() if self.curve else []
        further = [components_of(kernel, inner) for kernel in self.further]
        further += [[part] for part in constants]
        for column, parts in enumerate(further):
            found += view.under(parts, Load(partial(self._further_load, column), "further effect"))
        for kernel, load in ((self.effect_map, main), (self.baseline_map, 0)):
            if kernel is not None:
                found += [replace(part, load=load) for part in components_of(kernel, inner)]
        return found + (self.clusters.components(view) if self.clusters else [])

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if len(self.further) or self.clusters:
            raise InputError(
                "With several arms, a dose or clusters, this kernel needs columns that only the "
                "PatchworkKernel around it can read. Call that instead."
            )
        found = super().forward(x1, x2, diag, **params)
        if self.baseline_map is None:
            return found
        if self.effect_map is None:
            return found + to_dense(self.baseline_map(x1[..., :-1], x2[..., :-1], diag, **params))
        return found + self._combine((self.effect_map, self.baseline_map), x1, x2, diag, **params)
