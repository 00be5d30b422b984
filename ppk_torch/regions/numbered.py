"""Partitions of inputs that hold their region's number in place of a score."""

import numpy as np
import torch

from ppk_torch.regions.partition import Partition
from ppk_torch.regions.pseudo_inputs import own_cuts
from ppk_torch.runtime.routes import Route
from ppk_torch.runtime.shards import Shards


def numbered_partition(
    pseudo_inputs: torch.Tensor, sides: torch.Tensor | None = None, n_regions: int | None = None
) -> Partition:
    """A partition with cuts at ½, 1½, …. Without ``sides``, the regions form a chain."""
    n_cuts = len(pseudo_inputs) if n_regions is None else n_regions - 1
    cuts = torch.arange(n_cuts, dtype=pseudo_inputs.dtype, device=pseudo_inputs.device)
    return Partition(cuts + 0.5, pseudo_inputs, sides=sides)


def chain_partition(points: torch.Tensor, n_regions: int, shards: Shards) -> Partition:
    """A chain, from the points on the cuts beside this process's regions."""
    if shards.alone:
        return numbered_partition(points)
    sides = own_cuts(n_regions, shards)[:, None] + np.arange(2)
    return numbered_partition(points, torch.as_tensor(sides, device=points.device), n_regions)


def tree_partition(points: torch.Tensor, sides: np.ndarray, n_regions: int) -> Partition:
    """A tree, from its seams' points (P, d)."""
    pairs = torch.as_tensor(sides, device=points.device)
    return numbered_partition(points[:, None], pairs, n_regions)


def unstitched_partition(n_regions: int, like: torch.Tensor) -> Partition:
    """Regions without boundary points, for covariates ``like`` (n, d)."""
    return numbered_partition(like.new_empty(n_regions - 1, 0, like.shape[1]))


def to_regions(regions: np.ndarray, n_regions: int, shards: Shards) -> Route:
    """The route to the processes that hold the rows' ``regions``, and there into their order."""
    route = Route.by_share(shards, regions.astype(np.int64), n_regions)
    return route if shards.alone else route.then_sorted(regions)
