"""An outcome that may be any number."""

import numpy as np
import torch
from torch import Tensor

from ppk_torch.families.protocol import Family
from ppk_torch.runtime.shards import Shards


class Gaussian(Family):
    """η = μ, with normal noise."""

    name, is_linear, shows_ratio = "gaussian", True, False
    description = "The outcome is modelled as any number (family gaussian), {reason}."

    def reason(self, y: np.ndarray, shards: Shards) -> str | None:
        return "as some values are below 0" if shards.any(y < 0) else None

    def standardise(self, y: np.ndarray, shards: Shards) -> tuple[float, float]:
        return float(shards.mean(y)), float(shards.std(y)) or 1.0

    def mean(self, eta: Tensor, centre: float) -> Tensor:
        return eta

    def slope(self, mean: Tensor) -> Tensor:
        return torch.ones_like(mean)

    def bend(self, mean: Tensor) -> Tensor:
        return torch.zeros_like(mean)
