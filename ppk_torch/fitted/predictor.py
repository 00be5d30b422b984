"""Effects and outcomes in the outcome's own units, from the posterior of f and the effects θ.

Through a link that is not linear, a value is that at the posterior means, and its uncertainty is
that of the tangent there. The tangent is one more row for the solver, with its slopes as loads.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from ppk_torch.families.link import Linearised, Link, merged
from ppk_torch.gp.description import Description
from ppk_torch.gp.distribution import ExactNormal, distribution_of
from ppk_torch.runtime.shards import ALONE, Shards
from ppk_torch.solver.posterior import Posterior
from ppk_torch.solver.rows import Rows


@dataclass(frozen=True)
class Predictor:
    """Methods take the model's inputs. A ``step`` (n or 1, L) in the loads leads from their
    treatment to another, and an effect is the change in the outcome over that step.
    """

    described: Description
    posterior: Posterior
    link: Link
    shards: Shards  # of the rows that are asked about

    def for_same_rows(self) -> "Predictor":
        return replace(self, posterior=self.posterior.for_same_rows(), shards=ALONE)

    def unstitched(self) -> "Predictor":
        return replace(self, posterior=self.posterior.unstitched())

    def means(self, inputs: Tensor) -> Tensor:
        """The posterior means (n, 1 + L) of f and each θ."""
        return self.posterior.means(self.described.processes(inputs))

    def outcome(
        self, means: Tensor, inputs: Tensor, step: Tensor | None = None, latent: bool = False
    ) -> Linearised:
        """The expected outcome where f and θ have these ``means``. Its slopes in θ are (n, L)."""
        loads = self.described.effect_loads(inputs, step).double()
        found = (self.link.latent if latent else self.link.outcome)(*merged(means.double(), loads))
        slopes = found.by_effect[:, None]
        return found._replace(by_effect=slopes if loads.shape[1] == 1 else slopes * loads)

    def _effect(self, means: Tensor, inputs: Tensor, step: Tensor) -> Linearised:
        return self.outcome(means, inputs, step).less(self.outcome(means, inputs))

    def _tangent(self, inputs: Tensor, found: Linearised) -> Rows:
        return self.described.sums(inputs, found.by_baseline.to(inputs), found.by_effect.to(inputs))

    def _moments(
        self, inputs: Tensor, of: Callable[[Tensor], Linearised], shared: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The mean and variance of a function ``of`` the means. Many effects take two passes."""
        if self.described.n_effects > 1:  # cheaper than their joint moments
            found = of(self.means(inputs))
            variance = self.posterior.moments(self._tangent(inputs, found), shared)[1].double()
        else:
            processes = self.described.processes(inputs)
            means, covariance = self.posterior.joint_moments(processes, shared)
            found = of(means)
            slopes = _slopes(found)
            variance = torch.einsum("ni,nij,nj->n", slopes, covariance.double(), slopes)
        variance = variance + found.by_scale.square().sum(1)
        return found.value, variance.clamp_min(torch.finfo(variance.dtype).tiny)

    def effects(self, inputs: Tensor, step: Tensor, shared: bool = False) -> tuple[Tensor, Tensor]:
        """The effects' means and variances. With ``shared``, every process must make the call."""
        if not self.link.family.is_linear:
            return self._moments(inputs, lambda means: self._effect(means, inputs, step), shared)
        mean, variance = self.posterior.moments(self.described.sums(inputs, None, step), shared)
        return mean.double() * self.link.unit, variance.double() * self.link.unit**2

    def effect_means(self, inputs: Tensor, step: Tensor) -> Tensor:
        if not self.link.family.is_linear:
            return self._effect(self.means(inputs), inputs, step).value
        rows = self.described.sums(inputs, None, step)
        return self.posterior.means([rows])[:, 0].double() * self.link.unit

    def effect_distribution(self, inputs: Tensor, step: Tensor) -> ExactNormal:
        """The joint posterior of the effects. ``inputs`` may have batch dimensions."""
        flat = inputs.flatten(0, -2)
        if self.link.family.is_linear:
            found = distribution_of(self.posterior, self.described.sums(flat, None, step), inputs)
            unit = self.link.unit
            return ExactNormal(found.mean * unit, found.lazy_covariance_matrix.mul(unit**2))
        tangent = self._effect(self.means(flat), flat, step)
        rows = self._tangent(flat, tangent)
        covariance = distribution_of(self.posterior, rows, inputs).lazy_covariance_matrix
        if self.link.additive_error or self.link.tilt_error:
            root = tangent.by_scale.to(inputs).view(*inputs.shape[:-1], 2)
            covariance = covariance + RootLinearOperator(root)
        return ExactNormal(tangent.value.to(inputs).view(inputs.shape[:-1]), covariance)

    def joint_effects(self, inputs: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Row by row, the means (n, S) and covariances (n, S, S) over ``steps`` (S, L)."""
        means, covariance = self.posterior.joint_moments(self.described.processes(inputs))
        found = [self._effect(means, inputs, step) for step in steps.split(1)]
        slopes = torch.stack([_slopes(each) for each in found], 1)
        root = torch.stack([each.by_scale for each in found], 1)
        covariance = slopes @ covariance.double() @ slopes.mT + root @ root.mT
        return torch.stack([each.value for each in found], 1), covariance

    def weighted_sums(
        self, inputs: Tensor, steps: Tensor, weights: Tensor, effect: bool
    ) -> tuple[Tensor, Tensor]:
        """The joint posterior of S × q sums of effects, or of outcomes, with ``weights`` (n, q)
        at each of the ``steps`` (S, n or 1, L).
        """
        if effect and self.link.family.is_linear and len(steps) == 1:
            rows = [self.described.sums(inputs, None, steps[0])]
            mean, covariance = self.posterior.weighted_sums(rows, weights[:, None])
            return mean * self.link.unit, covariance * self.link.unit**2
        means, of = self.means(inputs), self._effect if effect else self.outcome
        found, exact = [of(means, inputs, step) for step in steps], weights.double()
        if len(found) == 1:
            rows, loads = [self._tangent(inputs, found[0])], weights[:, None]
        else:
            rows = self.described.processes(inputs)
            loads = torch.cat(
                [_slopes(each).to(weights)[..., None] * weights[:, None] for each in found], 2
            )
        total = self.shards.sum
        root = total(torch.cat([exact.mT @ each.by_scale for each in found]))
        covariance = self.posterior.weighted_sums(rows, loads)[1] + root @ root.mT
        return total(torch.cat([each.value @ exact for each in found])), covariance

    def latents(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances of the outcomes on the link's standardised scale."""
        return self._moments(inputs, lambda means: self.outcome(means, inputs, latent=True))

    def stretch(self, inputs: Tensor) -> Tensor:
        """The link's stretch (n,), as the model's inputs hold it."""
        loads = self.described.effect_loads(inputs).double()
        return self.link.secant(*merged(self.means(inputs).double(), loads)).to(inputs)


def _slopes(found: Linearised) -> Tensor:
    return torch.column_stack([found.by_baseline, found.by_effect])
