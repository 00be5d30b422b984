"""A fitted estimator's effect as a BoTorch model."""

import copy
from typing import Any

import torch
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors.gpytorch import GPyTorchPosterior
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.fitted.contrast import only
from ppk_torch.fitted.enrolment import enrolment_variance
from ppk_torch.fitted.parts import flatten_batch
from ppk_torch.gp.distribution import ExactNormal
from ppk_torch.gp.fantasies import Fantasies
from ppk_torch.integrations.botorch.posterior import posterior_of, require_observations, with_noise
from ppk_torch.runtime.warning import warn_ignored
from ppk_torch.solver.deferred_operator import DeferredOperator


class EffectModel(Model, FantasizeMixin):
    """A fitted estimator's effect, as a function of its columns in their own units.

    An acquisition function of the mean finds who benefits most, and one that looks ahead finds
    whom to enrol. Fix columns of labels with ``fixed_features``.

    An observation is one row's noisy estimate of its effect, with the variance
    v₀ / (1 − a) + v₁ / a. v₀ and v₁ are the outcome's variances under the two treatments.

    Args:
        model: the fitted estimator, or a ``contrast`` of it.
        allocation: a, the chance with which an enrolled row would be treated.
    """

    likelihood = None  # which `fantasize` looks at

    def __init__(self, model: PropensityPatchworkKriging, allocation: float = 0.5) -> None:
        super().__init__()
        check_is_fitted(model)
        if not 0 < allocation < 1:
            raise InputError(f"allocation is {allocation!r}. Use a chance between 0 and 1.")
        self.estimator, self.allocation = model, allocation
        self._fantasies: Fantasies | None = None

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return self._fantasies.batch_shape if self._fantasies else torch.Size()

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The effects' posterior at ``X`` (..., q, columns), in its dtype and on its device."""
        if output_indices not in (None, [0]):
            raise InputError("An EffectModel has one output, the effect. Leave output_indices out.")
        found = self._fantasies.update(self._effects, X) if self._fantasies else self._effects(X)
        if observation_noise is not False:
            found = with_noise(found, self._noise(X, observation_noise))
        posterior = posterior_of(found)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> "EffectModel":
        """A model that has also seen the noisy effects ``Y`` (..., m, 1) at ``X``.

        ``noise`` (..., m, 1) holds their variances, by default those of enrolling one row each.
        """
        warn_ignored("condition_on_observations", kwargs)
        require_observations(X, Y)
        model = copy.copy(self)
        model._fantasies = Fantasies(X, Y[..., 0], self._noise(X, noise)).after(self._fantasies)
        return model

    def _effects(self, X: Tensor) -> ExactNormal:
        found = self.estimator.effect_distribution(X)
        covariance = DeferredOperator(
            X,
            n_columns=X.shape[-2],
            build=lambda: found.lazy_covariance_matrix.to(X.device, X.dtype),
            diagonal=found.variance.to(X),
        )
        return ExactNormal(found.mean.to(X), covariance)

    def _noise(self, X: Tensor, given: Tensor | bool | None) -> Tensor:
        if isinstance(given, Tensor):
            return given[..., 0].expand(*given.shape[:-2], X.shape[-2])
        contrast, (table, source) = only(self.estimator.contrasts_), flatten_batch(X)
        x = contrast.sample.encoder.transform(table, contrast.sample.modifiers).x
        return enrolment_variance(contrast, x, source, self.allocation).to(X).view(X.shape[:-1])
