"""The shapes in one covariate that trends and terms are built from. Factors are as in basis.py."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from ppk_torch.gp.basis import COLUMN, HIGH, LOW, RampFeatures, ramp_products

# A covariate's ramps while the kernels are tuned, and all covariates' together: they set its cost.
N_RAMPS, _MOST_RAMPS = 5, 300
# A search refines the cut points that it takes, so a coarse grid of them is enough.
_STEPS, _HINGES = 8, 4
# The share of the rows beyond the outermost hinges, which let a far tail bend.
_TAIL = 0.04
# float32 could not place a narrower ramp in a standardised covariate.
NARROWEST = 1e-4


def _knots(column: np.ndarray, n_pieces: int) -> np.ndarray:
    return _apart(np.quantile(column, np.linspace(0, 1, n_pieces + 1), method="nearest"))


def _apart(knots: np.ndarray) -> np.ndarray:
    return knots[np.diff(knots, prepend=-np.inf) > NARROWEST]


def quantile_knots(x: Tensor, most: int) -> dict[int, np.ndarray]:
    """The quantiles of each many-valued covariate. With many covariates or few rows, fewer."""
    values = x.cpu().numpy().T
    n_many_valued = sum(len(np.unique(column)) > 2 for column in values)
    n_ramps = min(most, min(_MOST_RAMPS, len(x) // 2) // max(1, n_many_valued))
    found = {j: _knots(column, n_ramps) for j, column in enumerate(values)}
    return {j: knots for j, knots in found.items() if len(knots) > 2}


def normal_knots(column: Tensor, n_ramps: int) -> np.ndarray:
    """Quantiles at even normal scores, which reach further into the tails than even shares."""
    levels = ndtr(ndtri(1 - 0.3 / n_ramps) * np.linspace(-1, 1, n_ramps + 1))
    levels[[0, -1]] = 0, 1
    return _apart(np.quantile(column.cpu().numpy(), levels, method="nearest"))


def ramps_between(knots: dict[int, np.ndarray], x: Tensor) -> RampFeatures:
    """Together a covariate's ramps make a random walk of variance 1 over the rows ``x``."""
    factors = [(j, *ends, 0) for j, own in knots.items() for ends in itertools.pairwise(own)]
    terms = x.new_tensor(factors).reshape(-1, 1, 4)
    ramps, columns = ramp_products(x, terms), terms[:, 0, COLUMN].long()
    centre = ramps.mean(0)
    variances = x.new_zeros(x.shape[1]).index_add(0, columns, (ramps - centre).square().mean(0))
    return RampFeatures(terms, centre, variances[columns].rsqrt())


@dataclass(frozen=True)
class Dictionary:
    """C centred factors: a step for a two-valued covariate; steps, hinges and a line otherwise."""

    factors: Tensor  # (C, 4)
    values: Tensor  # (n, C), in float32
    many_valued: Tensor  # (p,)

    @cached_property
    def lines(self) -> Tensor:
        """The place of each covariate's widest factor."""
        columns = self.factors[:, COLUMN].long()
        widths = self.factors[:, HIGH] - self.factors[:, LOW]
        widest = widths.new_zeros(len(self.many_valued)).scatter_reduce(0, columns, widths, "amax")
        return (widths == widest[columns]).nonzero()[:, 0]

    @classmethod
    def of(cls, x: Tensor) -> "Dictionary":
        found, many_valued = [], []
        for j, column in enumerate(x.cpu().numpy().T):
            levels = np.unique(column)
            many_valued.append(len(levels) > 2)
            spans = {(levels[0], levels[-1])}
            if many_valued[-1]:
                for knot in _knots(column, _STEPS)[:-1]:
                    above = levels.take(np.searchsorted(levels, knot, "right"), mode="clip")
                    spans.add((knot, max(above, knot + 2 * NARROWEST)))
                for knot in _knots(column, _HINGES):
                    spans |= {(levels[0], knot), (knot, levels[-1])}
                low, high = np.quantile(column, [_TAIL, 1 - _TAIL], method="nearest")
                spans |= {(levels[0], low), (high, levels[-1])}
            found += [(j, low, high, 0) for low, high in sorted(spans) if high - low > NARROWEST]
        factors = x.new_tensor(found).reshape(-1, 4)
        values = ramp_products(x, factors[:, None])
        factors[:, -1] = values.mean(0)
        return cls(
            factors, (values - factors[:, -1]).float(), torch.tensor(many_valued, device=x.device)
        )
