"""The input tensor's columns by name. No other module knows where they stand."""

from typing import NamedTuple

import torch
from torch import Tensor


class InputColumns(NamedTuple):
    """Of (..., n) rows from ``Partition.inputs``. The last three may be absent."""

    covariates: Tensor
    region: Tensor
    w: Tensor | None
    multiplicity: Tensor | None  # divides the noise
    stretch: Tensor | None  # multiplies the effect's load

    @classmethod
    def of(cls, inputs: Tensor, cuts: Tensor, n_covariates: int) -> "InputColumns":
        score, *rest = (*inputs[..., n_covariates:].unbind(-1), None, None, None)[:4]
        assert score is not None
        region = torch.bucketize(score.detach().contiguous(), cuts)
        return cls(inputs[..., :n_covariates], region, *rest)
