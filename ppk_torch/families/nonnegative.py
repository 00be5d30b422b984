"""An outcome that is a count or an amount."""

import math

import numpy as np
import torch
from scipy.special import gammaincinv
from torch import Tensor

from ppk_torch.data import wording
from ppk_torch.families.protocol import LARGEST_ETA, LEAST_SLOPE, Family
from ppk_torch.runtime.shards import Shards


class Nonnegative(Family):
    """η = log μ, and Var y = dispersion × μ^power. No more of the distribution is assumed."""

    name = "nonnegative"
    description = (
        "The outcome is modelled as a count or an amount (family nonnegative), {reason}. An "
        "effect is a change in its mean."
    )

    def objection(self, y: np.ndarray, outcome: str, shards: Shards) -> str | None:
        if (least := shards.ends(y)[0]) >= 0:
            return None
        return (
            f"the outcome {outcome!r} is below 0 in "
            f"{wording.count(int(shards.sum((y < 0).sum())), 'row')}, down to {least:.4g}. "
            "Correct those values, or use family='gaussian'."
        )

    def chance_below(self, thresholds: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """By the gamma distribution, whose mass near 0 also stands for zeros."""
        scaled = thresholds.clamp_min(0) * mean / variance
        return torch.special.gammainc(mean.square() / variance, scaled)

    def quantile(self, level: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return gammaincinv(mean**2 / variance, level) * variance / mean

    def draw(self, mean: np.ndarray, variance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(mean**2 / variance, variance / mean)

    def standardise(self, y: np.ndarray, shards: Shards) -> tuple[float, float]:
        return math.log(float(shards.mean(y)) or 1.0), 1.5

    def mean(self, eta: Tensor, centre: float) -> Tensor:
        return eta.clamp(centre - LARGEST_ETA, centre + LARGEST_ETA).exp()

    def slope(self, mean: Tensor) -> Tensor:
        return mean

    def bend(self, mean: Tensor) -> Tensor:
        return torch.ones_like(mean)

    def variance_function(
        self, squares: Tensor, counts: Tensor, mean: Tensor, central: float, shards: Shards
    ) -> tuple[float, float]:
        """The power is 0 for even noise, 1 for counts, and 2 for amounts that scale.

        A row that is nearly always 0 says little about its variance, so rows count by their chance
        of not being 0.
        """
        log_slope = (mean / central).clamp_min(LEAST_SLOPE).log()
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
        return float(powers[best]), float(sizes[best])
