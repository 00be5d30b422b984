"""A kernel that is stated in the data's own units, for a model that works in standardised ones."""

from typing import Any

from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor


class DataUnitsKernel(Kernel):
    """k₀(u(z), u(z′)) / unit², where u gives a column z back in its own units.

    u(z) = c sinh(a z + b) + d where a column was squeezed, and otherwise c z + d, with a = 0.

    Args:
        base_kernel: k₀.
        coefficients: (4, p), which are a, b, c and d.
        unit: (), what the outcome was divided by.
    """

    def __init__(self, base_kernel: Kernel, coefficients: Tensor, unit: Tensor) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.register_buffer("coefficients", coefficients)
        self.register_buffer("unit", unit)

    def own_units(self, z: Tensor) -> Tensor:
        a, b, c, d = self.coefficients
        return c * z.where(a == 0, (a * z + b).sinh()) + d

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        found = self.base_kernel(self.own_units(x1), self.own_units(x2), diag=diag, **params)
        return to_dense(found) / self.unit.square()
