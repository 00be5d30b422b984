"""What a Gaussian trend leaves unexplained, and how much a further feature would explain."""

from functools import cached_property

import torch
from torch import Tensor

from ppk_torch.solver.sums import gram_matrix

# A direction of the trend with less signal to noise than this explains next to nothing.
_FAINTEST = 0.03
# A feature that rests on fewer effective rows is given no weight.
_LEAST_ROWS = 10


class Residual:
    """y ~ N(0, I + ΦΦᵀ), all scaled by the noise. The inverse covariance is held as I − QQᵀ.

    A feature c has the score cᵀK⁻¹y and the information cᵀK⁻¹c, and z² = score² / information.
    Where the rows stand in for many more, they miss some information: ``unseen`` rows' worth.
    """

    def __init__(self, basis: Tensor, values: Tensor, unseen: float = 0.0) -> None:
        self.basis, self.values, self.unseen = basis, values, unseen  # Q, and K⁻¹y

    @cached_property
    def rough_basis(self) -> Tensor:
        """Qᵀ in float32, which serves to choose between features."""
        return self.basis.mT.float().contiguous()

    def missed(self, load: Tensor) -> float:
        """The information to add for a feature of range 1 under this ``load`` (n,)."""
        return self.unseen * float(load.square().mean())

    @classmethod
    def of(cls, features: Tensor, alone: Tensor, unseen: float) -> "Residual":
        """Of a fit whose own scores all rows supply, so that K⁻¹y starts at 0.

        ``alone`` is Φ less any clusters' share. The information takes no other account of them,
        so a term that they could imitate is underrated.
        """
        gram = gram_matrix(features) if alone is features else features.mT @ alone
        strengths, directions = torch.linalg.eigh(gram)
        kept = strengths > _FAINTEST
        basis = alone @ (directions[:, kept] * (1 + strengths[kept]).rsqrt())
        return cls(basis, features.new_zeros(len(features)), unseen)

    def solve(self, columns: Tensor) -> Tensor:
        return columns - self.basis @ (self.basis.mT @ columns)

    def measure(self, columns: Tensor, load: Tensor) -> tuple[Tensor, Tensor]:
        """The score and information of each of (n, c) features, which carry the ``load``.

        They are rough if the features are in float32.
        """
        squares, rough = columns.square(), columns.dtype == torch.float32
        size, basis = squares.sum(0), self.rough_basis if rough else self.basis.mT
        information = size - (basis @ columns).square().sum(0) + (1e-5 if rough else 1e-9) * size
        information += 1e-12 + self.missed(load)
        score = self.values.to(columns) @ columns
        return score, torch.where(supported(squares), information, torch.inf)

    def including(self, column: Tensor, deviation: float, score: float) -> "Residual":
        """With one more feature, whose coefficient has this prior standard deviation."""
        solved = self.solve(column)
        precision = deviation**-2 + column @ solved
        basis = torch.cat([self.basis, (solved * precision.rsqrt())[:, None]], 1)
        other = Residual(basis, self.values - solved * (score / precision), self.unseen)
        other.__dict__["rough_basis"] = torch.cat([self.rough_basis, basis[:, -1:].mT.float()])
        return other


def supported(squares: Tensor) -> Tensor:
    """Which features, given their squares (n, c), are spread over enough rows."""
    return squares.sum(0).square() > _LEAST_ROWS * squares.square().sum(0)


def prior_deviation(score: Tensor, information: Tensor) -> Tensor:
    """The prior that the feature's own estimate suggests, but at least two standard errors."""
    return ((score.square() / information).clamp_min(4) / information).sqrt()


def log_bayes_factor(z_squared: Tensor) -> Tensor:
    """For including a feature under :func:`prior_deviation`."""
    ratio = z_squared.clamp_min(4)
    return (z_squared * ratio / (1 + ratio) - ratio.log1p()) / 2
