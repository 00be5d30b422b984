"""Between the two views of the jumps δ: point by point, and by the regions that they join."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ppk_torch.regions.interface import Interface
from ppk_torch.regions.layout import Layout
from ppk_torch.regions.tree import depth, nodes_at
from ppk_torch.runtime.autograd import lasting
from ppk_torch.runtime.shards import Shards


class Fronts(NamedTuple):
    """The n nodes of one level of the tree. Each lists its ``own`` points, then its ``outer``."""

    own: Tensor  # (n, o), the points between a node's two children
    outer: Tensor  # (n, e), those between it and the regions outside it
    places: Tensor  # (2n, w), where each child's outer points stand in that list


@dataclass(frozen=True, eq=False)
class Stitches:
    """Which of P points each region touches. The number P pads every list of points."""

    slots: Tensor  # (K, W)
    signs: Tensor  # (K, W): δ is the lower region's value minus the higher one's. 0 at padding.
    n_points: int
    interface: Interface | None = None  # where the regions are one process's share

    @classmethod
    def chain(cls, n_regions: int, width: int, device: torch.device) -> "Stitches":
        """A chain. Region k has boundary k − 1 in its first ``width`` slots, then boundary k."""
        n_points, steps = (n_regions - 1) * width, torch.arange(-width, width, device=device)
        slots = torch.arange(n_regions, device=device)[:, None] * width + steps
        real = (slots >= 0) & (slots < n_points)
        return cls(slots.where(real, n_points), (2 * steps + 1).sign() * real, n_points)

    @classmethod
    def of(cls, pseudo_inputs: Tensor, sides: Tensor | None, n_regions: int) -> "Stitches":
        """The stitches of (E, B, p) points between the regions ``sides`` (E, 2), or on a chain.

        A side that is not among the ``n_regions`` is another process's, and leaves its point open.
        """
        width = pseudo_inputs.shape[1] if len(pseudo_inputs) else 0
        if sides is None or not width:
            return cls.chain(n_regions, width, pseudo_inputs.device)
        ends = sides.repeat_interleave(width, 0).flatten()
        ends = ends.where((ends >= 0) & (ends < n_regions), n_regions)
        batch, n_points = Layout(ends, n_regions + 1).batch(range(n_regions)), len(ends) // 2
        slots = (batch.rows // 2).where(batch.mask, n_points)
        return cls(slots, (1 - 2 * (batch.rows % 2)) * batch.mask, n_points)

    @classmethod
    def of_share(
        cls, pseudo_inputs: Tensor, sides: Tensor, n_regions: int, shards: Shards
    ) -> "Stitches":
        """The stitches of this process's regions, numbered from 0, or of one empty region."""
        own = shards.share(n_regions)
        interface = Interface.of(sides, pseudo_inputs.shape[1], n_regions, shards)
        return replace(cls.of(pseudo_inputs, sides - own.start, len(own) or 1), interface=interface)

    @property
    def n_regions(self) -> int:
        return len(self.slots)

    @property
    def width(self) -> int:
        return self.slots.shape[1]

    def to(self, device: torch.device | None = None, dtype: object = None) -> "Stitches":
        """The stitches on ``device``. They ignore the dtype that linear operators pass."""
        if device is None or device == self.slots.device:
            return self
        return Stitches(self.slots.to(device), self.signs.to(device), self.n_points)

    def to_points(self, by_region: Tensor, regions: Tensor | slice = slice(None)) -> Tensor:
        """(k, W, q) → (P, q), summing the two regions that meet at each point."""
        out = by_region.new_zeros(self.n_points + 1, by_region.shape[-1])
        return out.index_add_(0, self.slots[regions].flatten(), by_region.flatten(0, 1))[:-1]

    def to_regions(self, by_point: Tensor, regions: Tensor | slice = slice(None)) -> Tensor:
        """(P, q) → (k, W, q), with zeros at the padding."""
        slots = self.slots[regions]
        if not self.n_points:
            return by_point.new_zeros(*slots.shape, by_point.shape[-1])
        return by_point[slots.clamp_max(self.n_points - 1)] * (slots < self.n_points)[..., None]

    @functools.cached_property
    def leaves(self) -> Tensor:
        """(K,), each region's node in the lowest level, where some nodes are empty."""
        nodes = nodes_at(depth(self.n_regions), self.n_regions)
        return torch.as_tensor(nodes, device=self.slots.device)

    @functools.cached_property
    @lasting()
    def fronts(self) -> list[Fronts]:
        """Each level's fronts, from the leaves up. A point goes in its regions' first node."""
        if not self.n_points:
            return []
        outer = np.full((2 ** max(1, depth(self.n_regions)), self.width), self.n_points)
        outer[self.leaves.cpu().numpy()] = self.slots.cpu().numpy()
        levels = []
        while len(outer) > 1:
            own, outer, places = _merge(outer, self.n_points)
            parts = (torch.as_tensor(x, device=self.slots.device) for x in (own, outer, places))
            levels.append(Fronts(*parts))
        return levels


def _merge(children: np.ndarray, padding: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Fronts`, from the children's outer points. Padding gets the place o + e."""
    both = children.reshape(len(children) // 2, -1)
    order = both.argsort(1, kind="stable")
    points = np.take_along_axis(both, order, 1)
    real = points < padding
    second = real & (np.diff(points, prepend=-1) == 0)
    first = np.roll(second, -1, 1)
    single = real & ~first & ~second
    n_own, n_outer = (int(mask.sum(1).max()) for mask in (first, single))
    place = np.select(
        [first | second, single], [first.cumsum(1) - 1, n_own + single.cumsum(1) - 1], -1
    ) % (n_own + n_outer + 1)
    listed, places = np.full((len(both), n_own + n_outer + 1), padding), np.empty_like(place)
    np.put_along_axis(listed, place, points, 1)
    np.put_along_axis(places, order, place, 1)
    return listed[:, :n_own], listed[:, n_own:-1], places.reshape(children.shape)
