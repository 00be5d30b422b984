"""The boundary points between regions that different processes hold."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ppk_torch.runtime.shards import Shards


class Interface(NamedTuple):
    """``size`` points in all. This process has e of them, and both sides list theirs in order."""

    shards: Shards
    size: int
    points: Tensor  # (e,), among this process's points
    places: Tensor  # (e,), among all the interface's

    @classmethod
    def of(cls, sides: Tensor, width: int, n_regions: int, shards: Shards) -> "Interface":
        """For groups of ``width`` points, between the pairs of regions ``sides`` (E, 2)."""
        own, ends = shards.share(n_regions), sides.cpu().numpy().repeat(width, 0)
        inside = (ends >= own.start) & (ends < own.stop)
        points = np.flatnonzero(~inside.all(1))
        pairs = ends[points] @ [n_regions, 1]
        everywhere = np.sort(shards.joined(pairs[inside[points, 0]]))
        order, places = pairs.argsort(kind="stable"), np.empty_like(pairs)
        turn = np.arange(len(pairs)) - pairs[order].searchsorted(pairs[order])
        places[order] = everywhere.searchsorted(pairs[order]) + turn
        return cls(
            shards,
            len(everywhere),
            *(torch.as_tensor(v, device=sides.device) for v in (points, places)),
        )

    def total(self, by_point: Tensor) -> Tensor:
        """(e, q) → (size, q), summed over the processes."""
        empty = by_point.new_zeros(self.size, by_point.shape[1])
        return self.shards.sum(empty.index_copy(0, self.places, by_point))

    def matrix(self, own: Tensor) -> Tensor:
        """(e, e) → (size, size), likewise."""
        return self.total(own.new_zeros(len(own), self.size).index_copy(1, self.places, own))
