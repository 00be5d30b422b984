"""Holds the region column of a user's inputs to the region in which their covariates lie."""

import pickle
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.columns import InputColumns
from ppk_torch.regions.scores import TensorScore

# A point this near to a boundary, relative to its size, may be asked about from either side.
_ON_BOUNDARY = 1e-7


@dataclass(frozen=True)
class Placement:
    """A partition's ``score``. It is no part of a kernel's modules, even if it is a network."""

    score: TensorScore | None = None

    def __deepcopy__(self, memo: Any) -> "Placement":
        return self

    def __reduce__(self) -> Any:
        try:
            pickle.dumps(self.score)
        except (pickle.PicklingError, AttributeError, TypeError):  # a lambda, as a rule
            return Placement, ()
        return Placement, (self.score,)

    @torch.no_grad()
    def require(self, rows: InputColumns, cuts: Tensor) -> None:
        """Refuse (n,) ``rows`` whose region is not the one that the score gives them."""
        if self.score is None or not len(rows.region) or rows.cluster is not None:
            return
        x, score = rows.covariates.detach(), self.score

        def region(points: Tensor) -> Tensor:
            return torch.bucketize(score(points).to(cuts).reshape(len(points)).contiguous(), cuts)

        [doubtful] = (region(x) != rows.region).nonzero(as_tuple=True)
        if not len(doubtful):
            return
        x, claimed = x[doubtful], rows.region[doubtful]
        size = x.abs() + x.abs().mean(1, keepdim=True)
        steps = ((_ON_BOUNDARY + 8 * torch.finfo(x.dtype).eps) * size).diag_embed()
        near = region((x[:, None] + torch.cat([steps, -steps], 1)).flatten(0, 1)).view(len(x), -1)
        wrong = doubtful[(claimed < near.amin(1)) | (claimed > near.amax(1))]
        if len(wrong):
            raise InputError(
                f"In {len(wrong)} of the inputs, such as row {int(wrong[0])}, the score's column "
                "names another region than the one in which the covariates lie. Build the inputs "
                "again whenever x changes, with partition.inputs(x) or model_inputs(X). To choose "
                "regions yourself, give the kernel a Partition without a score."
            )
