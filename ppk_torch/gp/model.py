"""The exact Gaussian process on a patchwork kernel."""

import copy
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from gpytorch import settings
from gpytorch.means import Mean, ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.columns import covariates_of, joined_inputs
from ppk_torch.gp.conditioning import Conditioned, follows_hyperparameters
from ppk_torch.gp.distribution import ExactNormal
from ppk_torch.gp.draws import load_draws, stacked
from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.patchwork_kernel import PatchworkKernel, take_state
from ppk_torch.gp.replicas import replicate, snapshot
from ppk_torch.runtime.autograd import lasting
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import ALONE
from ppk_torch.runtime.warning import warn_ignored
from ppk_torch.solver.mixture import Mixture


class PatchworkGP(ExactGP):
    """y = m(x) + f(x) + w (m_θ(x) + θ(x)) + noise, conditioned on δ = 0.

    Train it as any ``ExactGP``: ``ExactMarginalLogLikelihood`` gives log p(y | δ = 0) / N exactly,
    at every size. In evaluation mode, a call gives the posterior of the outcome without noise,
    and :meth:`effect` that of m_θ + θ. Both follow any change to the parameters or the data, and
    are differentiable in their inputs, which may have batch dimensions. Under
    ``detach_test_caches(False)`` they are differentiable in the parameters and the data too.

    Args:
        train_inputs: (N, p + 2) from ``partition.inputs``, or (N, p + 1) without a treatment.
        train_targets: (N,).
        likelihood: the regions' noise.
        kernel: the prior covariance, kept as ``covar_module``.
        mean: m, a GPyTorch mean on the p covariates. Zero by default.
        effect_mean: m_θ, likewise.
    """

    resources = Resources()  # for the posterior's factors

    def __init__(
        self,
        train_inputs: Tensor,
        train_targets: Tensor,
        likelihood: PatchworkLikelihood,
        kernel: PatchworkKernel,
        mean: Mean | None = None,
        effect_mean: Mean | None = None,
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
        if effect_mean is not None and not kernel.takes_treatment(train_inputs):
            raise InputError(
                "effect_mean is given, but train_inputs hold no treatment. Build them with "
                "partition.inputs(x, treatment), or leave effect_mean out."
            )
        super().__init__(train_inputs, train_targets, likelihood)
        self.covar_module = kernel
        self.mean_module = ZeroMean() if mean is None else mean
        self.effect_mean_module = effect_mean
        # Priors for the trend to average over, in place of the kernel's one.
        self._mixture: Mixture | None = None
        # With draws of the hyperparameters: their number, the parameters, and which one this is.
        self._n_draws, self._drawn, self._draw = 0, frozenset[str](), 0
        self._cached: dict[int, tuple[list[Tensor], Conditioned]] = {}
        self.to(train_inputs)
        kernel.set_up_for(train_inputs)

    def _prior_mean(self, inputs: Tensor, effect: bool = False) -> Tensor:
        x = covariates_of(inputs, self.covar_module.n_covariates)
        if self.effect_mean_module is None:
            return x.new_zeros(x.shape[:-1]) if effect else self.mean_module(x)
        if effect:
            return self.effect_mean_module(x)
        return self.mean_module(x) + self.covar_module.columns(inputs).w * self.effect_mean_module(
            x
        )

    def forward(self, inputs: Tensor) -> ExactNormal:
        return ExactNormal(self._prior_mean(inputs), self.covar_module(inputs))

    def __call__(self, inputs: Tensor, **kwargs: Any) -> ExactNormal:
        warn_ignored("A PatchworkGP", kwargs)
        if self._n_draws:
            return self._for_each_draw(PatchworkGP.__call__, inputs)
        if self.training:
            self._require_exact_mask()
        if self.training or settings.prior_mode.on():
            return super().__call__(inputs)
        return self._predict(inputs, effect=False)

    def effect(self, inputs: Tensor) -> ExactNormal:
        """The joint posterior of the effect at ``partition.inputs(x)``, (..., n, p + 1)."""
        if self._n_draws:
            return self._for_each_draw(PatchworkGP.effect, inputs)
        if settings.prior_mode.on():
            covariance = self.covar_module.of_effects(inputs, self.train_inputs[0])
            return ExactNormal(self._prior_mean(inputs, effect=True), covariance)
        return self._predict(inputs, effect=True)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, **kwargs: Any) -> "PatchworkGP":
        """A copy that has also seen ``targets`` (m,) at ``inputs``. It conditions afresh.

        A ``FixedNoiseGaussianLikelihood`` needs their ``noise``.
        """
        inputs = inputs[0] if isinstance(inputs, list | tuple) else inputs
        if inputs.ndim != 2 or targets.shape != inputs.shape[:1]:
            raise InputError(
                f"The inputs have shape {tuple(inputs.shape)} and the targets "
                f"{tuple(targets.shape)}, but a PatchworkGP holds one data set, not a batch. "
                "Pass a matrix and a vector, once for each fantasy."
            )
        kernel = self._member(0).covar_module
        described = kernel.describe(frozen=True, inputs=self.train_inputs[0], shards=ALONE)
        described.outcomes(inputs)
        described.require_placed(inputs)
        if not follows_hyperparameters([inputs, targets]):
            inputs, targets = inputs.detach(), targets.detach()
        inputs = joined_inputs(self.train_inputs[0], inputs, kernel.n_covariates)
        model = copy.deepcopy(self)
        model.likelihood = model.likelihood.get_fantasy_likelihood(**kwargs)
        everything = torch.cat([self.train_targets, targets])
        model.set_train_data(inputs, everything, strict=False)
        return model

    def pyro_load_from_samples(self, samples_dict: Mapping[str, Tensor]) -> None:
        """Take S draws of the hyperparameters. Answers then have a last batch dimension S."""
        if self._n_draws:
            raise InputError("This model holds draws already. Load the others into a new one.")
        self._n_draws, self._drawn = load_draws(self, samples_dict)

    def _member(self, draw: int) -> "PatchworkGP":
        drawn = {id(value) for name, value in self.named_parameters() if name in self._drawn}
        member = replicate(self, lambda value: value[draw] if id(value) in drawn else value)
        member._n_draws, member._draw = 0, draw
        return member

    def _for_each_draw(self, ask: Callable[..., ExactNormal], inputs: Tensor) -> ExactNormal:
        if self.training or inputs.shape[-3:-2] not in ((), (1,), (self._n_draws,)):
            raise InputError(
                f"This model holds {self._n_draws} draws of its hyperparameters, and only "
                f"predicts. Call eval(), and pass a matrix or inputs (..., {self._n_draws}, n, ·)."
            )
        inputs = inputs.expand(*inputs.shape[:-3], self._n_draws, -1, -1)
        members = [ask(self._member(draw), own) for draw, own in enumerate(inputs.unbind(-3))]
        return stacked(members, inputs)

    def _require_exact_mask(self) -> None:
        # GPyTorch masks the covariance with an operator of its own, which hides the exact solver.
        if settings.observation_nan_policy.value() != "mask":
            return
        n_observed, limit = int(self.train_targets.isfinite().sum()), settings.max_cholesky_size
        if n_observed > limit.value() and settings.fast_computations.log_prob.on():
            raise InputError(
                f"Under observation_nan_policy('mask'), GPyTorch would only estimate the "
                f"likelihood of {n_observed:,} rows. Drop the setting and the masked rows."
            )

    def _predict(self, inputs: Tensor, effect: bool) -> ExactNormal:
        if follows_hyperparameters([*self.parameters(), *self.train_inputs, self.train_targets]):
            means, conditioned = self, self._condition(frozen=False)
        else:
            means, conditioned = snapshot(self, ("covar_module", "likelihood")), self._conditioned()
        found = conditioned.at(inputs, effect)
        mean = found.mean + means._prior_mean(inputs, effect)
        return ExactNormal(mean, found.lazy_covariance_matrix)

    def _noise(self) -> Tensor:
        inputs, shape = self.train_inputs[0], self.train_targets.shape
        return self.likelihood._shaped_noise_covar(shape, inputs).diagonal()

    def _condition(self, frozen: bool) -> Conditioned:
        inputs, kernel = self.train_inputs[0].clone(), self.covar_module
        described = kernel.describe(frozen=frozen, inputs=inputs, shards=ALONE)
        if kernel.has_loaded_score:  # under which the training rows may lie elsewhere
            described.require_placed(inputs)
        residuals = self.train_targets - self._prior_mean(inputs)
        noise = self._noise().clone()
        return Conditioned(described, inputs, residuals, noise, self.resources, self._mixture)

    @lasting()
    def _conditioned(self) -> Conditioned:
        # Values are compared, since GPyTorch's setters write through .data and leave no trace.
        masks = torch.tensor(settings.observation_nan_policy.value() != "ignore")
        data = (self.train_inputs[0], self.train_targets, self._noise(), masks)
        now = list(itertools.chain(data, self.parameters(), self.buffers()))
        if self._draw not in self._cached or not _same(self._cached[self._draw][0], now):
            seen = [value.detach().clone() for value in now]
            self._cached[self._draw] = seen, self._condition(frozen=True)
        return self._cached[self._draw][1]

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._cached = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cached": {}, "prediction_strategy": None}

    # torch writes this beside a state. One of version 1 could not hold a mixture.
    _version = 2

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        for name, value in vars(self._mixture).items() if self._mixture else ():
            if value is not None:
                destination[f"{prefix}mixture.{name}"] = value.detach().clone()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        if parts := take_state(state_dict, f"{prefix}mixture."):
            self._mixture = Mixture(**parts)
        elif metadata.get("version") == self._version:
            self._mixture = None
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)


def _same(before: list[Tensor], now: list[Tensor]) -> bool:
    return len(before) == len(now) and all(
        (old.dtype, old.device, old.shape) == (new.dtype, new.device, new.shape)
        and (torch.equal(old, new) or torch.allclose(old, new, rtol=0, atol=0, equal_nan=True))
        for old, new in zip(before, now, strict=True)
    )
