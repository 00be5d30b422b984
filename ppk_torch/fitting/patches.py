"""Rows on which a short length scale shows, and the metric in which rows are near.

In an even sample of a large table no two rows are neighbours. A patch has rows at every distance
from its centre, and the patches together cover the table.
"""

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ppk_torch.gp.evaluation import evaluator
from ppk_torch.regions.tree import Tree
from ppk_torch.runtime.routes import places, places_by_code
from ppk_torch.runtime.shards import Picked, Shards
from ppk_torch.solver.correlations import Points

PATCH_ROWS = 64
# How much of its variance a process changes by over its reach, and the reaches that are tried.
_CHANGE, _LOG_STEPS = 0.1, (-5.0, 3.0, 65)
_PROBES, _CROWDING = 8, 3.0


def patches(
    keys: np.ndarray, metric: np.ndarray, most: int, shards: Shards
) -> tuple[Picked, np.ndarray]:
    """The chosen rows of ``keys`` (n, d), and the patch of each, rising from 0."""
    n_patches = int(np.clip(round(shards.count(keys) / PATCH_ROWS), 1, most))
    cell = Tree.grow(keys, n_patches, metric, shards=shards).of(keys)
    sizes, generator = shards.bincount(cell), np.random.RandomState(0)
    starts, thinned = sizes.cumsum() - sizes, sizes > 1.25 * PATCH_ROWS
    middles, wanted, steps = np.zeros_like(starts), [], np.arange(PATCH_ROWS)
    for number, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        if thinned[number]:
            middles[number] = start + generator.randint(size)
            growth = (size / PATCH_ROWS) ** ((steps / PATCH_ROWS) ** _CROWDING)
            wanted.append(start + (steps * growth).astype(int))
        else:
            wanted.append(start + np.arange(size))
    centres = shards.placed(places_by_code(shards, cell), middles)(keys)
    distances = np.square((keys - centres[cell]) * metric).sum(1) * thinned[cell]
    chosen = shards.placed(places(shards, distances, cell), np.concatenate(wanted))
    return chosen, np.unique(chosen(cell), return_inverse=True)[1]


@torch.no_grad()
def reaches(kernel: Kernel, x: Tensor, spread: Tensor | None = None) -> np.ndarray:
    """(d,): how far along each column of ``x`` the kernel's process goes before it has changed.

    ``spread`` (d,) holds the columns' deviations, if they are not standardised.
    """
    correlation, _ = evaluator(kernel, x)
    probes = x[:: max(1, len(x) // _PROBES)][:_PROBES, None]
    usual = torch.logspace(*_LOG_STEPS, dtype=x.dtype, device=x.device)
    own, found = correlation.diagonal(Points(probes)), []
    for column in range(x.shape[1]):
        steps = usual if spread is None else usual * spread[column]
        moved = probes.repeat(1, len(steps), 1)
        moved[..., column] += steps
        shared = correlation.matrix(Points(probes), Points(moved))[:, 0]
        change = ((own + correlation.diagonal(Points(moved))) / 2 - shared).sum(0) / own.sum()
        found.append(steps[:-1].where(change[:-1] > _CHANGE, steps[-1]).min())
    return torch.stack(found).double().cpu().numpy()
