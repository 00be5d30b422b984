"""The input tensor's columns by name. No other module knows where they stand."""

from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ppk_torch.runtime.autograd import constant

Matrix = TypeVar("Matrix", Tensor, np.ndarray)
# The columns after the covariates, in order, each with the value that changes nothing.
_NEUTRAL = {
    "score": 0.0,
    "w": 1.0,
    "multiplicity": 1.0,
    "stretch": 1.0,
    "cluster": -1.0,
    "cluster_load": 0.0,
}


class InputColumns(NamedTuple):
    """The columns of (..., n) rows from ``Partition.inputs``. All from w on may be absent."""

    covariates: Tensor
    region: Tensor
    w: Tensor | None
    multiplicity: Tensor | None  # divides the noise
    stretch: Tensor | None  # multiplies the effects' loads
    cluster: Tensor | None  # its number
    cluster_load: Tensor | None  # multiplies the cluster's own processes
    further: Tensor  # (..., n, k), as w for the effects of further arms or shapes

    @classmethod
    def of(cls, inputs: Tensor, cuts: Tensor | None, n_covariates: int) -> "InputColumns":
        """Split ``inputs``. Without ``cuts``, the score is taken for the region's number."""
        end = n_covariates + len(_NEUTRAL)
        score, *others = inputs[..., n_covariates:end].unbind(-1)
        w, multiplicity, stretch, cluster, load = (*others, *[None] * 5)[:5]
        region = (
            score.long() if cuts is None else torch.bucketize(score.detach().contiguous(), cuts)
        )
        covariates, further = inputs[..., :n_covariates], inputs[..., end:]
        return cls(covariates, region, w, multiplicity, stretch, cluster, load, further)

    def moved(self, step: Tensor) -> "InputColumns":
        """The columns with ``step`` (n, 1 + k) added to w and the further ones."""
        assert self.w is not None
        return self._replace(w=self.w + step[:, 0], further=self.further + step[:, 1:])


def covariates_of(inputs: Tensor, n_covariates: int) -> Tensor:
    return inputs[..., :n_covariates]


def with_columns(
    inputs: Matrix, n_covariates: int, loads: Matrix | None = None, **named: Matrix
) -> Matrix:
    """A copy of ``inputs`` with these columns. ``loads`` (n, 1 + k) are w and the further ones.

    A column that is neither there nor named, but stands before one that is, changes nothing.
    """
    columns = dict(zip(_NEUTRAL, inputs[:, n_covariates:].T, strict=False)) | named
    further: Any = inputs[:, n_covariates + len(_NEUTRAL) :]
    if loads is not None:
        columns["w"], further = loads[:, 0], loads[:, 1:]
    names = list(_NEUTRAL)
    needed = names if further.shape[1] else names[: 1 + max(map(names.index, columns))]
    library: Any = torch if isinstance(inputs, Tensor) else np
    filled: list[Any] = [
        columns[name] if name in columns else library.full_like(inputs[:, 0], _NEUTRAL[name])
        for name in needed
    ]
    return library.column_stack([inputs[:, :n_covariates], *filled, *further.T])


def padded(inputs: Tensor, n_covariates: int, width: int) -> Tensor:
    """``inputs`` brought to this ``width``, by columns that change nothing."""
    missing = list(_NEUTRAL.values())[inputs.shape[1] - n_covariates : width - n_covariates]
    return torch.cat([inputs, constant(inputs, missing).expand(len(inputs), -1)], 1)


def widths(n_covariates: int, *last: str) -> list[int]:
    """How many columns inputs have that end with each of these."""
    return [n_covariates + 1 + list(_NEUTRAL).index(name) for name in last]


def joined_inputs(first: Tensor, second: Tensor, n_covariates: int) -> Tensor:
    """The rows of both, each `padded` to the wider one's columns."""
    width = max(first.shape[1], second.shape[1])
    return torch.cat([padded(part, n_covariates, width) for part in (first, second)])
