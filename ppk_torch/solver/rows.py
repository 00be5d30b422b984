"""What the solver knows of a row."""

from dataclasses import dataclass, replace

from torch import Tensor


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

    def under(self, *loads: Tensor | None) -> "Rows":
        """Other quantities at the same points."""
        return replace(self, loads=loads)


@dataclass(frozen=True)
class Observations:
    """Readings of ``rows`` under independent Gaussian noise."""

    rows: Rows
    response: Tensor  # (n,)
    noise: Tensor  # (n,), variances
