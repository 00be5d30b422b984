"""The input tensor's columns by name. No other module knows where they stand."""

from typing import NamedTuple

import torch
from torch import Tensor


class InputColumns(NamedTuple):
    """Of (..., n) rows from ``Partition.inputs``. The last two may be absent."""

    covariates: Tensor
    region: Tensor
    w: Tensor | None
    multiplicity: Tensor | None

    @classmethod
    def of(cls, inputs: Tensor, cuts: Tensor, n_covariates: int) -> "InputColumns":
        score, w, count = (*inputs[..., n_covariates:].unbind(-1), None, None)[:3]
        assert score is not None
        region = torch.bucketize(score.detach().contiguous(), cuts)
        return cls(inputs[..., :n_covariates], region, w, count)
