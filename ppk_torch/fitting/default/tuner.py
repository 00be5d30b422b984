"""Tunes the default model's kernels at a bounded cost, on a small copy of it.

The copy has an even sample of the rows, a smaller trend, and regions cut into small blocks. Its
precision does not follow the fit's, so the answer is the same in either.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ppk_torch.errors import NumericalError
from ppk_torch.fitting.agreement import follow_lead
from ppk_torch.fitting.default.clusters import anchors
from ppk_torch.fitting.default.hyperpriors import knobs, penalty
from ppk_torch.fitting.default.structure import Structure
from ppk_torch.fitting.default.terms import Term
from ppk_torch.fitting.default.working_rows import WorkingRows
from ppk_torch.fitting.hyperparameters import assign_table
from ppk_torch.fitting.inducing import evenly_spaced
from ppk_torch.fitting.pooling import scatter_loss
from ppk_torch.gp.features import Features, trends_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.optimisers.lbfgs import immaterial_gain, minimise
from ppk_torch.optimisers.objective import Objective
from ppk_torch.regions.partition import Partition, unstitched_partition
from ppk_torch.runtime.shards import ALONE
from ppk_torch.runtime.threads import workers

# These bound the cost of a step, whatever the size of the table.
TUNING_ROWS, TUNING_RANK, BLOCK_ROWS = 4000, 48, 50
# Every further load has a trend of its own, so each gets half.
_FURTHER_RANK = TUNING_RANK // 2
# Beyond this many regions, neighbours form a band that shares its regional hyperparameters.
MOST_BANDS = 25
# Rows × features² that one step may take, and the rows that it takes whatever they cost.
_STEP_WORK, _FEWEST_ROWS = 4e8, 2000
# float32 serves for many rows, if the noise is at least this share of the outcome's variance.
_COARSE_NOISE = 0.01


class Tuner:
    """``rows`` are a sample, in the order of the table's ``n_regions``."""

    def __init__(self, structure: Structure, rows: WorkingRows, n_regions: int) -> None:
        self._structure, self._options = structure, structure.options
        self._band_of_region = np.arange(n_regions) * min(n_regions, MOST_BANDS) // n_regions
        rank = min(TUNING_RANK, self._options.n_inducing_points or TUNING_RANK, -(-len(rows) // 2))
        self.ranks = (rank, rank, *[min(rank, _FURTHER_RANK)] * (structure.n_trends - 2))
        self._coarse = bool(self._options.optimizer)  # values that stay fixed are not rounded
        self._terms: Sequence[Term] = ()
        self.model: PatchworkGP = structure.build(
            *self._take(rows, torch.float64), structure.starting_kernels(), self.ranks, (), ALONE
        )

    def _take(self, rows: WorkingRows, dtype: torch.dtype) -> tuple[Tensor, Tensor, Partition]:
        """Cut these rows into blocks. Returns the inputs, targets and partition."""
        regions, band_of_region = rows.regions, self._band_of_region
        sizes = np.bincount(band_of_region[regions], minlength=band_of_region[-1] + 1)
        n_blocks = np.maximum(1, np.round(sizes / BLOCK_ROWS)).astype(int)
        first_block = n_blocks.cumsum() - n_blocks
        bands = zip(first_block, sizes, n_blocks, strict=True)
        blocks = np.concatenate([first + np.arange(n) * k // max(n, 1) for first, n, k in bands])
        if (clusters := rows.clusters) is not None:
            blocks = blocks[anchors(clusters, ALONE)]
        band_of_block = np.repeat(np.arange(len(sizes)), n_blocks)
        self._region_of_block = np.searchsorted(band_of_region, band_of_block)

        def tensor(values: np.ndarray) -> Tensor:
            return torch.as_tensor(values, device=self._options.device)

        self._rows, self._bands = rows, tensor(band_of_block)
        self._first_block = tensor(first_block)
        self.block_of_region = tensor(first_block[band_of_region])
        inputs, targets = (part.to(dtype, copy=True) for part in rows.in_regions(blocks).data())
        return inputs, targets, unstitched_partition(len(band_of_block), rows.covariates.to(dtype))

    def rebuild(self, rows: WorkingRows, terms: Sequence[Term] = (), rough: bool = False) -> None:
        """Keep the hyperparameters, and move the inducing points to suit them.

        Takes as many of the rows as it can afford, or half of those for a ``rough`` start.
        """
        dtype, before, self._terms = torch.float64, self._first_block, terms
        n_features = Features(trends_of(self.model)).size
        affordable = max(_FEWEST_ROWS, int(_STEP_WORK / n_features**2)) // (1 + rough)
        rows = rows[evenly_spaced(len(rows), min(len(rows), affordable), self._options.device)]
        noisy = self.model.likelihood.noise.min() > _COARSE_NOISE * rows.heaviest()
        if self._coarse and noisy and len(rows) >= _FEWEST_ROWS:
            dtype = torch.float32
        inputs, targets, blocks = self._take(rows, dtype)
        self.model = self._structure.rebuild(
            self.model, before[self._bands], (inputs, targets), blocks, self.ranks, terms, ALONE
        )

    def take_clusters(self, source: PatchworkGP) -> None:
        """Their deviations, which are not tuned here, and the noise that goes with them."""
        own, other = (model.covar_module.base_kernel.clusters for model in (self.model, source))
        own.cluster_deviation.copy_(other.cluster_deviation)
        self.model.likelihood.noise *= source.likelihood.noise[0] / self.model.likelihood.noise[0]

    def start_from(self, table: pd.DataFrame) -> None:
        assign_table(self.model, table.iloc[self._region_of_block], self._structure.labels)
        self.rebuild(self._rows)

    def _penalty(self) -> Tensor:
        value = penalty(self.model, self._structure, self._first_block)
        if self._structure.is_linear and (scatter := self._rows.within()) is not None:
            counts = self._rows.counts
            noise = self.model.likelihood.noise_at(self.model.train_inputs[0]) * counts
            value = value + scatter_loss(counts, scatter, noise)
        return value

    def tune(self, max_iter: int) -> bool:
        """Move towards the posterior mode. True if that settled."""
        shards, settled = self._options.resources.shards, self._attempt(max_iter)
        follow_lead(shards, self.model)
        return shards.gather(settled)[0]

    def _attempt(self, max_iter: int) -> bool:
        try:
            return self._minimise(max_iter)
        except NumericalError:
            if self.model.train_targets.dtype == torch.float64:
                raise
        # A long step can reach kernels that float32 cannot factorise.
        self._coarse = False
        self.rebuild(self._rows, self._terms)
        return self._minimise(max_iter)

    def _minimise(self, max_iter: int) -> bool:
        options, resources = self._options, self._options.resources
        # Dividing so little work would change its rounding, and L-BFGS would then stop elsewhere.
        objective = Objective(self.model, resources.alone() if resources.sharded else resources)
        n_rows, verbose = int(self._rows.counts.sum()), options.resources.verbose
        turned = knobs(self.model, self._structure, self._bands, n_rows)
        tolerance = max(0.2 + len(self._rows) / 8000, immaterial_gain(turned))
        with workers(len(objective.batches), options.device) as pool:
            return minimise(objective, turned, self._penalty, pool, max_iter, verbose, tolerance)
