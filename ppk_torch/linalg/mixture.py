"""The posterior of the trend's coefficients, under one Gaussian prior or a mixture of them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ppk_torch.linalg.cholesky import add_to_diagonal, cholesky, log_determinant, whiten


@dataclass(frozen=True)
class Mixture:
    """J models that differ only in the prior of the trend: a ~ N(0, diag(scales²)).

    They share every regional factorisation, and given a they agree on everything else. So the
    mixture's exact mean and covariance follow from those of a alone.
    """

    weights: Tensor  # (J,) posterior probabilities
    scales: Tensor  # (J, r)

    @classmethod
    def single(cls, gram: Tensor) -> "Mixture":
        return cls(gram.new_ones(1), gram.new_ones(1, len(gram) - 1))

    def moments(self, gram: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (r,) of a and a root (r, r) of its covariance, given Tᵀ K⁻¹ T (r + 1, r + 1)."""
        rank = len(gram) - 1
        weights, means = self.weights.to(gram), []
        covariance = gram.new_zeros(rank, rank)
        for weight, scale in zip(weights, self.scales.to(gram), strict=True):
            factor = precision_factor(gram[:rank, :rank], scale)
            solved = torch.cholesky_solve(scale[:, None] * gram[:rank, rank:], factor)
            means.append(scale * solved[:, 0])
            covariance += torch.cholesky_inverse(factor) * (weight * scale) * scale[:, None]
        mean = weights @ torch.stack(means)
        spread = torch.stack(means) - mean
        covariance += spread.mT @ (weights[:, None] * spread)
        # Coefficients that no component uses have no variance, and get none from the root.
        deviation = covariance.diagonal().sqrt()
        unit = torch.where(deviation > 0, deviation, 1)
        correlation = add_to_diagonal(covariance / unit / unit[:, None], (deviation == 0).to(gram))
        return mean, deviation[:, None] * cholesky(correlation)


def precision_factor(feature_gram: Tensor, scale: Tensor) -> Tensor:
    """The Cholesky factor of P = I + diag(scale) Φᵀ K⁻¹ Φ diag(scale)."""
    precision = feature_gram * scale * scale[:, None]
    precision.diagonal().add_(1)
    return cholesky(precision)


def absorb(gram: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Integrate out the first ``len(scale)`` coefficients.

    Returns the Gram matrix of the other columns under the enlarged covariance, and log |P|.
    """
    rank = len(scale)
    factor = precision_factor(gram[:rank, :rank], scale)
    explained = whiten(factor, scale[:, None] * gram[:rank, rank:])
    return gram[rank:, rank:] - explained.mT @ explained, log_determinant(factor)
