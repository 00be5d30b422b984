"""Further observations, real or imagined, as a low-rank update of a posterior."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ppk_torch.gp.distribution import ExactNormal
from ppk_torch.runtime.guards import guarded
from ppk_torch.solver.cholesky import whiten
from ppk_torch.solver.deferred_operator import DeferredOperator
from ppk_torch.solver.updated_operator import UpdatedOperator


class Fantasies(NamedTuple):
    """m observations. The batch dimensions of the three need only broadcast."""

    x: Tensor  # (..., m, p)
    y: Tensor  # (..., m)
    noise: Tensor  # (..., m), variances

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.x.shape[:-2], self.y.shape[:-1], self.noise.shape[:-1])

    def after(self, earlier: "Fantasies | None") -> "Fantasies":
        if earlier is None:
            return self
        y, noise = (
            joined(one[..., None], other[..., None])[..., 0]
            for one, other in ((earlier.y, self.y), (earlier.noise, self.noise))
        )
        return Fantasies(joined(earlier.x, self.x), y, noise)

    @guarded()
    def update(self, posterior: Callable[[Tensor], ExactNormal], x: Tensor) -> ExactNormal:
        """What the ``posterior`` at ``x`` (..., n, p) becomes with these observations."""
        n_rows, both = x.shape[-2], joined(x, self.x)
        batch = torch.broadcast_shapes(both.shape[:-2], self.noise.shape[:-1])
        joint = posterior(both.expand(*batch, -1, -1))
        found = UpdatedOperator.of(joint.lazy_covariance_matrix, self.noise)
        surprise = whiten(found.factor, (self.y - joint.mean[..., n_rows:])[..., None])
        mean = joint.mean[..., :n_rows] + (found.link.mT @ surprise)[..., 0]
        covariance = DeferredOperator(
            x.expand(*mean.shape, -1),
            n_columns=n_rows,
            build=lambda: found.expand(*mean.shape, n_rows),
            diagonal=found.diagonal().expand_as(mean),
        )
        return ExactNormal(mean, covariance)


def joined(one: Tensor, other: Tensor) -> Tensor:
    """The rows of ``one`` (..., n, p), then of the ``other``, in the batch of both."""
    batch = torch.broadcast_shapes(one.shape[:-2], other.shape[:-2])
    return torch.cat([part.expand(*batch, -1, -1) for part in (one, other)], -2)
