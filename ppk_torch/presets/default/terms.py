"""A search for the steps, hinges and interactions that a smooth trend misses.

A term is a product of up to three factors, times a load: w for the effect, 1 for the baseline.
It is taken when its Bayes factor outweighs the number of terms of its kind that were tried.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ppk_torch.presets.default.basis import COLUMN, HIGH, LOW, SHIFT, UNIT_FACTOR, ramp_products
from ppk_torch.presets.default.candidates import Candidates, Screen
from ppk_torch.presets.default.dictionary import NARROWEST, Dictionary
from ppk_torch.presets.default.residual import Residual, log_bayes_factor, prior_deviation

MAX_TERMS, N_DOUBTFUL = 48, 5
# Log odds above which a term is beyond doubt, and down to which it is kept for the mixture.
CERTAIN, DOUBTFUL = 10.0, -3.0
_ROUNDS, _MISSES = 4, 3
# How many effectively different shapes a many-valued covariate offers.
_SHAPES = 8


@dataclass(frozen=True)
class Term:
    factors: Tensor  # (3, 4), as in basis.py
    load: int
    centre: float
    deviation: float  # of its coefficient's prior
    log_prior_odds: float
    log_odds: float


class TermSearch:
    """Forward selection on the rows ``x`` (n, p). With ``doubtful``, near misses are kept too."""

    def __init__(self, x: Tensor, doubtful: bool) -> None:
        self._n_doubtful = N_DOUBTFUL * doubtful
        self._x, self._dictionary = x, Dictionary.of(x)
        self._orders: dict[int, Tensor] = {}

    def run(self, loads: Tensor, residual: Residual) -> list[Term]:
        """``loads`` (n, L) and ``residual`` are scaled by the noise."""
        terms: list[Term] = []
        if not len(self._dictionary.factors):
            return terms
        screens = [
            Screen(self._x, self._dictionary, loads, load, residual.targets)
            for load in range(loads.shape[1])
        ]
        for _ in range(_ROUNDS):
            taken = [term.factors for term in terms]
            pools = [
                p for screen in screens for p in (screen.singles, screen.products(residual, taken))
            ]
            residual = self._take(loads, residual, pools, terms, 0.0, MAX_TERMS)
            if len(terms) in (len(taken), MAX_TERMS):
                break
        self._take(loads, residual, pools, terms, DOUBTFUL, len(terms) + self._n_doubtful)
        return terms

    def _cost(self, factors: Tensor) -> Tensor:
        """−log prior odds: the log of how many terms of each one's kind there are."""
        shaped = self._dictionary.many_valued[factors[..., COLUMN].long()].double()
        each = math.log(self._x.shape[1]) + shaped * math.log(_SHAPES)
        return (each * factors[..., HIGH].isfinite()).sum(-1) + 1

    def _take(
        self,
        loads: Tensor,
        residual: Residual,
        pools: list[Candidates],
        terms: list[Term],
        least: float,
        limit: int,
    ) -> Residual:
        """Append to ``terms``, best first, the candidates whose log odds are at least ``least``."""
        pools = [pool for pool in pools if len(pool.factors)]
        missed: list[tuple[Candidates, int]] = []
        while len(terms) < limit and len(missed) < _MISSES:
            # The more terms a function is known to have, the likelier it has another.
            bonus = math.log(1 + sum(term.log_odds > 0 for term in terms))
            odds = [
                log_bayes_factor(p.z_squared(residual)) - self._cost(p.factors) + bonus
                for p in pools
            ]
            pool, own = max(zip(pools, odds, strict=True), key=lambda pair: float(pair[1].max()))
            best = int(own.argmax())
            # Moving a threshold can gain a little, so a near miss is refined too.
            if own[best] < least - 1 or not pool.open[best]:
                break
            pool.open[best] = False
            load = loads[:, pool.load]
            factors = self._refine(residual, pool.factors[best], load)
            term, column = self._weigh(residual, factors, pool.load, load, bonus)
            if term.log_odds < least:
                missed.append((pool, best))
            else:
                terms.append(term)
                residual = residual.including(column, term.deviation)
        for pool, index in missed:
            pool.open[index] = True
        return residual

    def _weigh(
        self, residual: Residual, factors: Tensor, number: int, load: Tensor, bonus: float
    ) -> tuple[Term, Tensor]:
        values = ramp_products(self._x, factors[None])[:, 0]
        column = (values - values.mean()) * load
        score, information = residual.measure(column[:, None])
        evidence = float(log_bayes_factor(score.square() / information))
        # Evidence that the sandwich variance does not bear out counts against the term.
        robust = float(log_bayes_factor(1.2 * residual.robust_z_squared(column)))
        log_odds = min(evidence, robust) + bonus - float(self._cost(factors))
        log_odds = log_odds if information.isfinite() else -math.inf
        deviation = float(prior_deviation(score, information))
        return Term(
            factors, number, float(values.mean()), deviation, log_odds - evidence, log_odds
        ), column

    def _refine(self, residual: Residual, factors: Tensor, load: Tensor) -> Tensor:
        """Each factor in turn takes the best shape, threshold and side for its covariate."""
        n_used, known = int(factors[:, HIGH].isfinite().sum()), self._dictionary.factors
        for place in range(n_used):
            factor, factors = factors[place], factors.clone()
            factors[place] = factors.new_tensor(UNIT_FACTOR)
            others = ramp_products(self._x, factors[None])
            options = factor[None]
            if self._dictionary.many_valued[int(factor[COLUMN])]:
                step = self._best_step(residual, others[:, 0] * load, factor)
                options = torch.cat([options, step, known[known[:, COLUMN] == factor[COLUMN]]])
            if n_used > 1:
                sides = options.repeat(2, 1)
                sides[: len(options), SHIFT], sides[len(options) :, SHIFT] = 0, 1
                options = torch.cat([options, sides])
            values = ramp_products(self._x, options[:, None]) * others
            score, information = residual.measure((values - values.mean(0)) * load[:, None])
            factors[place] = options[(score.square() / information).argmax()]
        return factors

    def _best_step(self, residual: Residual, base: Tensor, factor: Tensor) -> Tensor:
        """(1, 4): a ramp across the thresholds at which a step is plausible, from running sums."""
        column = int(factor[COLUMN])
        if column not in self._orders:
            self._orders[column] = self._x[:, column].argsort(stable=True)
        order = self._orders[column]
        position, base = self._x[order, column], base[order]
        # The feature is base × (1[x > threshold] − shift): (1 − shift) × all, less the rows below.
        rest = 1 - factor[SHIFT]
        scores, explained, squares = (
            part.cumsum(-1)
            for part in (
                residual.values[order] * base,
                residual.basis[order].mT.contiguous().mul_(base),
                base.square(),
            )
        )
        explained = explained.sub_(rest * explained[:, -1:]).square_().sum(0)
        information = (rest**2 * squares[-1] + (1 - 2 * rest) * squares - explained).clamp_min(
            1e-6 * squares[-1] + 1e-12
        )
        evidence = log_bayes_factor((scores - rest * scores[-1]).square() / information)[:-1]
        mass = evidence.masked_fill(position.diff() <= 0, -1e30).softmax(0).cumsum(0)
        first, last = torch.searchsorted(mass, mass.new_tensor([0.1, 0.9])).clamp_max(len(mass) - 1)
        step = factor.clone()
        step[LOW], step[HIGH] = (
            position[first],
            position[last + 1].clamp_min(position[first] + NARROWEST),
        )
        return step[None]
