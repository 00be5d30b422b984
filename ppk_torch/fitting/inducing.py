"""Where the trend's inducing points go, and how many there are."""

import numpy as np
import torch
from torch import Tensor

from ppk_torch.runtime.shards import Picked, Shards
from ppk_torch.solver.correlations import squared_distances

ROWS_PER_POINT, _LLOYD_STEPS = 20, 4


def most_inducing_points(n_rows: int) -> int:
    """The most inducing points that the rows can use. The trend carries all between regions."""
    return round(min(128 * max(1, n_rows / 1000) ** 0.25, 720))


def even_places(n_items: int, n_wanted: int) -> np.ndarray:
    n_wanted = min(n_wanted, n_items)
    return (2 * np.arange(n_wanted) + 1) * n_items // max(2 * n_wanted, 1)


def evenly_spaced(n_items: int, n_wanted: int, device: torch.device) -> Tensor:
    return torch.as_tensor(even_places(n_items, n_wanted), device=device)


def even_subsample(n_rows: int, n_wanted: int, shards: Shards) -> Picked:
    """Evenly spaced rows of a table, of which this process has ``n_rows``."""
    return shards.at(n_rows, even_places(shards.sum(n_rows), n_wanted))


def inducing_points(x: Tensor, n_points: int, lengthscale: Tensor | float = 1.0) -> Tensor:
    """k-means in the kernel's own metric.

    A few steps from fixed rows, unlike a random start run to convergence, move little when the
    data or the length scales move little.
    """
    rows = x[evenly_spaced(len(x), ROWS_PER_POINT * n_points, x.device)].double()
    centres = rows[evenly_spaced(len(rows), n_points, x.device)]
    for _ in range(_LLOYD_STEPS):
        nearest = squared_distances(rows / lengthscale, centres / lengthscale).argmin(1)
        counts = torch.bincount(nearest, minlength=len(centres))[:, None]
        means = torch.zeros_like(centres).index_add(0, nearest, rows) / counts.clamp_min(1)
        centres = torch.where(counts > 0, means, centres)
    return centres.to(x.dtype)
