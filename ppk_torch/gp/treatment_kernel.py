"""The kernel of y = f(x) + w θ(x)."""

import copy
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from ppk_torch.gp.composition import View, components_of, through_forward, used_settings
from ppk_torch.solver.components import Component


class TreatmentEffectKernel(Kernel):
    """k((x, w), (x′, w′)) = w w′ k_θ(x, x′) + k_f(x, x′).

    Inputs are (..., n, p + 1): the covariates, then w, which is the treatment or the treatment
    minus its propensity. Inside a :class:`PatchworkKernel`, θ is stitched and f is not.

    Args:
        effect_kernel: k_θ, any GPyTorch kernel on the p covariates.
        baseline_kernel: k_f, any GPyTorch kernel on the p covariates.
    """

    patchwork_role = "treatment"

    def __init__(self, effect_kernel: Kernel, baseline_kernel: Kernel, **kwargs: Any) -> None:
        super().__init__(**used_settings(self, kwargs))
        self.effect_kernel = effect_kernel
        self.baseline_kernel = baseline_kernel

    def weight(self, w: Tensor) -> Tensor:
        """What multiplies θ in a row whose last column is ``w``."""
        return w

    def list_components(self, view: View) -> list[Component]:
        if view.inside_effect_kernel:  # its w is then one of the covariates
            return through_forward(self, view)
        view = view.without_treatment(self)
        effect = view.effect(components_of(self.effect_kernel, view), self.weight)
        return effect + components_of(self.baseline_kernel, view)

    def __getitem__(self, index: Any) -> "TreatmentEffectKernel":
        """Index the batch. The stock method would keep the batch shape, and index active_dims."""
        kernel = copy.deepcopy(self)
        for name, part in self.named_children():
            if isinstance(part, Kernel):
                setattr(kernel, name, part[index])
        kernel.batch_shape = torch.Size()
        return kernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return self._combine((self.effect_kernel, self.baseline_kernel), x1, x2, diag, **params)

    def _combine(
        self, kernels: tuple[Kernel, Kernel], x1: Tensor, x2: Tensor, diag: bool, **params: Any
    ) -> Tensor:
        """w w′ k_θ + k_f, for the ``kernels`` k_θ and k_f."""
        left, right = self.weight(x1[..., -1]), self.weight(x2[..., -1])
        weights = left * right if diag else left[..., :, None] * right[..., None, :]
        effect, baseline = (
            to_dense(kernel(x1[..., :-1], x2[..., :-1], diag=diag, **params)) for kernel in kernels
        )
        return weights * effect + baseline
