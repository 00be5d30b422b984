"""The default model's treatment-effect kernels."""

from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ppk_torch.gp.composition import View, components_of
from ppk_torch.gp.treatment_kernel import TreatmentEffectKernel
from ppk_torch.solver.components import Component


class CentredEffectKernel(TreatmentEffectKernel):
    """For w = t − e, θ is multiplied by t − (1 − a) e − a/2 − b, with ``centring`` = (a, b).

    Every choice gives θ the same meaning, and says which outcome the prior takes to be
    independent of it: the expected one at (0, 0), the untreated one at (1, −½), the treated one
    at (1, ½).
    """

    shared_by_regions = ("raw_centring",)

    def __init__(self, effect_kernel: Kernel, baseline_kernel: Kernel) -> None:
        super().__init__(effect_kernel, baseline_kernel)
        self.raw_centring = nn.Parameter(torch.zeros(2, device=effect_kernel.device))

    def weight(self, w: Tensor) -> Tensor:
        propensity = (w > 0).to(w.dtype) - w
        return w + self.raw_centring[0] * (propensity - 0.5) - self.raw_centring[1]


class MappedEffectKernel(CentredEffectKernel):
    """θ and f each gain a process on a map. Its trend's features come after those of both."""

    def __init__(
        self,
        effect_kernel: Kernel,
        baseline_kernel: Kernel,
        effect_map: Kernel,
        baseline_map: Kernel,
    ) -> None:
        super().__init__(effect_kernel, baseline_kernel)
        self.effect_map, self.baseline_map = effect_map, baseline_map

    def list_components(self, view: View) -> list[Component]:
        components, inner = super().list_components(view), view.without_treatment(self)
        load = components[0].load
        effect = [replace(part, load=load) for part in components_of(self.effect_map, inner)]
        return [*components, *effect, *components_of(self.baseline_map, inner)]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        mapped = self._combine(self.effect_map, self.baseline_map, x1, x2, diag, **params)
        return super().forward(x1, x2, diag, **params) + mapped
