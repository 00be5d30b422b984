"""The posterior of the trend's coefficients, under one Gaussian prior or a mixture of them."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ppk_torch.runtime.autograd import constant
from ppk_torch.solver.cholesky import add_to_diagonal, cholesky


@dataclass(frozen=True)
class Mixture:
    """J models that differ only in the prior of the trend: a ~ N(0, diag(scales²)).

    They share every regional factorisation, and given a they agree on everything else. So the
    mixture's exact mean and covariance follow from those of a alone. ``extra_root`` is a root of
    more covariance for a, which stands for models that are not among the J.
    """

    weights: Tensor  # (J,) posterior probabilities
    scales: Tensor  # (J, r)
    extra_root: Tensor | None = None  # (r, k)

    @classmethod
    def single(cls, gram: Tensor) -> "Mixture":
        return cls(gram.new_ones(1), gram.new_ones(1, len(gram) - 1))

    def to(self, device: torch.device) -> "Mixture":
        extra_root = None if self.extra_root is None else self.extra_root.to(device)
        return Mixture(self.weights.to(device), self.scales.to(device), extra_root)

    def extended(self, n_features: int) -> "Mixture":
        """The mixture with further features, which have scale 1 in every model."""
        root = None if self.extra_root is None else pad(self.extra_root, (0, 0, 0, n_features))
        return Mixture(self.weights, pad(self.scales, (0, n_features), value=1), root)

    def moments(self, gram: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (r,) of a and a lower triangular root of its covariance, given Tᵀ K⁻¹ T."""
        n_features, weights, scales = len(gram) - 1, self.weights.to(gram), self.scales.to(gram)
        if not n_features:
            return gram[0, :0], gram[:0, :0]
        # Most components differ only in the few features that some leave out. Those go last, so
        # that the large factorisation is made once for each family that agrees on the rest.
        optional = (scales == 0).any(0)
        order, n_sure = optional.long().argsort(stable=True), int((~optional).sum())
        columns = torch.cat([order, constant(order, [n_features])])
        gram, scales = gram[columns][:, columns], scales[:, order]
        families, family_of = scales[:, :n_sure].unique(dim=0, return_inverse=True)
        means, covariance = torch.empty_like(scales), gram.new_zeros(n_features, n_features)
        for number, family in enumerate(families):
            members = family_of == number
            means[members], share = _family_moments(
                gram, family, scales[members, n_sure:], weights[members]
            )
            covariance += share
        mean = weights @ means
        covariance += (means - mean).mT @ (weights[:, None] * (means - mean))
        if self.extra_root is not None:
            extra_root = self.extra_root.to(gram)[order]
            covariance += extra_root @ extra_root.mT
        back = order.argsort()
        return mean[back], _root(covariance[back][:, back])


def _family_moments(
    gram: Tensor, sure: Tensor, optional: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Each member's mean, and the weighted sum of their covariances."""
    size = len(sure)
    factor = _precision_factor(gram[:size, :size], sure)
    conditional = torch.cholesky_inverse(factor) * sure * sure[:, None]
    # Given the optional coefficients b, the others have the mean regression · [−b, 1].
    regression = sure[:, None] * torch.cholesky_solve(sure[:, None] * gram[:size, size:], factor)
    rest = gram[size:, size:] - gram[size:, :size] @ regression
    own_means, own_covariance = _sparse_moments(rest, optional, weights)
    identity = torch.eye(optional.shape[1], dtype=gram.dtype, device=gram.device)
    lift = torch.cat([-regression[:, :-1], identity])
    means = own_means @ lift.mT
    means[:, :size] += regression[:, -1]
    covariance = lift @ own_covariance @ lift.mT
    covariance[:size, :size] += weights.sum() * conditional
    return means, covariance


def _sparse_moments(gram: Tensor, scales: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The same for models that each use few of the features, and are solved on those alone."""
    n_models, n_features = scales.shape
    own, used = scales.topk(int((scales > 0).sum(1).max()))  # (J, k)
    factor = _precision_factor(gram[used[:, :, None], used[:, None]], own)
    covariances = torch.cholesky_inverse(factor) * own[:, :, None] * own[:, None]
    places = gram.new_zeros(n_models, used.shape[1], n_features).scatter_(2, used[..., None], 1)
    spread = covariances @ places  # (J, k, features)
    means = (gram[used, -1][:, None] @ spread)[:, 0]
    return means, places.flatten(0, 1).mT @ (weights[:, None, None] * spread).flatten(0, 1)


def _root(covariance: Tensor) -> Tensor:
    """A root of the covariance, which is zero for the coefficients that no component uses."""
    deviation = covariance.diagonal().sqrt()
    unit = torch.where(deviation > 0, deviation, 1)
    correlation = add_to_diagonal(covariance / unit / unit[:, None], deviation == 0)
    return deviation[:, None] * cholesky(correlation)


def _precision_factor(feature_gram: Tensor, scale: Tensor) -> Tensor:
    """The Cholesky factor of P = I + diag(scale) Φᵀ K⁻¹ Φ diag(scale), for scales (..., r)."""
    precision = feature_gram * scale[..., :, None] * scale[..., None, :]
    precision.diagonal(dim1=-2, dim2=-1).add_(1)
    return cholesky(precision)
