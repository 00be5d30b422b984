"""The exact Gaussian process on a patchwork kernel."""

import copy
import itertools
from typing import Any

import gpytorch
import torch
from gpytorch.means import Mean, ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.columns import covariates_of, padded
from ppk_torch.gp.description import Description
from ppk_torch.gp.distribution import ExactNormal, distribution_of
from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import ALONE
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.posterior import Posterior


class PatchworkGP(ExactGP):
    """y = m(x) + f(x) + w θ(x) + noise, conditioned on δ = 0.

    Train it as any ``ExactGP``: ``ExactMarginalLogLikelihood`` gives log p(y | δ = 0) / N exactly,
    at every size. In evaluation mode, a call gives the posterior of the outcome without noise,
    and :meth:`effect` that of θ. Both follow any change to the parameters or the data, and are
    differentiable in their inputs, which may have batch dimensions.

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
        if train_inputs.ndim != 2:
            raise InputError(
                f"train_inputs has shape {tuple(train_inputs.shape)}, but must be a matrix: the "
                "regions already take the kernel's batch. Make a model for each data set."
            )
        if train_targets.shape != train_inputs.shape[:1]:
            raise InputError(
                f"train_targets has shape {tuple(train_targets.shape)}, but needs one number for "
                f"each of the {len(train_inputs)} rows of train_inputs."
            )
        super().__init__(train_inputs, train_targets, likelihood)
        self.covar_module = kernel
        self.mean_module = ZeroMean() if mean is None else mean
        self._cached: tuple[list[Tensor], Description, Posterior] | None = None
        # Priors for the trend to average over, in place of the kernel's one.
        self._mixture: Mixture | None = None
        self.to(train_inputs)

    def _prior_mean(self, inputs: Tensor) -> Tensor:
        return self.mean_module(covariates_of(inputs, self.covar_module.n_covariates))

    def forward(self, inputs: Tensor) -> ExactNormal:
        return ExactNormal(self._prior_mean(inputs), self.covar_module(inputs))

    def __call__(self, inputs: Tensor, **kwargs: Any) -> ExactNormal:
        if self.training or gpytorch.settings.prior_mode.on():
            return super().__call__(inputs, **kwargs)
        return self._predict(inputs, effect=False)

    def effect(self, inputs: Tensor) -> ExactNormal:
        """The joint posterior of θ at ``partition.inputs(x)``, (..., n, p + 1)."""
        return self._predict(inputs, effect=True)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor) -> "PatchworkGP":
        """A copy that has also seen ``targets`` (m,) at ``inputs``. It conditions afresh."""
        inputs = inputs[0] if isinstance(inputs, list | tuple) else inputs
        if inputs.ndim != 2 or targets.shape != inputs.shape[:1]:
            raise InputError(
                f"The inputs have shape {tuple(inputs.shape)} and the targets "
                f"{tuple(targets.shape)}, but a PatchworkGP holds one data set, not a batch. "
                "Pass a matrix and a vector, once for each fantasy."
            )
        self.covar_module.describe(shards=ALONE).outcomes(inputs)
        parts = self.train_inputs[0], inputs.detach()
        width = max(part.shape[1] for part in parts)
        alike = [padded(part, self.covar_module.n_covariates, width) for part in parts]
        model = copy.deepcopy(self)
        everything = torch.cat([self.train_targets, targets.detach()])
        model.set_train_data(torch.cat(alike), everything, strict=False)
        return model

    def _predict(self, inputs: Tensor, effect: bool) -> ExactNormal:
        described, posterior = self._conditioned()
        flat = inputs.flatten(0, -2) if inputs.ndim > 2 else inputs
        rows = described.effects(flat) if effect else described.outcomes(flat)
        found = distribution_of(posterior, rows, inputs)
        if effect:
            return found
        return ExactNormal(found.mean + self._prior_mean(inputs), found.lazy_covariance_matrix)

    def _conditioned(self) -> tuple[Description, Posterior]:
        # Values are compared, since GPyTorch's setters write through .data and leave no trace.
        data = (self.train_inputs[0], self.train_targets)
        now = list(itertools.chain(data, self.parameters(), self.buffers()))
        if self._cached is None or not _same(self._cached[0], now):
            seen = [value.detach().clone() for value in now]
            inputs, targets = seen[:2]
            with torch.no_grad():
                noise = self.likelihood._shaped_noise_covar(targets.shape, inputs).diagonal()
                described = self.covar_module.describe(frozen=True, shards=ALONE)
                rows = described.observations(inputs, targets - self._prior_mean(inputs), noise)
            mixture = self._mixture
            mix = Mixture.single if mixture is None else lambda _: mixture
            self._cached = seen, described, Posterior(described.prior, rows, Resources(), mix)
        return self._cached[1:]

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
