"""The paper's search (section 3.2): a grid of two length scales, with the best noise at each.

Each kernel matrix K is reduced once, after which log |K + σ²I| + yᵀ(K + σ²I)⁻¹y costs O(M) for
any σ².
"""

import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import cast

import numpy as np
import torch
from scipy.linalg.lapack import dsytrd
from torch import Tensor

from ppk_torch.optimisers.objective import Objective
from ppk_torch.runtime.progress import progress_bar
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.threads import workers
from ppk_torch.solver.correlations import Points, Stationary

_NOISE_LEVELS, _REFINEMENTS = 17, 6
# From noise variances (n, levels) to the loss of each of n matrices at each level.
Losses = Callable[[Tensor], Tensor]


def grid_lengthscales(kind: str, device: torch.device) -> Tensor:
    """0.1, 0.3, …, 4.9, read as ℓ in exp(−d² / 2ℓ²) or, for ``"gamma"``, as γ in exp(−γ d²)."""
    values = 0.1 + 0.2 * torch.arange(25, dtype=torch.float64, device=device)
    return values if kind == "lengthscale" else (2 * values).rsqrt()


def spectral_losses(matrices: Iterable[Tensor], targets: Tensor, batch_bytes: int = 0) -> Losses:
    """The matrices' losses by eigendecomposition, on any device, ``batch_bytes`` at a time."""
    waiting, spectra = iter(matrices), []
    size = max(1, batch_bytes // (len(targets) * targets.nbytes))
    while batch := list(itertools.islice(waiting, size)):
        values, vectors = torch.linalg.eigh(torch.stack(batch))
        spectra.append(torch.stack([values.clamp_min(0), (targets @ vectors).square()]))
    eigenvalues, energies = torch.cat(spectra, 1)[:, :, None]

    def losses(noise: Tensor) -> Tensor:
        variances = eigenvalues + noise[..., None]
        return (variances.log() + energies / variances).sum(-1)

    return losses


def tridiagonal_losses(matrices: Iterable[Tensor], targets: Tensor) -> Losses:
    """The matrices' losses by tridiagonal reduction on the CPU, in a fifth of `eigh`'s time.

    Reducing [[0, yᵀ], [y, K]] turns y into a multiple of the first unit vector, so the pivots of
    the tridiagonal matrix, taken from the far end, give both terms.
    """
    size = len(targets) + 1
    bordered, reduced = np.zeros((size, size), order="F"), []
    for matrix in matrices:
        bordered[1:, 0], bordered[1:, 1:] = targets.numpy(), matrix.numpy().T
        _, diagonal, beside, _, _ = dsytrd(bordered, lower=1, lwork=32 * size, overwrite_a=1)
        reduced.append([diagonal[1:], np.square(beside)])
    diagonals, squares = np.array(reduced).transpose(1, 2, 0)[..., None]

    def losses(noise: Tensor) -> Tensor:
        levels = noise.numpy()
        total, carried = np.zeros_like(levels), np.zeros_like(levels)
        for diagonal, square in zip(diagonals[::-1], squares[::-1], strict=True):
            pivot = np.maximum(diagonal + levels - carried, levels)
            total += np.log(pivot)
            carried = square / pivot
        return torch.from_numpy(total + carried)

    return losses


def best_noise(losses: Losses, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Each matrix's least loss for log σ² between ``low`` and ``high`` (n, 1), and that σ²."""
    steps = torch.linspace(-1, 1, _NOISE_LEVELS, dtype=low.dtype, device=low.device)
    centre, radius = (low + high) / 2, (high - low) / 2
    for _ in range(_REFINEMENTS):
        levels = (centre + radius * steps).clamp(low, high)
        least, index = losses(levels.exp()).min(1, keepdim=True)
        centre, radius = levels.gather(1, index), 2 * radius / (_NOISE_LEVELS - 1)
    return least[:, 0], centre[:, 0].exp()


@torch.no_grad()
def search_grid(
    objective: Objective, kind: str, log_noise_range: tuple[float, float], resources: Resources
) -> Tensor:
    """(K, 3): each region's effect length scale, baseline length scale and noise variance."""
    prior, data = objective.present()
    inputs, treatment = data.rows.covariates.double(), data.rows.loads[1]
    assert treatment is not None
    lengthscales = grid_lengthscales(kind, inputs.device)
    pairs = torch.cartesian_prod(lengthscales, lengthscales)
    low, high = (torch.full_like(pairs[:, :1], end) for end in log_noise_range)
    batched = partial(spectral_losses, batch_bytes=resources.chunk_bytes(inputs.device))
    reduce = tridiagonal_losses if inputs.device.type == "cpu" else batched
    smoothness = [cast(Stationary, part.correlation).smoothness for part in prior.components]

    def search(rows: Tensor) -> Tensor:
        points, treated = Points(inputs[rows]), treatment[rows].double()

        def matrix(nu: float, scale: Tensor) -> Tensor:
            return Stationary(nu, scale.view(1, 1)).matrix(points, points)

        baselines = [matrix(smoothness[1], scale) for scale in lengthscales]
        effects = (matrix(smoothness[0], x) * treated * treated[:, None] for x in lengthscales)
        matrices = pool.while_wanted(effect + each for effect in effects for each in baselines)
        least, noise = best_noise(reduce(matrices, objective.targets[rows].double()), low, high)
        return torch.cat([pairs, noise[:, None]], 1).index_select(0, least.argmin()[None])[0]

    tasks = [
        rows[mask]
        for batch in objective.batches
        for rows, mask in zip(batch.rows, batch.mask, strict=True)
    ]
    best = pairs.new_zeros(prior.n_regions, 3)
    with (
        workers(len(tasks), inputs.device) as pool,
        progress_bar("Searching the grid", len(tasks), "regions", resources.verbose) as bar,
    ):
        own = resources.group.share(prior.n_regions)
        for region, found in zip(own, pool.map(search, tasks), strict=True):
            best[region] = found
            bar.update()
    resources.group.sum(best)
    return best
