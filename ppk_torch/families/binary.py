"""An outcome that is yes or no."""

import math

import numpy as np
from torch import Tensor

from ppk_torch.data import wording
from ppk_torch.families.protocol import LARGEST_ETA, Family
from ppk_torch.runtime.shards import Shards


class Binary(Family):
    """η is the log odds, and Var y = μ (1 − μ)."""

    name, effect_range = "binary", (-1.0, 1.0)
    is_risk = True
    description = (
        "The outcome is modelled as yes or no (family binary), {reason}. An effect is a change in "
        "the chance of a yes."
    )

    def objection(self, y: np.ndarray, outcome: str, shards: Shards) -> str | None:
        if not len(others := np.setdiff1d(y, (0, 1))):
            return None
        return (
            f"the outcome {outcome!r} has values other than 0 and 1, such as "
            f"{wording.listing(others[:3])}. Recode it as 0 and 1, or use family='auto'."
        )

    def reason(self, y: np.ndarray, shards: Shards) -> str | None:
        return "as every value is 0 or 1" if shards.all((y == 0) | (y == 1)) else None

    def quantile(self, level: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return 1.0 * (level > 1 - mean)

    def draw(self, mean: np.ndarray, variance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(1, mean).astype(float)

    def standardise(self, y: np.ndarray, shards: Shards) -> tuple[float, float]:
        yes = float(shards.sum(y.sum())) + 0.5
        return math.log(yes / (shards.count(y) + 1 - yes)), 2.0

    def mean(self, eta: Tensor, centre: float) -> Tensor:
        return eta.clamp(-LARGEST_ETA, LARGEST_ETA).sigmoid()

    def slope(self, mean: Tensor) -> Tensor:
        return mean * (1 - mean)

    def bend(self, mean: Tensor) -> Tensor:
        return 1 - 2 * mean
