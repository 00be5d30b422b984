"""What a Gaussian trend leaves unexplained, and how much a further feature would explain."""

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
    """

    def __init__(self, basis: Tensor, targets: Tensor) -> None:
        self.basis, self.targets = basis, targets
        self.values = self.solve(targets)

    @classmethod
    def of(cls, features: Tensor, targets: Tensor) -> "Residual":
        strengths, directions = torch.linalg.eigh(gram_matrix(features))
        kept = strengths > _FAINTEST
        return cls(features @ (directions[:, kept] * (1 + strengths[kept]).rsqrt()), targets)

    def solve(self, columns: Tensor) -> Tensor:
        return columns - self.basis @ (self.basis.mT @ columns)

    def measure(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The score and information of each of (n, c) features."""
        squares = columns.square()
        size = squares.sum(0)
        information = size - (self.basis.mT @ columns).square().sum(0) + 1e-9 * size + 1e-12
        return self.values @ columns, torch.where(supported(squares), information, torch.inf)

    def robust_z_squared(self, column: Tensor) -> Tensor:
        """z² by the sandwich variance, under which a few wild rows prove nothing."""
        parts = self.solve(column) * self.values
        return (self.values @ column).square() / (parts.square().sum() + 1e-12)

    def including(self, column: Tensor, deviation: float) -> "Residual":
        """With one more feature, whose coefficient has this prior standard deviation."""
        solved = self.solve(column)
        direction = solved * (deviation**-2 + column @ solved).rsqrt()
        return Residual(torch.cat([self.basis, direction[:, None]], 1), self.targets)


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
