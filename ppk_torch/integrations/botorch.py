"""The effect as a BoTorch model. It needs the extra `botorch`."""

from typing import Any

import torch
from linear_operator import to_linear_operator
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.gp.distribution import ExactNormal

try:
    from botorch.models.model import Model
    from botorch.posteriors.gpytorch import GPyTorchPosterior
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'EffectModel needs BoTorch. In a clone, add it with pip install ".[botorch]".',
        name=error.name,
    ) from error

__all__ = ["EffectModel"]


class EffectModel(Model):
    """A fitted estimator's effect, as a function of its columns in their own units.

    An acquisition function of the mean finds who benefits most, and one of the standard deviation
    finds whom the study knows least about. Fix columns of labels with ``fixed_features``.
    """

    def __init__(self, model: PropensityPatchworkKriging) -> None:
        super().__init__()
        check_is_fitted(model)
        self.estimator = model

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The effects' posterior at ``X`` (..., q, columns), in its dtype and on its device."""
        if observation_noise is not False or output_indices not in (None, [0]):
            raise InputError(
                "An EffectModel has one output, the effect, which is never observed and so has no "
                "noise. Leave output_indices and observation_noise out."
            )
        effect = self.estimator.effect_distribution(X)
        covariance = to_linear_operator(effect.covariance_matrix.to(X))
        posterior = GPyTorchPosterior(ExactNormal(effect.mean.to(X), covariance))
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)
