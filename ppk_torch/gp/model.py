"""The exact Gaussian process on a patchwork kernel."""

import itertools
from typing import Any

import gpytorch
import torch
from gpytorch.means import Mean, ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.distribution import ExactNormal
from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.gp.posterior import Posterior


class PatchworkGP(ExactGP):
    """y = m(x) + f(x) + w θ(x) + noise, conditioned on δ = 0.

    Train it as any ``ExactGP``: ``ExactMarginalLogLikelihood`` gives log p(y | δ = 0) / N exactly,
    at every size. In evaluation mode, a call gives the posterior of the outcome without noise,
    and :meth:`effect` that of θ. Both follow any change to the parameters or the data, and are
    differentiable in their inputs.

    Args:
        train_inputs: (N, p + 2) from ``partition.inputs``, or (N, p + 1) without a treatment.
        train_targets: (N,).
        likelihood: the regions' noise.
        kernel: the prior covariance, kept as ``covar_module``.
        mean: m, a GPyTorch mean on the p covariates. Zero by default.
    """

    def __init__(
        self,
        train_inputs: Tensor,
        train_targets: Tensor,
        likelihood: PatchworkLikelihood,
        kernel: PatchworkKernel,
        mean: Mean | None = None,
    ) -> None:
        if not isinstance(kernel, PatchworkKernel) or kernel.active_dims is not None:
            raise InputError(
                f"kernel is a {type(kernel).__name__}, but must be a PatchworkKernel on all the "
                "input columns. Put scales, sums and active_dims inside it, or use a stock ExactGP."
            )
        if train_targets.shape != train_inputs.shape[:1]:
            raise InputError(
                f"train_targets has shape {tuple(train_targets.shape)}, but needs one number for "
                f"each of the {len(train_inputs)} rows of train_inputs."
            )
        super().__init__(train_inputs, train_targets, likelihood)
        self.covar_module = kernel
        self.mean_module = ZeroMean() if mean is None else mean
        self._cached: tuple[list[Tensor], Posterior] | None = None
        self.to(train_inputs)

    def _prior_mean(self, inputs: Tensor) -> Tensor:
        return self.mean_module(inputs[..., : self.covar_module.pseudo_inputs.shape[-1]])

    def forward(self, inputs: Tensor) -> ExactNormal:
        return ExactNormal(self._prior_mean(inputs), self.covar_module(inputs))

    def __call__(self, inputs: Tensor, **kwargs: Any) -> ExactNormal:
        if self.training or gpytorch.settings.prior_mode.on() or inputs.ndim > 2:
            return super().__call__(inputs, **kwargs)
        return self._predict(inputs, effect=False)

    def effect(self, inputs: Tensor) -> ExactNormal:
        """The joint posterior of θ at ``partition.inputs(x)``, (n, p + 1)."""
        return self._predict(inputs, effect=True)

    def _predict(self, inputs: Tensor, effect: bool) -> ExactNormal:
        posterior = self._posterior()
        if effect and not posterior.prior.has_treatment:
            raise InputError(
                "This model has no effect, as its base kernel is not a TreatmentEffectKernel. "
                "Call the model itself for the posterior of the function."
            )
        posterior.prior.check(inputs, effect)
        mean, variance = posterior.moments(inputs, effect)
        if not effect:
            mean = mean + self._prior_mean(inputs)
        return ExactNormal(mean, posterior.covariance(inputs, effect, variance))

    def _posterior(self) -> Posterior:
        # Values are compared, since GPyTorch's setters write through .data and leave no trace.
        data = (self.train_inputs[0], self.train_targets)
        now = list(itertools.chain(data, self.parameters(), self.buffers()))
        if self._cached is None or not _same(self._cached[0], now):
            seen = [value.detach().clone() for value in now]
            inputs, targets = seen[:2]
            noise = self.likelihood._shaped_noise_covar(targets.shape, inputs).diagonal()
            prior = self.covar_module.prior(frozen=True)
            self._cached = seen, Posterior(prior, inputs, noise, targets - self._prior_mean(inputs))
        return self._cached[1]

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._cached = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cached": None, "prediction_strategy": None}


def _same(before: list[Tensor], now: list[Tensor]) -> bool:
    return len(before) == len(now) and all(
        (old.dtype, old.device) == (new.dtype, new.device) and torch.equal(old, new)
        for old, new in zip(before, now, strict=True)
    )
