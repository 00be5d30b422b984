"""A multivariate normal that stays exact and structured whatever GPyTorch's settings are."""

from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from ppk_torch.solver.density import log_density
from ppk_torch.solver.posterior import Posterior
from ppk_torch.solver.rows import Rows


class ExactNormal(MultivariateNormal):
    """A multivariate normal with exact variances, and a density that stays structured.

    The stock class floors variances at 1e-10, which is wrong in small units, and its density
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
        return log_density(quadratic, log_determinant, size).reshape(residual.shape[:-1])


def distribution_of(posterior: Posterior, rows: Rows, inputs: Tensor) -> ExactNormal:
    """The posterior distribution of ``rows``, laid out as their ``inputs`` (..., n, ·)."""
    mean, variance = posterior.moments(rows)
    shape = inputs.shape[:-1]
    if len(shape) == 1:
        return ExactNormal(mean, posterior.covariance(rows, variance, inputs))
    size = shape[-1]
    blocks = posterior.block_covariances(rows, size) if size > 1 and len(rows) else variance
    return ExactNormal(mean.view(shape), to_linear_operator(blocks.reshape(*shape, size)))
