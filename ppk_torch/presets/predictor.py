"""Effects and outcomes in the outcome's own units, from the posterior of f and θ.

Through a link that is not linear, a value is that at the posterior means, and its uncertainty is
that of the tangent there. The tangent is one more row for the solver, with its slopes as loads.
"""

from dataclasses import dataclass, replace

import torch
from linear_operator.operators import PsdSumLinearOperator, RootLinearOperator
from torch import Tensor

from ppk_torch.families.link import Linearised, Link
from ppk_torch.gp.columns import InputColumns
from ppk_torch.gp.description import Description
from ppk_torch.gp.distribution import ExactNormal, distribution_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.solver.posterior import Posterior
from ppk_torch.solver.rows import Rows


@dataclass(frozen=True)
class Predictor:
    """Methods take the model's inputs (n, d + 2). For an effect, w is that without treatment."""

    model: PatchworkGP
    described: Description
    posterior: Posterior
    link: Link

    def unstitched(self) -> "Predictor":
        return replace(self, posterior=self.posterior.unstitched())

    def _processes(self, inputs: Tensor) -> tuple[Rows, Rows]:
        effects = self.described.effects(inputs)
        return effects.under(effects.loads[1], None), effects

    def _load(self, inputs: Tensor, treated: float = 0.0) -> Tensor:
        kernel = self.model.covar_module
        w = InputColumns.of(inputs, kernel.cuts, kernel.pseudo_inputs.shape[-1]).w
        assert w is not None
        return self.described.weights[0](w + treated).double()

    def _outcome(self, means: Tensor, inputs: Tensor, treated: float = 0.0) -> Linearised:
        return self.link.outcome(means.double(), self._load(inputs, treated))

    def _effect(self, means: Tensor, inputs: Tensor) -> Linearised:
        return self._outcome(means, inputs, 1.0).less(self._outcome(means, inputs))

    def _tangent(self, inputs: Tensor, effect: bool) -> tuple[Linearised, Rows]:
        processes = self._processes(inputs)
        found = (self._effect if effect else self._outcome)(self.posterior.means(processes), inputs)
        return found, processes[0].under(found.by_baseline.to(inputs), found.by_effect.to(inputs))

    def effects(self, inputs: Tensor, shared: bool = False) -> tuple[Tensor, Tensor]:
        """Means and variances. With ``shared``, every process must make the call."""
        if self.link.kind.linear:
            mean, variance = self.posterior.moments(self.described.effects(inputs), shared)
            return mean.double() * self.link.unit, variance.double() * self.link.unit**2
        means, covariance = self.posterior.joint_moments(self._processes(inputs), shared)
        return _moments(self._effect(means, inputs), covariance)

    def effect_means(self, inputs: Tensor) -> Tensor:
        if self.link.kind.linear:
            return (
                self.posterior.means([self.described.effects(inputs)])[:, 0].double()
                * self.link.unit
            )
        return self._effect(self.posterior.means(self._processes(inputs)), inputs).value

    def effect_distribution(self, inputs: Tensor) -> ExactNormal:
        """``inputs`` may have batch dimensions."""
        flat = inputs.flatten(0, -2)
        if self.link.kind.linear:
            found = distribution_of(self.posterior, self.described.effects(flat), inputs)
            unit = self.link.unit
            return ExactNormal(found.mean * unit, found.lazy_covariance_matrix.mul(unit**2))
        tangent, rows = self._tangent(flat, effect=True)
        covariance = distribution_of(self.posterior, rows, inputs).lazy_covariance_matrix
        if self.link.additive_error or self.link.tilt_error:
            root = tangent.by_scale.to(inputs).view(*inputs.shape[:-1], 2)
            covariance = PsdSumLinearOperator(covariance, RootLinearOperator(root))
        return ExactNormal(tangent.value.to(inputs).view(inputs.shape[:-1]), covariance)

    def weighted_sums(self, inputs: Tensor, weights: Tensor, effect: bool) -> tuple[Tensor, Tensor]:
        """The joint posterior of sums of effects, or of outcomes, with ``weights`` (n, q)."""
        if effect and self.link.kind.linear:
            mean, covariance = self.posterior.weighted_sums(self.described.effects(inputs), weights)
            return mean * self.link.unit, covariance * self.link.unit**2
        tangent, rows = self._tangent(inputs, effect)
        root = weights.double().mT @ tangent.by_scale
        covariance = self.posterior.weighted_sums(rows, weights)[1] + root @ root.mT
        return tangent.value @ weights.double(), covariance

    def outcomes(self, inputs: Tensor) -> Tensor:
        return self._outcome(self.posterior.means(self._processes(inputs)), inputs).value

    def latents(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances of the outcomes on the link's standardised scale."""
        means, covariance = self.posterior.joint_moments(self._processes(inputs))
        return _moments(self.link.latent(means.double(), self._load(inputs)), covariance)

    def stretch(self, inputs: Tensor) -> Tensor:
        """As the model's inputs hold it."""
        means = self.posterior.means(self._processes(inputs))
        return self.link.secant(means.double(), self._load(inputs)).to(inputs)

    def leave_one_out(
        self, inputs: Tensor, y: Tensor, t: Tensor, guess: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each training row's control outcome and effect, predicted without that row.

        Taking out an observation z of m with noise σ² moves the mean of any g by
        −Cov(g, m) (z − E m) / (σ² − Var m), in posterior moments.
        """
        moments = self.posterior.without_doubt().joint_moments(self._processes(inputs))
        means, covariance = (x.double() for x in moments)
        load = self._load(inputs)
        working = self.link.working(y, guess, load)
        loads = torch.stack([torch.ones_like(load), load * working.stretch], 1)
        noise = self.model.likelihood.noise_at(inputs).detach() / working.weight
        shared = (covariance @ loads[..., None])[..., 0]
        # One Gaussian has Var m < σ². The spread between a mixture's components can exceed it.
        least = 1e-9 if len(self.posterior.mixture.weights) == 1 else 1 / 20
        room = torch.maximum(noise - (shared * loads).sum(1), noise * least)
        means = means - shared * ((working.response - (means * loads).sum(1)) / room)[:, None]
        control, treated = (self.link.outcome(means, load - t + arm).value for arm in (0, 1))
        return control, treated - control


def _moments(found: Linearised, covariance: Tensor) -> tuple[Tensor, Tensor]:
    slopes = torch.stack([found.by_baseline, found.by_effect], 1)
    variance = torch.einsum("ni,nij,nj->n", slopes, covariance.double(), slopes)
    variance = variance + found.by_scale.square().sum(1)
    return found.value, variance.clamp_min(torch.finfo(variance.dtype).tiny)
