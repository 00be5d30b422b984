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
from ppk_torch.gp.replicas import holds
from ppk_torch.regions.partition import Partition
from ppk_torch.runtime.warning import warn_ignored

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
        return self.noise_covar.noise[..., 0]

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        raw = self.noise_covar.raw_noise
        variance = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        self.noise_covar.initialize(noise=variance.reshape(-1, 1).expand_as(raw))

    def noise_at(self, inputs: Tensor) -> Tensor:
        """Each row's noise variance, (..., n)."""
        rows = InputColumns.of(inputs, self.cuts, self.n_covariates)
        if self.noise.ndim == 1:
            noise = self.noise[rows.region]
        else:  # a row for each draw of the hyperparameters
            draws = torch.arange(len(self.noise), device=inputs.device)
            noise = self.noise[draws[:, None], rows.region]
        if self.noise_slope is not None:
            limit = NOISE_INPUT_LIMIT
            exponent = rows.covariates.clamp(-limit, limit) @ self.noise_slope[:-1]
            if rows.w is not None:
                exponent = exponent + (2 * (rows.w > 0).to(noise.dtype) - 1) * self.noise_slope[-1]
            noise = noise * exponent.exp()
        return noise if rows.multiplicity is None else noise / rows.multiplicity

    def inputs_of(self, distribution: MultivariateNormal, given: Any = None) -> Tensor | None:
        """The distribution's rows: the ``given`` ones, or those that its covariance still holds.

        A model's own inputs are not the kernel's if its ``forward`` builds those.
        """
        given = given[0] if isinstance(given, list | tuple) else given
        covariance = distribution.lazy_covariance_matrix
        held, kernel = getattr(covariance, "x1", None), getattr(covariance, "kernel", None)
        if given is None or held is None:
            return held if given is None else given
        if kernel is not None and not holds(kernel, "patchwork"):
            return given
        one, other = (rows[..., : self.n_covariates + 1] for rows in (given, held))
        return given if one.shape == other.shape and torch.equal(one, other) else held

    def get_fantasy_likelihood(self, **kwargs: Any) -> "PatchworkLikelihood":
        if kwargs.get("noise") is not None:
            raise InputError(
                "noise is given for the new rows, but a PatchworkLikelihood has only its regions' "
                "noise. Leave it out, or use a FixedNoiseGaussianLikelihood."
            )
        return super().get_fantasy_likelihood()

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *params: Any, noise: Tensor | None = None, **kwargs: Any
    ) -> Any:
        warn_ignored("A PatchworkLikelihood", kwargs)
        if noise is not None:
            return DiagLinearOperator(noise.expand(torch.broadcast_shapes(noise.shape, base_shape)))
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
        noisy = super().marginal(
            function_dist, self.inputs_of(function_dist, *params[:1]), **kwargs
        )
        return ExactNormal(noisy.mean, noisy.lazy_covariance_matrix)

    def expected_log_prob(
        self, target: Tensor, input: MultivariateNormal, *params: Any, **kwargs: Any
    ) -> Tensor:
        inputs = self.inputs_of(input, *params[:1])
        return super().expected_log_prob(target, input, inputs, **kwargs)
