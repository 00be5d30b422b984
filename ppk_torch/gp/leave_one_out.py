"""The leave-one-out likelihood, in time and memory that are linear in the rows."""

import math
from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import LeaveOneOutPseudoLikelihood
from torch import Tensor

from ppk_torch.solver.patchwork_operator import PatchworkLinearOperator


class PatchworkLeaveOneOut(LeaveOneOutPseudoLikelihood):
    """GPyTorch's ``LeaveOneOutPseudoLikelihood``, without the N × N identity that it makes.

    With a = K⁻¹(y − m) and d = diag K⁻¹, that is the mean of log N(aᵢ / dᵢ; 0, 1 / dᵢ).
    """

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any) -> Tensor:
        output = self.likelihood(function_dist, *params)
        covariance = output.lazy_covariance_matrix
        if not isinstance(covariance, PatchworkLinearOperator) or target.shape != output.mean.shape:
            return super().forward(function_dist, target, *params)
        inverse, n_rows = covariance.inverse_parts(), len(target)
        precision = inverse.diagonal(n_rows).to(target)
        solved = inverse.times((target - output.mean)[:, None])[:, 0]
        total = (precision.log() - solved.square() / precision).sum() / 2
        return self._add_other_terms(total, params) / n_rows - math.log(2 * math.pi) / 2
