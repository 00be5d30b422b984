"""A kernel whose length scales may run slantwise to the columns."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor, nn


class ShearedKernel(Kernel):
    """k₀(x M, x′ M), where M is 1 on its diagonal and ``shear`` (p, p) below it.

    With a length scale for each column in k₀, that is any metric: geometric anisotropy.
    """

    shared_by_regions = ("shear",)

    def __init__(self, base_kernel: Kernel, shear: Tensor) -> None:
        super().__init__()
        self.base_kernel, self.shear = base_kernel, nn.Parameter(shear)

    @property
    def matrix(self) -> Tensor:
        return self.shear.tril(-1) + torch.diag(torch.ones_like(self.shear[0]))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return to_dense(self.base_kernel(x1 @ self.matrix, x2 @ self.matrix, diag=diag, **params))
