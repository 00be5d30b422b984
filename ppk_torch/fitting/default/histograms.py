"""What all the rows say of a term, for a search that holds only a sample of them.

How much of a term the trend already spans depends on the covariates alone, so the sample can tell.
Whether the outcomes call for the term takes every row, but only their residuals, summed by bin.
"""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from ppk_torch.fitting.default.cut_points import placed
from ppk_torch.gp.basis import COLUMN, HIGH, ramp_products
from ppk_torch.runtime.fast import large_empty, product
from ppk_torch.runtime.shards import Shards
from ppk_torch.runtime.threads import in_chunks

# Squared residuals exceed the noise by this much by chance alone.
_USUAL_EXCESS = 1.2


class Bins:
    """Each of the N rows' nearest value in the ``sample``, covariate by covariate."""

    def __init__(self, x: Tensor, sample: Tensor, shards: Shards) -> None:
        # Covariate by covariate in memory, since a term reads few of them.
        self.x = large_empty(x[:0].float(), *x.shape[::-1]).mT.copy_(x)
        self._sample, self.shards, self.n_rows = sample, shards, shards.count(x)
        self._found: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    def of(self, column: int) -> tuple[Tensor, Tensor, Tensor]:
        """The bins' values, a sample row that holds each, and every row's bin."""
        if column not in self._found:
            values, order = self._sample[:, column].sort(stable=True)
            first = torch.nn.functional.pad(values.diff() > 0, (1, 0), value=True)
            edges = (values[first][1:] + values[first][:-1]).float() / 2
            bins = torch.bucketize(self.x[:, column], edges, out_int32=True)
            self._found[column] = values[first], order[first], bins
        return self._found[column]

    def totals(self, column: int, *values: Tensor) -> Tensor:
        """(k, bins), for k vectors."""
        levels, _, bins = self.of(column)
        own = [torch.bincount(bins, each.double(), len(levels)).double() for each in values]
        return self.shards.sum(torch.stack(own))

    def on_sample(self, column: int, values: Tensor) -> Tensor:
        """(n,): Σ values × g(x[column]) over all rows is this times g at the sample's."""
        [totals] = self.totals(column, values)
        return totals.new_zeros(len(self._sample)).index_copy(0, self.of(column)[1], totals)

    def values(self, factors: Tensor) -> Tensor:
        """(N,) of one term."""
        used = factors[factors[:, HIGH].isfinite()]
        if not len(used):
            return self.x.new_ones(len(self.x))
        return ramp_products(self.x, used[None])[:, 0]


@dataclass(frozen=True)
class AllRows:
    """The ``residual`` (N,) and the ``loads`` (N, L), in float32 and scaled by the noise."""

    bins: Bins
    residual: Tensor
    loads: Tensor

    @functools.cached_property
    def pulls(self) -> Tensor:
        """(L, N)."""
        return self.loads.mT.contiguous() * self.residual

    def product_scores(
        self, factors: Tensor, paired: list[Tensor], parents: Tensor
    ) -> tuple[Tensor, list[Tensor]]:
        """The scores of C ``factors`` and of their products, under each load.

        Returns those of [1, parents] × [1, factors], (L, 1 + q, 1 + C), and of the pairs within
        each load's ``paired`` factors.
        """

        def work(rows: slice) -> list[Tensor]:
            x, pulls = self.bins.x[rows], self.pulls[:, rows]
            one = x.new_ones(1, len(x))
            values = torch.cat([one, ramp_products(x, factors[:, None]).mT])
            own = torch.cat([one, ramp_products(x, parents).mT])
            chosen = [values[1 + index] for index in paired]
            pairs = [product(c * pull, c.mT) for c, pull in zip(chosen, pulls, strict=False)]
            return [product(own * pulls[:, None], values.mT), *pairs]

        chunks = in_chunks(len(self.residual), self.residual.device, work)
        totals = [part.double() for part in next(chunks)]
        for parts in chunks:
            totals = [total + part for total, part in zip(totals, parts, strict=True)]
        totals = [self.bins.shards.sum(total).float() for total in totals]
        return totals[0], totals[1:]

    def _sums(self, *parts: Tensor) -> list[float]:
        """In float64, so that they do not depend on how the rows are divided."""
        own = torch.stack([part.sum(dtype=torch.float64) for part in parts])
        return self.bins.shards.sum(own).tolist()

    def score(self, factors: Tensor, load: int) -> tuple[float, float, float]:
        """A term's score, its sum of squares, and its `excess`."""
        values = self.bins.values(factors)
        column = values.sub_(self._sums(values)[0] / self.bins.n_rows).mul_(self.loads[:, load])
        parts = column * self.residual
        score, size, spread = self._sums(parts, column.square_(), parts.square())
        return score, size, max(1.0, spread / (size + 1e-12) / _USUAL_EXCESS)

    def excess(self, factors: Tensor, centres: Tensor, load: int) -> Tensor:
        """(T,), at least 1: how far the squared residuals exceed the noise where each term acts."""

        def work(rows: slice) -> Tensor:
            values = ramp_products(self.bins.x[rows], factors) - centres.float()
            weights = torch.stack([self.pulls[load, rows], self.loads[rows, load]]).square()
            return (weights @ values.square()).double()

        chunks = in_chunks(len(self.residual), self.residual.device, work)
        # A list of the small results would keep each chunk's freed memory from being used again.
        spread, size = self.bins.shards.sum(sum(chunks, next(chunks)))
        return (spread / (size + 1e-12) / _USUAL_EXCESS).clamp_min(1)

    def histogram(self, others: Tensor, column: int, load: int) -> Tensor:
        """As `Bins.on_sample`, for the scores of ``others`` times a shape in one covariate."""
        return self.bins.on_sample(column, self.pulls[load] * self.bins.values(others))

    def move_cuts(self, factors: Tensor, load: int, coefficient: float) -> Tensor:
        """A term of the fit, with each ramp's ends where all the rows would have them."""
        factors, weight = factors.clone(), self.loads[:, load].square()
        values = self.bins.values(factors)
        total, moment = self._sums(weight, weight * values)
        pull = self.pulls[load] + coefficient * weight * (values - moment / total)
        for place in range(int(factors[:, HIGH].isfinite().sum())):
            column = int(factors[place, COLUMN])
            levels = self.bins.of(column)[0]
            if len(levels) > 2:
                others = self.bins.values(torch.cat([factors[:place], factors[place + 1 :]]))
                parts = (pull * others, weight * others, weight * others.square())
                sums = self.bins.totals(column, *parts)
                factors[place] = placed(factors[place], levels, sums, total)
        return factors
