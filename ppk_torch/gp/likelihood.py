"""Gaussian noise with a variance for each region."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.priors import Prior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from ppk_torch.errors import InputError
from ppk_torch.gp.columns import InputColumns
from ppk_torch.gp.distribution import ExactNormal
from ppk_torch.regions.partition import Partition

# A far-out covariate would otherwise give its row a weight without bound.
NOISE_INPUT_LIMIT = 2.5


class PatchworkLikelihood(_GaussianLikelihoodBase):
    """Adds each region's noise to a :class:`PatchworkKernel`, which gives Cov(y | δ = 0).

    A row of region k has variance σ²_k. If ``heteroscedastic``, that is multiplied by
    exp(bᵀ[x, ±1]), with x clipped to ±2.5 and the sign that of w. A further input column after w
    holds counts, for rows that are means of that many observations.

    Args:
        partition: the regions.
        heteroscedastic: whether to learn the slopes b, which all regions share.
        noise_prior, noise_constraint: as for GPyTorch's ``GaussianLikelihood``.
    """

    def __init__(
        self,
        partition: Partition,
        *,
        heteroscedastic: bool = False,
        noise_prior: Prior | None = None,
        noise_constraint: Interval | None = None,
    ) -> None:
        regions = torch.Size([partition.n_regions])
        noise = HomoskedasticNoise(noise_prior, noise_constraint, batch_shape=regions)
        super().__init__(noise)
        self.noise_covar.regional = True
        self.n_covariates = partition.pseudo_inputs.shape[-1]
        self.register_buffer("cuts", partition.cuts.detach().clone())
        slope = nn.Parameter(partition.cuts.new_zeros(self.n_covariates + 1))
        self.register_parameter("noise_slope", slope if heteroscedastic else None)
        self.to(partition.cuts)

    @property
    def noise(self) -> Tensor:
        """Each region's noise variance σ², (K,)."""
        return self.noise_covar.noise[:, 0]

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        raw = self.noise_covar.raw_noise
        variance = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        self.noise_covar.initialize(noise=variance.reshape(-1, 1).expand_as(raw))

    def noise_at(self, inputs: Tensor) -> Tensor:
        """Each row's noise variance, (..., n)."""
        rows = InputColumns.of(inputs, self.cuts, self.n_covariates)
        noise = self.noise[rows.region]
        if self.noise_slope is not None:
            limit = NOISE_INPUT_LIMIT
            exponent = rows.covariates.clamp(-limit, limit) @ self.noise_slope[:-1]
            if rows.w is not None:
                exponent = exponent + (2 * (rows.w > 0).to(noise.dtype) - 1) * self.noise_slope[-1]
            noise = noise * exponent.exp()
        return noise if rows.multiplicity is None else noise / rows.multiplicity

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> Any:
        inputs = params[0] if params else None
        if isinstance(inputs, list | tuple):
            inputs = inputs[0]
        if inputs is not None:
            return DiagLinearOperator(self.noise_at(inputs).expand(base_shape))
        if len(self.cuts) or self.noise_slope is not None:
            raise InputError(
                "The noise differs between rows, and this call does not say which rows these are. "
                "Pass their inputs too: likelihood(distribution, inputs) or mll(output, y, inputs)."
            )
        return DiagLinearOperator(self.noise.expand(base_shape))

    def marginal(
        self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any
    ) -> ExactNormal:
        noisy = super().marginal(function_dist, *_inputs_of(function_dist, params), **kwargs)
        return ExactNormal(noisy.mean, noisy.lazy_covariance_matrix)

    def expected_log_prob(
        self, target: Tensor, input: MultivariateNormal, *params: Any, **kwargs: Any
    ) -> Tensor:
        return super().expected_log_prob(target, input, *_inputs_of(input, params), **kwargs)


def _inputs_of(distribution: MultivariateNormal, params: tuple[Any, ...]) -> tuple[Any, ...]:
    """The caller's inputs, or else those that a lazy covariance still holds."""
    return params or (getattr(distribution.lazy_covariance_matrix, "x1", None),)
