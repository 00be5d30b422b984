"""What one more row would say about the effect where it stands."""

import numpy as np
from torch import Tensor

from ppk_torch.fitted.contrast import Contrast
from ppk_torch.fitted.queries import inputs_at, predictor
from ppk_torch.gp.replicas import snapshot


def enrolment_variance(
    contrast: Contrast, x: np.ndarray, source: Tensor | None, allocation: float
) -> Tensor:
    """(n,), the variance of one row's doubly robust estimate of its own effect.

    That is v₀ / (1 − a) + v₁ / a, where v₀ and v₁ are the outcome's variances under the two
    treatments, and the ``allocation`` a is the row's chance of the second.
    """
    fit, variances = contrast.fit, []
    for treatment in contrast.pair:
        inputs = inputs_at(fit, x, treatment, source)
        if fit.link.family.is_linear:
            variances.append(snapshot(fit.model.likelihood).noise_at(inputs) * fit.link.unit**2)
        else:
            own = predictor(fit)
            variances.append(fit.link.variance(own.outcome(own.means(inputs), inputs).value))
    return variances[0] / (1 - allocation) + variances[1] / allocation
