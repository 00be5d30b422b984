"""What the solver knows of a row."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ppk_torch.runtime.autograd import is_transformed


@dataclass(frozen=True)
class Rows:
    """n quantities, each Σⱼ loadⱼ × processⱼ(covariates), as its own region has that process.

    A load of None is zero in every row, and its process is not evaluated.
    """

    covariates: Tensor  # (n, p)
    region: Tensor  # (n,), from 0
    loads: tuple[Tensor | None, ...]  # J of (n,)

    def __len__(self) -> int:
        return len(self.region)

    def __getitem__(self, index: Tensor | slice) -> "Rows":
        loads = tuple(None if load is None else load[index] for load in self.loads)
        return Rows(self.covariates[index], self.region[index], loads)

    def distinct(self) -> tuple["Rows", Tensor]:
        """The rows without their copies, and where each row stands among those.

        Rows that carry a gradient are different variables, even where their values are equal.
        """
        loads = [load for load in self.loads if load is not None]
        table = torch.column_stack([self.covariates, self.region, *loads])
        numbers = torch.arange(len(self), device=table.device)
        if table.requires_grad or is_transformed():
            return self, numbers
        found, places = table.unique(dim=0, return_inverse=True)
        last = numbers.new_zeros(len(found)).scatter_reduce(0, places, numbers, "amax")
        return self[last], places

    def under(self, *loads: Tensor | None) -> "Rows":
        """Other quantities at the same points."""
        return replace(self, loads=loads)


@dataclass(frozen=True)
class Observations:
    """Readings of ``rows`` under independent Gaussian noise."""

    rows: Rows
    response: Tensor  # (n,)
    noise: Tensor  # (n,), variances
