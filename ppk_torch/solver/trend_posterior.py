"""A posterior without its training rows: the trend as they left it, and the remainders' prior.

With a the trend's coefficients, φ a query's features and ρ its remainder:

    mean = φ · E a        covariance = φ Cov(a) φ′ᵀ + Cov(ρ, ρ′)
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ppk_torch.regions.layout import Batch
from ppk_torch.solver.posterior import Posterior
from ppk_torch.solver.prior import Evaluated, Prior, RegionalPrior
from ppk_torch.solver.remainder_sums import TILE_ROWS, remainder_sums
from ppk_torch.solver.rows import Rows

_CHUNK_ROWS = 4 * TILE_ROWS


def trend_moments(posterior: Posterior) -> tuple[Tensor, Tensor]:
    """E a, (r,), and a root (r, r) of Cov(a)."""
    return posterior._coefficients[:-1], posterior._root


class TrendPosterior(Posterior):
    """It gives the means and covariances of rows and of sums, and nothing that needs the data."""

    def __init__(self, prior: Prior, mean: Tensor, root: Tensor) -> None:
        self.prior, self._mean, self._root = prior, mean, root

    def _chunks(
        self, queries: Sequence[Rows]
    ) -> Iterator[tuple[Tensor, RegionalPrior, list[Evaluated], Tensor]]:
        """Runs of m rows, each row a batch of its own, with their features (m, queries, r)."""
        region = queries[0].region
        for rows in torch.arange(len(region), device=region.device).split(_CHUNK_ROWS):
            if len(rows):
                batch = Batch(region[rows], rows[:, None], rows[:, None] >= 0)
                prior = self.prior.select(batch.regions)
                found = [prior.evaluate(own, batch) for own in queries]
                yield rows, prior, found, torch.cat([prior.features(own) for own in found], 1)

    def means(self, queries: Sequence[Rows]) -> Tensor:
        out = queries[0].covariates.new_zeros(len(queries[0]), len(queries))
        for rows, *_, features in self._chunks(queries):
            out[rows] = features @ self._mean
        return out

    def joint_moments(self, queries: Sequence[Rows], shared: bool = False) -> tuple[Tensor, Tensor]:
        means = queries[0].covariates.new_zeros(len(queries[0]), len(queries))
        covariances = means.new_zeros(*means.shape, len(queries))
        for rows, prior, found, features in self._chunks(queries):
            left = [prior.paired_covariance(one, other) for one in found for other in found]
            root = features @ self._root
            means[rows] = features @ self._mean
            covariances[rows] = root @ root.mT + torch.cat(left, 1).unflatten(1, (len(found), -1))
        return means, covariances

    def weighted_sums(self, queries: Sequence[Rows], weights: Tensor) -> tuple[Tensor, Tensor]:
        sums = weights.new_zeros(weights.shape[2], len(self._mean), dtype=torch.float64)
        for rows, *_, features in self._chunks(queries):
            sums += weights[rows].flatten(0, 1).mT @ features.flatten(0, 1)
        root, layout = sums @ self._root.double(), self.prior.layout(queries[0])
        covariance = root @ root.mT
        regions = sorted(range(len(layout.sizes)), key=layout.sizes.__getitem__)
        while regions and (largest := layout.sizes[regions[-1]]):
            count = max(1, _CHUNK_ROWS // largest)
            regions, batch = regions[:-count], layout.batch(regions[-count:])
            covariance += remainder_sums(self.prior, queries, weights, batch, None)
        return sums @ self._mean.double(), covariance
