"""BoTorch's posterior, with joint draws at many points that never form their covariance."""

from typing import Any

import torch
from botorch.posteriors.gpytorch import GPyTorchPosterior
from botorch.posteriors.posterior import Posterior
from botorch.sampling.base import MCSampler
from botorch.sampling.get_sampler import GetSampler
from linear_operator.settings import max_cholesky_size
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.distribution import ExactNormal
from ppk_torch.runtime.device import seeded


class _ManyPoints(ExactNormal):
    """A distribution for which BoTorch is to choose the `_SeededSampler`."""

    def rsample(self, sample_shape: Any = (), base_samples: Tensor | None = None) -> Tensor:
        shape = torch.Size(sample_shape)
        if base_samples is not None:
            return super().rsample(shape, base_samples)
        # The stock method holds the draws twice, and they can be the largest array of all.
        draws = self.lazy_covariance_matrix.zero_mean_mvn_samples(shape.numel())
        return draws.add_(self.loc).view(shape + self.loc.shape)


class _SeededSampler(MCSampler):
    """Repeats its draws by a seed. Base samples, one for each point, would need a dense root."""

    def forward(self, posterior: Posterior) -> Tensor:
        with seeded(self.seed, posterior.device):
            return posterior.rsample(self.sample_shape)

    def _update_base_samples(self, posterior: Posterior, base_sampler: MCSampler) -> None:
        raise InputError(
            f"The baseline has over {max_cholesky_size.value():,} points, too many to keep a dense "
            "root of. Leave prune_baseline=True, or pass cache_root=False, or fewer points."
        )


@GetSampler.register(_ManyPoints)
def _seeded_sampler(posterior: Any, sample_shape: torch.Size, *, seed: int | None = None) -> Any:
    return _SeededSampler(sample_shape, seed)


def posterior_of(distribution: ExactNormal) -> GPyTorchPosterior:
    many = distribution.event_shape[0] > max_cholesky_size.value()
    kind = _ManyPoints if many else ExactNormal
    return GPyTorchPosterior(kind(distribution.mean, distribution.lazy_covariance_matrix))


def with_noise(distribution: ExactNormal, noise: Tensor) -> ExactNormal:
    """The distribution of observations, whose ``noise`` (..., n) broadcasts with the mean."""
    mean, noise = torch.broadcast_tensors(distribution.mean, noise)
    return ExactNormal(mean, distribution.lazy_covariance_matrix.add_diagonal(noise))


def require_observations(X: Tensor, Y: Tensor) -> None:
    if X.ndim < 2 or Y.shape[-2:] != (X.shape[-2], 1):
        raise InputError(
            f"X has shape {tuple(X.shape)} and Y {tuple(Y.shape)}, but they need the shapes "
            "(..., m, columns) and (..., m, 1)."
        )
