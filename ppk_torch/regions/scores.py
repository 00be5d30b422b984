"""The scores that a `Partition` makes for itself, as functions of tensors and as plain arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ppk_torch.regions.assignment import untied
from ppk_torch.regions.tree import Tree
from ppk_torch.runtime.autograd import constant, to_numpy

TensorScore = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Logit:
    intercept: np.ndarray  # ()
    coefficients: np.ndarray  # (p,)

    def __call__(self, x: Tensor) -> Tensor:
        return float(self.intercept) + (x * constant(x, self.coefficients)).sum(-1)


@dataclass(frozen=True)
class RegionNumber:
    """The region of a tree on the standardised columns."""

    axes: np.ndarray  # (K − 1,)
    cuts: np.ndarray  # (K − 1,)
    centre: np.ndarray  # (p,)
    spread: np.ndarray  # (p,)

    def __call__(self, x: Tensor) -> Tensor:
        keys = untied((to_numpy(x).reshape(-1, x.shape[-1]) - self.centre) / self.spread)
        return constant(x, Tree(self.axes, self.cuts).of(keys)).reshape(x.shape[:-1])


def score_state(score: TensorScore | None) -> dict[str, Tensor]:
    """The arrays of one of these scores. Any other function has none."""
    own = vars(score) if isinstance(score, Logit | RegionNumber) else {}
    return {name: torch.tensor(value, device="cpu") for name, value in own.items()}


def score_of(state: Mapping[str, Tensor]) -> TensorScore:
    kind = RegionNumber if "axes" in state else Logit
    return kind(**{name: value.cpu().numpy().copy() for name, value in state.items()})
