"""A multivariate normal that stays exact and structured whatever GPyTorch's settings are."""

from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.solver.density import log_density
from ppk_torch.solver.exact_operator import exact
from ppk_torch.solver.posterior import Posterior
from ppk_torch.solver.rows import Rows


class ExactNormal(MultivariateNormal):
    """A multivariate normal with exact variances and draws, and a density that stays structured.

    The stock class floors variances at 1e-10, which is wrong in small units, and its density
    goes dense once ``fast_computations`` is off, as it is after ``import botorch``.
    """

    def __init__(
        self, mean: Tensor, covariance_matrix: Tensor | LinearOperator, validate_args: bool = False
    ) -> None:
        if not isinstance(covariance_matrix, DiagLinearOperator | LazyEvaluatedKernelTensor):
            covariance_matrix = exact(covariance_matrix)
        super().__init__(mean, covariance_matrix, validate_args)

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.expand(self.batch_shape + self.event_shape).clamp_min(0)

    def log_prob(self, value: Tensor) -> Tensor:
        covariance, [size] = self.lazy_covariance_matrix.evaluate_kernel(), self.event_shape
        if value.shape[-1:] not in ((), (1,), (size,)):
            raise InputError(
                f"The value has shape {tuple(value.shape)}, but the distribution is of {size} "
                f"rows. Give it a last dimension of {size}."
            )
        residual = value - self.loc.expand(*self.batch_shape, size)
        # Values that share a covariance are its columns, and so share its factorisation.
        shared = residual.shape[residual.ndim - 1 - len(covariance.batch_shape) :]
        columns = residual.reshape(-1, *shared).movedim(0, -1)
        quadratic, log_determinant = covariance.inv_quad_logdet(
            columns, logdet=True, reduce_inv_quad=False
        )
        found = log_density(quadratic.movedim(-1, 0), log_determinant, size)
        return found.reshape(residual.shape[: -len(shared)] + found.shape[1:])

    def __radd__(self, other: Any) -> "ExactNormal":
        # Python asks a subclass first, so a stock distribution plus this one is exact too.
        return self if isinstance(other, int) and not other else self + other

    def scaled(self, unit: Tensor | float, centre: Tensor | float = 0.0) -> "ExactNormal":
        """The distribution of ``centre`` + ``unit`` × this one, for one number each."""
        return ExactNormal(centre + unit * self.mean, self.lazy_covariance_matrix.mul(unit**2))


def distribution_of(posterior: Posterior, rows: Rows, inputs: Tensor) -> ExactNormal:
    """The posterior distribution of ``rows``, laid out as their ``inputs`` (..., n, ·)."""
    mean, variance = posterior.moments(rows)
    return ExactNormal(mean.view(inputs.shape[:-1]), posterior.covariance(rows, variance, inputs))
