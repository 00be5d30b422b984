"""A patchwork kernel conditioned on rows, as `PatchworkGP` and a stock ``ExactGP`` both need it."""

from collections.abc import Iterable

import torch
from gpytorch import settings
from torch import Tensor

from ppk_torch.gp.description import Description
from ppk_torch.gp.distribution import ExactNormal, distribution_of
from ppk_torch.runtime.autograd import is_transformed
from ppk_torch.runtime.guards import guarded
from ppk_torch.runtime.resources import Resources
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.posterior import Posterior


def follows_hyperparameters(tensors: Iterable[Tensor]) -> bool:
    """Whether a posterior is to have gradients in these parameters and training rows."""
    asked = settings.detach_test_caches.off() and any(each.requires_grad for each in tensors)
    return is_transformed() or (asked and torch.is_grad_enabled())


class Conditioned:
    """The posterior of a zero-mean prior, given ``residuals`` (n,) with ``noise`` at ``inputs``.

    It keeps the gradients that are enabled while it is made.
    """

    @guarded()
    def __init__(
        self,
        described: Description,
        inputs: Tensor,
        residuals: Tensor,
        noise: Tensor,
        resources: Resources,
        mixture: Mixture | None = None,
    ) -> None:
        if settings.observation_nan_policy.value() != "ignore":
            observed = ~residuals.isnan()
            inputs, residuals, noise = (part[observed] for part in (inputs, residuals, noise))
        data = described.observations(inputs, residuals, noise)
        mix = Mixture.single if mixture is None else lambda _: mixture
        self._described = described
        self._posterior = Posterior(described.prior, data, resources, mix, torch.is_grad_enabled())

    def at(self, inputs: Tensor, effect: bool = False) -> ExactNormal:
        """The outcomes, or the effects, at ``inputs`` (..., n, ·)."""
        read = self._described.effects if effect else self._described.outcomes
        rows = read(inputs.flatten(0, -2) if inputs.ndim > 2 else inputs)
        self._described.require_placed(inputs)
        return distribution_of(self._posterior, rows, inputs)
