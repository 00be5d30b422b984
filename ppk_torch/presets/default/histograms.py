"""What all the rows say of a term, for a search that holds only a sample of them.

How much of a term the trend already spans depends on the covariates alone, so the sample can tell.
Whether the outcomes call for the term takes every row, but only their residuals, summed by bin.
"""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from ppk_torch.presets.default.basis import COLUMN, HIGH, LOW, SHIFT, ramp_products
from ppk_torch.presets.default.dictionary import NARROWEST
from ppk_torch.runtime.threads import in_chunks

_MOVES = 3
# The gain in z² that moving a cut point must bring.
_LEAST_GAIN = 3.0


class Bins:
    """Each of the N rows' nearest value in the ``sample``, covariate by covariate."""

    def __init__(self, x: Tensor, sample: Tensor) -> None:
        # Covariate by covariate in memory, since a term reads few of them.
        self.x = torch.empty(x.shape[::-1], dtype=torch.float32, device=x.device).mT.copy_(x)
        self._sample = sample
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

    def totals(self, column: int, values: Tensor) -> Tensor:
        levels, _, bins = self.of(column)
        return torch.bincount(bins, values.double(), len(levels))

    def on_sample(self, column: int, values: Tensor) -> Tensor:
        """(n,): Σ values × g(x[column]) over all rows is this times g at the sample's."""
        totals = self.totals(column, values)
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

    def screen(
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
            pairs = [(some * pull) @ some.mT for some, pull in zip(chosen, pulls, strict=False)]
            return [(own * pulls[:, None]) @ values.mT, *pairs]

        chunks = in_chunks(len(self.residual), self.residual.device, work)
        totals = next(chunks)
        for parts in chunks:
            totals = [total + part for total, part in zip(totals, parts, strict=True)]
        return totals[0], totals[1:]

    def score(self, factors: Tensor, load: int) -> tuple[float, float]:
        """A term's score, and by how much the residuals where it acts exceed the noise."""
        values = self.bins.values(factors)
        column = (values - values.mean()) * self.loads[:, load]
        parts = column * self.residual
        excess = parts.square().sum() / (column.square().sum() + 1e-12)
        return float(parts.sum()), float(excess)

    def histogram(self, others: Tensor, column: int, load: int) -> Tensor:
        """As `Bins.on_sample`, for the scores of ``others`` times a shape in one covariate."""
        return self.bins.on_sample(column, self.pulls[load] * self.bins.values(others))

    def move_cuts(self, factors: Tensor, load: int, coefficient: float) -> Tensor:
        """A term of the fit, with each ramp's ends where all the rows would have them."""
        factors, weight = factors.clone(), self.loads[:, load].square()
        values = self.bins.values(factors)
        pull = self.pulls[load] + coefficient * weight * (values - weight @ values / weight.sum())
        for place in range(int(factors[:, HIGH].isfinite().sum())):
            column = int(factors[place, COLUMN])
            levels = self.bins.of(column)[0]
            if len(levels) > 2:
                others = self.bins.values(torch.cat([factors[:place], factors[place + 1 :]]))
                parts = (pull * others, weight * others, weight * others.square())
                sums = torch.stack([self.bins.totals(column, part) for part in parts])
                factors[place] = _best_ends(factors[place], levels, sums, float(weight.sum()))
        return factors


def _best_ends(factor: Tensor, levels: Tensor, sums: Tensor, weight: float) -> Tensor:
    """From the bins' sums of pull × o, weight × o and weight × o², o being the other factors."""
    steps = 2 ** torch.arange(10, device=levels.device)
    steps = torch.cat([-steps, steps.new_zeros(1), steps])
    for _ in range(_MOVES):
        places = torch.searchsorted(levels, factor[[LOW, HIGH]])[:, None] + steps
        low, high = (levels[each.clamp(0, len(levels) - 1).unique()] for each in places)
        options = factor.repeat(1 + len(low) * len(high), 1)
        options[1:, [LOW, HIGH]] = torch.cartesian_prod(low, high)
        options = options[options[:, HIGH] - options[:, LOW] > NARROWEST / 2]
        z_squared = _z_squared(options, levels, sums, weight)
        if z_squared.max() < z_squared[0] + _LEAST_GAIN:
            break
        factor = options[z_squared.argmax()]
    return factor


def _z_squared(options: Tensor, levels: Tensor, sums: Tensor, weight: float) -> Tensor:
    """Of each ramp, which is a + b x on three runs of bins, from running sums of 1, x and x²."""
    low, high, shift = options[:, LOW], options[:, HIGH], options[:, SHIFT]
    powers = torch.stack([torch.ones_like(levels), levels, levels.square()])
    running = torch.nn.functional.pad((sums[:, None] * powers).cumsum(-1), (1, 0))  # (3, 3, ·)
    below, through = (
        running[..., torch.searchsorted(levels, end.contiguous())] for end in (low, high)
    )
    inside, above = through - below, running[..., -1:] - through
    slope = 1 / (high - low)
    start = -low * slope - shift
    linear = -shift * below[:, 0] + start * inside[:, 0] + slope * inside[:, 1]
    linear += (1 - shift) * above[:, 0]
    square = shift**2 * below[2, 0] + (1 - shift) ** 2 * above[2, 0] + start**2 * inside[2, 0]
    square += 2 * start * slope * inside[2, 1] + slope**2 * inside[2, 2]
    return linear[0].square() / (square - linear[1].square() / weight).clamp_min(1e-6 * weight)
