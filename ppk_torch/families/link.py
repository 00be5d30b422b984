"""From the model's baseline f and effect θ to an expected outcome, and back to Gaussian rows.

    η = centre + unit × (exp(tilt × w) × f + asinh(k × w × stretch(f) × θ) / k)

Without a stretch, a constant θ multiplies the odds or the mean. The stretch is the slope of the
link at the centre over that at f, to the power ``additive``: at 1, a constant θ adds to the mean.
k is ``additive`` times the link's curvature, which makes that hold for large effects too.
With a ``tilt`` below 0, the baseline matters less to the treated than to the controls.

Both are estimates. An error in either turns the effect about a pivot, at which the rows hold it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ppk_torch.families.kinds import KINDS, Family
from ppk_torch.runtime.shards import ALONE, Shards

# Bounds the stretch at 1 + 1/this, where the outcome hardly ever happens.
_FLATTEST = 0.1
# Keeps a working response finite for a row that the fit so far calls impossible.
_LEAST_SLOPE = 1e-6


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

    family: str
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
    def kind(self) -> Family:
        return KINDS[self.family]

    @property
    def plain(self) -> bool:
        """Whether θ enters times w alone."""
        return not (self.additive or self.tilt)

    @property
    def _central_slope(self) -> float:
        centre = torch.tensor(self.centre, dtype=torch.float64, device="cpu")
        return float(self.kind.slope(self.kind.mean(centre, self.centre)))

    @property
    def _curl(self) -> float:
        """k."""
        centre = torch.tensor(self.centre, dtype=torch.float64, device="cpu")
        bend = float(self.kind.bend(self.kind.mean(centre, self.centre)))
        return max(self.unit * self.additive * abs(bend), 1e-9)

    def mean(self, latent: Tensor) -> Tensor:
        return self.kind.mean(self.centre + self.unit * latent, self.centre)

    def log_stretch(self, baseline: Tensor) -> tuple[Tensor, Tensor]:
        """For an effect that adds, and its derivative."""
        mean = self.mean(baseline)
        slope = self.kind.slope(mean) / self._central_slope
        change = -self.unit * self.kind.bend(mean) * slope / (slope + _FLATTEST)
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
        slope = self.unit * self.kind.slope(mean)
        return Linearised(mean, *(slope * part for part in latent[1:]))

    def latent(self, processes: Tensor, w: Tensor) -> Linearised:
        """(η − centre) / unit."""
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
        """About a ``guess`` (n, 2) at f and the latent value, with the stretch held where it is.

        Each row is divided by what multiplies f, so that the solver sees f + w × stretch × θ.
        """
        baseline, latent = guess.unbind(1)
        if self.kind.linear:
            one = torch.ones_like(latent)
            return Working((y - self.centre) / self.unit, one, one)
        mean, central, gain = self.mean(latent), self._central_slope, (self.tilt * w).exp()
        slope = (self.kind.slope(mean) / central).clamp_min(_LEAST_SLOPE)
        variance = (self.dispersion or central) * slope**self.power
        per_unit = self.unit * central * slope
        curled = self._curl * (latent - gain * baseline)
        offset = (curled - curled.tanh()) / self._curl
        return Working(
            (latent - offset + (y - mean) / per_unit) / gain,
            (gain * per_unit).square() / variance,
            self._stretch(baseline, w) / curled.cosh(),
        )

    def with_noise_of(
        self, squares: Tensor, counts: Tensor, latent: Tensor, shards: Shards = ALONE
    ) -> "Link":
        """The variance function that suits pools of rows with these sums of squared residuals.

        The power is 0 for even noise, 1 for counts, and 2 for amounts that scale. A row that is
        nearly always 0 says little about its variance, so rows count by their chance of not being.
        """
        if self.family != "nonnegative":
            return self
        mean, central = self.mean(latent), self._central_slope
        log_slope = (mean / central).clamp_min(_LEAST_SLOPE).log()
        weights = mean / (mean + shards.sum(squares.sum()) / shards.sum(counts @ mean))
        squares, counts = weights * squares, weights * counts
        powers = torch.arange(21, dtype=torch.float64, device="cpu") / 10
        sizes = torch.stack([squares @ (-p * log_slope).exp() for p in powers.tolist()])
        total, powers = shards.sum(counts.sum()), powers.to(sizes)
        sizes = (shards.sum(sizes) / total).clamp_min(1e-8 * central**2)
        losses = (sizes.log() * total + powers * shards.sum(counts @ log_slope)) / 2
        # A Gaussian likelihood of squares is surer than they warrant, by their own spread.
        best = losses.argmin()
        surprise = squares * (-powers[best] * log_slope).exp() / sizes[best] - counts
        excess = (shards.sum(surprise.square().sum()) / (2 * total)).clamp_min(0.5)
        best = (losses / excess + ((powers - 1.3) / 0.3).square() / 2).argmin()
        return replace(self, power=float(powers[best]), dispersion=float(sizes[best]))


def merged(processes: Tensor, loads: Tensor) -> tuple[Tensor, Tensor]:
    """f and L effects (n, 1 + L) under their ``loads`` (n, L), as a link's two processes and w.

    Several effects become their sum under a w of 1, so they allow no tilt.
    """
    if loads.shape[1] == 1:
        return processes, loads[:, 0]
    total = (processes[:, 1:] * loads).sum(1)
    return torch.stack([processes[:, 0], total], 1), torch.ones_like(total)
