"""From the model's baseline f and effect θ to an expected outcome, and back to Gaussian rows.

    η = centre + unit × (exp(tilt × w) × f + asinh(k × w × stretch(f) × θ) / k)

Without a stretch, a constant θ multiplies the odds or the mean. The stretch is the slope of the
link at the centre over that at f, to the power ``additive``: at 1, a constant θ adds to the mean.
k is ``additive`` times the link's curvature, which makes that hold for large effects too.
With a ``tilt`` below 0, the baseline matters less to the treated than to the controls.

Both are estimates. An error in either turns the effect about a pivot, at which the rows hold it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ppk_torch.families.protocol import LEAST_SLOPE, Family
from ppk_torch.runtime.shards import Shards

# Bounds the stretch at 1 + 1/this, where the outcome hardly ever happens.
_FLATTEST = 0.1


class Linearised(NamedTuple):
    """Values, with their derivatives in f and θ, and in two standard errors of the scale."""

    value: Tensor
    by_baseline: Tensor
    by_effect: Tensor
    by_additive: Tensor
    by_tilt: Tensor

    @property
    def by_scale(self) -> Tensor:
        return torch.stack([self.by_additive, self.by_tilt], -1)

    def less(self, other: "Linearised") -> "Linearised":
        return Linearised(*(one - two for one, two in zip(self, other, strict=True)))


class Working(NamedTuple):
    """Rows on which the Gaussian solver takes one Newton step."""

    response: Tensor
    weight: Tensor  # the inverse of the response's variance
    stretch: Tensor


@dataclass(frozen=True)
class Link:
    """Var y = ``dispersion`` × slope^``power``, with slope dμ/dη over its central value."""

    family: Family
    centre: float
    unit: float
    additive: float = 0.0
    additive_error: float = 0.0
    additive_pivot: float = 0.0  # the usual value of `log_stretch`
    tilt: float = 0.0
    tilt_error: float = 0.0
    tilt_pivot: float = 0.0  # the usual value of f
    power: float = 1.0
    dispersion: float | None = None  # by default the central slope, as for Bernoulli and Poisson

    @property
    def plain(self) -> bool:
        """Whether θ enters times w alone."""
        return not (self.additive or self.tilt)

    @property
    def _central_mean(self) -> Tensor:
        return self.mean(torch.zeros((), dtype=torch.float64, device="cpu"))

    @property
    def central_slope(self) -> float:
        """dμ/dη at the centre."""
        return float(self.family.slope(self._central_mean))

    @property
    def _curl(self) -> float:
        """The k in the module's formula, by which a large effect is curbed."""
        bend = float(self.family.bend(self._central_mean))
        return max(self.unit * self.additive * abs(bend), 1e-9)

    def mean(self, latent: Tensor) -> Tensor:
        return self.family.mean(self.centre + self.unit * latent, self.centre)

    def variance(self, mean: Tensor) -> Tensor:
        """Of outcomes with this ``mean``."""
        central = self.central_slope
        slope = (self.family.slope(mean) / central).clamp_min(LEAST_SLOPE)
        return (self.dispersion or central) * slope**self.power

    def log_stretch(self, baseline: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the stretch at which an effect adds to the mean, and its derivative in f."""
        mean = self.mean(baseline)
        slope = self.family.slope(mean) / self.central_slope
        change = -self.unit * self.family.bend(mean) * slope / (slope + _FLATTEST)
        return ((1 + _FLATTEST) / (slope + _FLATTEST)).log(), change

    def _stretch(self, baseline: Tensor, w: Tensor) -> Tensor:
        return (self.additive * self.log_stretch(baseline)[0] - self.tilt * w).exp()

    def secant(self, processes: Tensor, w: Tensor) -> Tensor:
        """The s for which f + w × s × θ is the latent value, over what multiplies f."""
        baseline, effect = processes.unbind(1)
        stretch = self._stretch(baseline, w)
        curled = (self._curl * w * stretch * (self.tilt * w).exp() * effect).abs().clamp_min(1e-12)
        return stretch * curled.asinh() / curled

    def outcome(self, processes: Tensor, w: Tensor) -> Linearised:
        """The expected outcome, where ``processes`` (n, 2) are f and θ."""
        latent = self.latent(processes, w)
        mean = self.mean(latent.value)
        expected, by_mean = self.family.expected(mean)
        slope = self.unit * self.family.slope(mean) * by_mean
        return Linearised(expected, *(slope * part for part in latent[1:]))

    def latent(self, processes: Tensor, w: Tensor) -> Linearised:
        """The latent value (η − centre) / unit, where ``processes`` (n, 2) are f and θ."""
        baseline, effect = processes.unbind(1)
        log_stretch, change = self.log_stretch(baseline)
        load, gain = w * (self.additive * log_stretch).exp(), (self.tilt * w).exp()
        raw = load * effect
        shift = (self._curl * raw).asinh() / self._curl
        ease = 1 / (self._curl * shift).cosh()
        return Linearised(
            gain * baseline + shift,
            gain + ease * raw * self.additive * change,
            ease * load,
            self.additive_error * ease * raw * (log_stretch - self.additive_pivot),
            self.tilt_error * w * gain * (baseline - self.tilt_pivot),
        )

    def working(self, y: Tensor, guess: Tensor, w: Tensor) -> Working:
        """Working rows about a ``guess`` (n, 2) at f and the latent value, at a fixed stretch.

        Each row is divided by what multiplies f, so that the solver sees f + w × stretch × θ.
        """
        baseline, latent = guess.unbind(1)
        if self.family.is_linear:
            one = torch.ones_like(latent)
            return Working((y - self.centre) / self.unit, one, one)
        mean, central, gain = self.mean(latent), self.central_slope, (self.tilt * w).exp()
        slope = (self.family.slope(mean) / central).clamp_min(LEAST_SLOPE)
        per_unit = self.unit * central * slope
        curled = self._curl * (latent - gain * baseline)
        offset = (curled - curled.tanh()) / self._curl
        return Working(
            (latent - offset + (y - mean) / per_unit) / gain,
            (gain * per_unit).square() / self.variance(mean),
            self._stretch(baseline, w) / curled.cosh(),
        )

    def with_noise_of(
        self, squares: Tensor, counts: Tensor, latent: Tensor, shards: Shards
    ) -> Self:
        """This link, with the variance that suits pools with these sums of squared residuals."""
        mean, central = self.mean(latent), self.central_slope
        found = self.family.variance_function(squares, counts, mean, central, shards)
        return self if found is None else replace(self, power=found[0], dispersion=found[1])


def merged(processes: Tensor, loads: Tensor) -> tuple[Tensor, Tensor]:
    """f and L effects (n, 1 + L) under their ``loads`` (n, L), as a link's two processes and w.

    Several effects become their sum under a w of 1, so they allow no tilt.
    """
    if loads.shape[1] == 1:
        return processes, loads[:, 0]
    total = (processes[:, 1:] * loads).sum(1)
    return torch.stack([processes[:, 0], total], 1), torch.ones_like(total)
