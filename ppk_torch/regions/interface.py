"""The boundary points between regions that different processes hold."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ppk_torch.runtime.routes import places_in_groups
from ppk_torch.runtime.shards import Shards


class Interface(NamedTuple):
    """The ``size`` points between processes. This one has e, and both sides list them in order."""

    shards: Shards
    size: int
    points: Tensor  # (e,), among this process's points
    places: Tensor  # (e,), among all the interface's

    @classmethod
    def of(cls, sides: Tensor, width: int, n_regions: int, shards: Shards) -> "Interface":
        """Find it among groups of ``width`` points between the regions ``sides`` (E, 2)."""
        own, ends = shards.share(n_regions), sides.cpu().numpy().repeat(width, 0)
        inside = (ends >= own.start) & (ends < own.stop)
        points = np.flatnonzero(~inside.all(1))
        pairs = ends[points] @ [n_regions, 1]
        everywhere = np.sort(shards.joined(pairs[inside[points, 0]]))
        places = everywhere.searchsorted(pairs) + places_in_groups(pairs)
        indices = (torch.as_tensor(v, device=sides.device) for v in (points, places))
        return cls(shards, len(everywhere), *indices)

    def total(self, by_point: Tensor) -> Tensor:
        """Sum values at the points over the processes, (e, q) → (size, q)."""
        empty = by_point.new_zeros(self.size, by_point.shape[1])
        return self.shards.sum(empty.index_copy(0, self.places, by_point))

    def matrix(self, own: Tensor) -> Tensor:
        """Sum a matrix between the points over the processes, (e, e) → (size, size)."""
        return self.total(own.new_zeros(len(own), self.size).index_copy(1, self.places, own))
