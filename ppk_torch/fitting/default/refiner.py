"""Improves a candidate term, one factor at a time."""

import torch
from torch import Tensor

from ppk_torch.fitting.default.dictionary import NARROWEST, Dictionary
from ppk_torch.fitting.default.histograms import AllRows
from ppk_torch.fitting.default.residual import Residual, log_bayes_factor
from ppk_torch.gp.basis import COLUMN, HIGH, LOW, SHIFT, UNIT_FACTOR, ramp_products


class Refiner:
    """On the rows ``x`` (n, p) of a search."""

    def __init__(self, x: Tensor, dictionary: Dictionary) -> None:
        self._x, self._dictionary = x, dictionary
        self._orders: dict[int, Tensor] = {}

    def __call__(
        self, residual: Residual, factors: Tensor, number: int, load: Tensor, whole: AllRows
    ) -> Tensor:
        """Each factor in turn takes the best shape, threshold and side for its covariate."""
        n_used, known = int(factors[:, HIGH].isfinite().sum()), self._dictionary.factors
        for place in range(n_used):
            factor, factors = factors[place], factors.clone()
            factors[place] = factors.new_tensor(UNIT_FACTOR)
            others = ramp_products(self._x, factors[None])
            options = factor[None]
            beyond = whole.histogram(factors, int(factor[COLUMN]), number)
            if self._dictionary.many_valued[int(factor[COLUMN])]:
                step = self._best_step(residual, others[:, 0], load, beyond, factor)
                options = torch.cat([options, step, known[known[:, COLUMN] == factor[COLUMN]]])
            if n_used > 1:
                sides = options.repeat(2, 1)
                sides[: len(options), SHIFT], sides[len(options) :, SHIFT] = 0, 1
                options = torch.cat([options, sides])
            shapes = ramp_products(self._x, options[:, None])
            values = (shapes * others).float()
            columns = (values - values.mean(0)).mul_(load[:, None].float())
            score, information = residual.measure(columns, load)
            factors[place] = options[((score + beyond @ shapes).square() / information).argmax()]
        return factors

    def _best_step(
        self, residual: Residual, others: Tensor, load: Tensor, beyond: Tensor, factor: Tensor
    ) -> Tensor:
        """(1, 4): a ramp across the thresholds at which a step is plausible, from running sums."""
        column = int(factor[COLUMN])
        if column not in self._orders:
            self._orders[column] = self._x[:, column].argsort(stable=True)
        order = self._orders[column]
        position, base = self._x[order, column], (others * load)[order]
        # The feature is base × (1[x > threshold] − shift): (1 − shift) × all, less the rows below.
        rest = 1 - factor[SHIFT]
        scores, explained, squares = (
            part.cumsum_(-1)
            for part in (
                residual.values[order] * base + beyond[order],
                residual.rough_basis.index_select(1, order).mul_(base.float()),
                base.square(),
            )
        )
        explained = explained.sub_(rest * explained[:, -1:]).square_().sum(0)
        information = (rest**2 * squares[-1] + (1 - 2 * rest) * squares - explained).clamp_min(
            1e-5 * squares[-1] + 1e-12
        )
        information += residual.missed(load)
        evidence = log_bayes_factor((scores - rest * scores[-1]).square() / information)[:-1]
        mass = evidence.masked_fill(position.diff() <= 0, -1e30).softmax(0).cumsum(0)
        first, last = torch.searchsorted(mass, mass.new_tensor([0.1, 0.9])).clamp_max(len(mass) - 1)
        step = factor.clone()
        step[LOW] = position[first]
        step[HIGH] = position[last + 1].clamp_min(position[first] + NARROWEST)
        return step[None]
