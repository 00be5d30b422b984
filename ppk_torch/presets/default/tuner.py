"""Tunes the default model at a bounded cost, on a small copy of it.

The copy has an even sample of the rows, a smaller trend, and regions cut into small blocks. It is
always in float64, which keeps the line search, and so the answer, the same in either precision.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ppk_torch.gp.model import PatchworkGP
from ppk_torch.optimisers.lbfgs import minimise
from ppk_torch.optimisers.objective import Objective
from ppk_torch.presets.default.hyperpriors import knobs, penalty
from ppk_torch.presets.default.inducing import evenly_spaced
from ppk_torch.presets.default.residual import Residual
from ppk_torch.presets.default.structure import Structure, copy_hyperparameters, trends_of
from ppk_torch.presets.default.terms import Term, TermSearch
from ppk_torch.presets.default.training_rows import TrainingRows
from ppk_torch.presets.hyperparameters import assign_table
from ppk_torch.presets.options import Options
from ppk_torch.runtime.threads import workers

TUNING_ROWS, TUNING_RANK, BLOCK_ROWS = 4000, 48, 50
# Beyond this many regions, neighbours form a band that shares its regional hyperparameters.
MOST_BANDS = 25


class Tuner:
    def __init__(self, rows: TrainingRows, n_design_columns: int, options: Options) -> None:
        self._options, device = options, options.device
        width, n_regions = len(rows.names), len(rows.pseudo_inputs) + 1
        chosen = evenly_spaced(len(rows.inputs), TUNING_ROWS, device)
        x = torch.as_tensor(rows.inputs[:, :width], device=device)
        self.structure = Structure.of(x, chosen, rows.names, n_design_columns, options)
        self._search = TermSearch(x[chosen], doubtful=options.recipe.averaging)

        index, n_bands = chosen.cpu().numpy(), min(n_regions, MOST_BANDS)
        inputs = rows.inputs[index]
        band_of_region = np.arange(n_regions) * n_bands // n_regions
        sizes = np.bincount(band_of_region[inputs[:, width].astype(int)], minlength=n_bands)
        n_blocks = np.maximum(1, np.round(sizes / BLOCK_ROWS)).astype(int)
        first_block = n_blocks.cumsum() - n_blocks
        bands = zip(first_block, sizes, n_blocks, strict=True)
        inputs[:, width] = np.concatenate(
            [first + np.arange(n) * k // max(n, 1) for first, n, k in bands]
        )
        band_of_block = np.repeat(np.arange(n_bands), n_blocks)
        self._region_of_block = np.searchsorted(band_of_region, band_of_block)

        def tensor(values: np.ndarray) -> Tensor:
            return torch.as_tensor(values, device=device)

        self._bands, self._first_block = tensor(band_of_block), tensor(first_block)
        self.block_of_region = tensor(first_block[band_of_region])
        self._inputs, self._targets = tensor(inputs), tensor(rows.targets[index])
        self._scatter, self._n_rows = tensor(rows.scatter[index]), int(rows.counts[index].sum())
        # Cells that never differ within are copies of a row, and say nothing about the noise.
        self._scattered = rows.scatter[index].sum() > 1e-12
        self._rank = min(TUNING_RANK, options.n_inducing_points or TUNING_RANK, -(-len(index) // 2))
        self.model = self._build(self.structure.starting_kernels(), ())

    def _build(self, kernels: Sequence[torch.nn.Module], terms: Sequence[Term]) -> PatchworkGP:
        no_points = self._inputs.new_empty(len(self._bands) - 1, 0, self.structure.x.shape[1])
        return self.structure.build(
            self._inputs, self._targets, no_points, kernels, self._rank, terms
        )

    def rebuild(self, terms: Sequence[Term] = ()) -> None:
        """Keep the hyperparameters, move the inducing points to suit them, and take ``terms``."""
        previous = self.model
        self.model = self._build([trend.base_kernel for trend in trends_of(previous)], terms)
        copy_hyperparameters(previous, self.model, slice(None))

    def start_from(self, table: pd.DataFrame) -> None:
        assign_table(self.model, table.iloc[self._region_of_block], self.structure.labels)
        self.rebuild()

    def _penalty(self) -> Tensor:
        value = penalty(self.model, self._options, self._first_block)
        if self._scattered:
            noise = self.model.likelihood.noise_at(self._inputs[:, :-1])
            value = (
                value + ((self._inputs[:, -1] - 1) * noise.log() + self._scatter / noise).sum() / 2
            )
        return value

    def tune(self, max_iter: int) -> bool:
        """Move towards the posterior mode. True if that settled."""
        options, objective = self._options, Objective(self.model, self._options.resources)
        turned = knobs(self.model, options, self._bands, self._n_rows)
        tolerance = 0.2 + len(self._targets) / 8000
        with workers(len(objective.batches), options.device) as pool:
            return minimise(
                objective,
                turned,
                self._penalty,
                pool,
                max_iter,
                options.resources.verbose,
                tolerance,
            )

    def find_terms(self) -> list[Term]:
        """Searched from none, so that the hyperparameters alone fix the fitted model.

        The search takes the remainder for more noise.
        """
        self.rebuild()
        if not self._options.recipe.searched_terms:
            return []
        described = self.model.covar_module.describe(stitched=False)
        given = described.outcomes(self._inputs)
        batch = described.prior.layout(given).batch()
        regional = described.prior.select(batch.regions)
        rows = regional.evaluate(given, batch)
        variance = regional.paired_covariance(rows, rows).clamp_min(0)
        variance += self.model.likelihood.noise_at(self._inputs)[batch.rows]
        loads = torch.stack([values.load for values in rows.values if values], -1)
        columns = regional.features(rows, loads, self._targets[batch.rows, None])
        columns = (columns * variance.rsqrt()[..., None])[batch.mask]
        return self._search.run(columns[:, -3:-1], Residual.of(columns[:, :-3], columns[:, -1]))
