"""A treatment-effect kernel that learns what its baseline is the baseline of."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ppk_torch.gp.treatment_kernel import TreatmentEffectKernel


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
