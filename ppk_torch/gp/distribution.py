"""A multivariate normal that stays exact and structured whatever GPyTorch's settings are."""

import math

from gpytorch.distributions import MultivariateNormal
from torch import Tensor


class ExactNormal(MultivariateNormal):
    """The stock class floors variances at 1e-10, which is wrong in small units, and its density
    goes dense once ``fast_computations`` is off, as it is after ``import botorch``.
    """

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.expand(self.batch_shape + self.event_shape).clamp_min(0)

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix.evaluate_kernel()
        if covariance.batch_shape:
            return super().log_prob(value)
        residual = value - self.loc
        size = residual.shape[-1]
        quadratic, log_determinant = covariance.inv_quad_logdet(
            residual.reshape(-1, size).mT, logdet=True, reduce_inv_quad=False
        )
        total = quadratic + log_determinant + size * math.log(2 * math.pi)
        return -total.reshape(residual.shape[:-1]) / 2
