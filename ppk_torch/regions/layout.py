"""Rows in any order, seen as a padded batch with one slab to a region."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ppk_torch.runtime.autograd import to_list


@dataclass(frozen=True)
class Batch:
    """The rows of k regions, padded to M. Padding repeats the region's rows, and is masked out."""

    regions: Tensor  # (k,)
    rows: Tensor  # (k, M)
    mask: Tensor  # (k, M), true at real rows

    def gather(self, values: Tensor) -> Tensor:
        """Lay rows out by region, (n, ...) → (k, M, ...), with zeros at the padding."""
        mask = self.mask.reshape(*self.mask.shape, *[1] * (values.ndim - 1))
        return values[self.rows] * mask

    def scatter(self, values: Tensor, n_rows: int) -> Tensor:
        """Put rows back in order, (k, M, ...) → (n, ...), with zeros outside the batch."""
        out = values.new_zeros(n_rows, *values.shape[2:])
        self.add_to(out, values)
        return out

    def block_diagonal(self, blocks: Tensor, n_rows: int) -> Tensor:
        """The matrix of the regions' ``blocks``, (k, M, M) → (n, n), with its rows in order."""
        places = self.rows[:, :, None] * n_rows + self.rows[:, None]
        real = blocks * (self.mask[:, :, None] & self.mask[:, None])
        out = blocks.new_zeros(n_rows**2).index_add_(0, places.flatten(), real.flatten())
        return out.view(n_rows, n_rows)

    def add_to(self, out: Tensor, values: Tensor) -> None:
        mask = self.mask.reshape(*self.mask.shape, *[1] * (values.ndim - 2))
        out.index_add_(0, self.rows.flatten(), (values * mask).flatten(0, 1))

    def among(self, kept: Tensor, n_rows: int) -> "Batch":
        """The batch of the distinct ``kept`` rows, numbered anew. All others become padding."""
        numbers = torch.arange(len(kept), device=kept.device)
        rows = kept.new_full((n_rows,), -1).index_copy(0, kept, numbers)[self.rows]
        return Batch(self.regions, rows.clamp_min(0), self.mask & (rows >= 0))

    def by_region(self) -> list["Batch"]:
        """A batch for each region, without the padding at its end."""
        return [
            Batch(self.regions[[i]], self.rows[[i], : max(1, size)], self.mask[[i], : max(1, size)])
            for i, size in enumerate(to_list(self.mask.sum(1)))
        ]

    def tiles(self, width: int) -> list["Batch"]:
        """The batch cut along M into pieces of at most ``width``."""
        pieces = zip(self.rows.split(width, 1), self.mask.split(width, 1), strict=True)
        return [Batch(self.regions, rows, mask) for rows, mask in pieces]

    def to(self, device: torch.device | None = None, dtype: object = None) -> "Batch":
        """The batch on ``device``. It ignores the dtype that linear operators pass."""
        return Batch(self.regions.to(device), self.rows.to(device), self.mask.to(device))


class Layout:
    """Which rows each region holds."""

    def __init__(self, region: Tensor, n_regions: int) -> None:
        self._order = torch.argsort(region, stable=True)
        self._sizes = torch.bincount(region, minlength=n_regions)
        self._starts = self._sizes.cumsum(0) - self._sizes
        self.sizes: list[int] = to_list(self._sizes)

    def batch(self, regions: Sequence[int] | None = None) -> Batch:
        """The batch of the given regions, or of all of them."""
        chosen = range(len(self.sizes)) if regions is None else regions
        device = self._order.device
        index = torch.tensor(list(chosen), dtype=torch.long, device=device)
        slots = torch.arange(max(self.sizes[k] for k in chosen), device=device)
        sizes = self._sizes[index, None]
        places = self._starts[index, None] + slots % sizes.clamp_min(1)
        return Batch(index, self._order[places.clamp_max(len(self._order) - 1)], slots < sizes)

    def occupied(self) -> Batch:
        """The batch of the regions that hold a row."""
        return self.batch([k for k, size in enumerate(self.sizes) if size] or [0])
