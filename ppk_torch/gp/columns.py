"""The input tensor's columns by name. No other module knows where they stand."""

from typing import NamedTuple

import torch
from torch import Tensor

# The four columns after w, at the values that change nothing.
NEUTRAL = (1.0, 1.0, -1.0, 0.0)


class InputColumns(NamedTuple):
    """Of (..., n) rows from ``Partition.inputs``. All from w on may be absent."""

    covariates: Tensor
    region: Tensor
    w: Tensor | None
    multiplicity: Tensor | None  # divides the noise
    stretch: Tensor | None  # multiplies the effects' loads
    cluster: Tensor | None  # its number
    cluster_load: Tensor | None  # multiplies the cluster's own processes
    further: Tensor  # (..., n, k), as w for the effects of further arms or shapes

    @classmethod
    def of(cls, inputs: Tensor, cuts: Tensor, n_covariates: int) -> "InputColumns":
        named = inputs[..., n_covariates : n_covariates + 6].unbind(-1)
        w, multiplicity, stretch, cluster, load = (*named[1:], *[None] * 5)[:5]
        region = torch.bucketize(named[0].detach().contiguous(), cuts)
        covariates, further = inputs[..., :n_covariates], inputs[..., n_covariates + 6 :]
        return cls(covariates, region, w, multiplicity, stretch, cluster, load, further)

    def moved(self, step: Tensor) -> "InputColumns":
        """With ``step`` (n, 1 + k) added to w and the further columns."""
        assert self.w is not None
        return self._replace(w=self.w + step[:, 0], further=self.further + step[:, 1:])


def with_columns(inputs: Tensor, n_covariates: int, *after_w: Tensor) -> Tensor:
    """``inputs`` with these in the first columns after w."""
    start = n_covariates + 2
    return torch.column_stack([inputs[:, :start], *after_w, inputs[:, start + len(after_w) :]])
