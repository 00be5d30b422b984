"""Features for the default model's trend: linear terms, ramps, and products of ramps."""

import functools

import torch
from torch import Tensor, nn

# A factor is four numbers: (column, low, high, shift).
COLUMN, LOW, HIGH, SHIFT = range(4)
# Stands in where a term has fewer factors than its neighbours: it is 1 for every x.
UNIT_FACTOR = (0.0, 0.0, torch.inf, -1.0)


def ramp_products(x: Tensor, terms: Tensor) -> Tensor:
    """Π (clip((x[column] − low) / (high − low), 0, 1) − shift), for ``terms`` (T, factors, 4).

    A narrow ramp is a step, one that ends at the edge of the data is a hinge, and one across all
    of it is a line. (..., n, p) → (..., n, T).
    """
    if not len(terms):
        return x.new_empty(*x.shape[:-1], 0)
    # Covariates go first, so that picking columns copies contiguous rows of memory.
    by_covariate = x.flatten(0, -2).mT.contiguous()
    column, low, high, shift = terms.to(x.dtype).transpose(0, 1).flatten(0, 1).mT[..., None]
    ramps = by_covariate.index_select(0, column[:, 0].long())
    ramps = ramps.sub_(low).div_(high - low).clamp_(0, 1).sub_(shift)
    factors = (ramps[start : start + len(terms)] for start in range(0, len(ramps), len(terms)))
    product = functools.reduce(torch.mul, factors)
    return product.mT.reshape(*x.shape[:-1], len(terms))


class RampFeatures(nn.Module):
    """(``ramp_products`` − centre) × weight."""

    def __init__(self, terms: Tensor, centre: Tensor, weight: Tensor) -> None:
        super().__init__()
        self.terms: Tensor
        self.centre: Tensor
        self.weight: Tensor
        self.register_buffer("terms", terms)
        self.register_buffer("centre", centre)
        self.register_buffer("weight", weight)

    def forward(self, x: Tensor) -> Tensor:
        return ramp_products(x, self.terms).sub_(self.centre).mul_(self.weight)

    def reaching_beyond(self, x: Tensor) -> "RampFeatures":
        """Features that agree on the rows ``x``. A ramp that ends there goes as far again."""
        column, low, high, shift = self.terms.unbind(-1)
        least, most = (ends[column.long()] for ends in x.aminmax(dim=0))
        below, above = ((at & high.isfinite()).to(x) for at in (low <= least, high >= most))
        width, growth = (high - low).nan_to_num(posinf=0), 1 + below + above
        moved = [column, low - below * width, high + above * width, (shift + below) / growth]
        total = growth.prod(-1)
        return RampFeatures(torch.stack(moved, -1), self.centre / total, self.weight * total)


class AdditiveBasis(nn.Module):
    """Each covariate itself, the ``ramps`` between its quantiles, then the chosen ``terms``."""

    def __init__(self, ramps: RampFeatures, terms: RampFeatures) -> None:
        super().__init__()
        self.ramps, self.terms = ramps, terms

    def forward(self, x: Tensor) -> Tensor:
        # Each feature stays contiguous, as `ramp_products` leaves it.
        x = x.movedim(-1, 0).contiguous().movedim(0, -1)
        parts = x, self.ramps(x), self.terms(x)
        return torch.cat([part.movedim(-1, 0) for part in parts]).movedim(0, -1)
