"""A search for the steps, hinges and interactions that a smooth trend misses.

A term is a product of up to three factors, times a load: w for an effect, 1 for the baseline.
It is taken when its Bayes factor outweighs the number of terms of its kind that were tried.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ppk_torch.fitting.default.candidates import MAX_FACTORS, Candidates, Proposer
from ppk_torch.fitting.default.dictionary import Dictionary
from ppk_torch.fitting.default.histograms import AllRows
from ppk_torch.fitting.default.refiner import Refiner
from ppk_torch.fitting.default.residual import Residual, log_bayes_factor, prior_deviation
from ppk_torch.gp.basis import COLUMN, HIGH, ramp_products
from ppk_torch.gp.features import Features
from ppk_torch.gp.trend_kernel import TrendKernel

# Loads, and the trends that go with them, are the effect's, the baseline's, then further effects'.
BASELINE = 1
# Log odds above which a term is beyond doubt, even under an approximate likelihood.
CERTAIN = 10.0
# These bound one search's time: its terms, and the refined candidates that may fail in a row.
_MOST_TERMS, _MISSES = 48, 3
# How many effectively different shapes a many-valued covariate offers.
_SHAPES = 8
# However sure, a term of the baseline that explains less of the noise would not help the effect.
_LEAST_SHARE = 1e-4
# Beyond this many deviations of the outcome, a term's prior falls off as Cauchy's does. Otherwise
# one stray row in a thin arm could buy a hinge of any size.
_PLAUSIBLE = 3.0


@dataclass(frozen=True)
class Term:
    """(Π ``factors`` − ``centre``) × the load, whose coefficient has a prior ``deviation``."""

    factors: Tensor  # (3, 4), as in basis.py
    load: int
    centre: float
    deviation: float
    log_prior_odds: float  # if it were the only term
    log_odds: float = 0.0
    excess: float = 1.0  # see `AllRows.excess`
    starts: bool = False  # whether the average's chains start with it

    @property
    def columns(self) -> list[int]:
        """The covariate of each factor."""
        return self.factors[self.factors[:, HIGH].isfinite(), COLUMN].long().tolist()


class View(NamedTuple):
    """A fit, as a search on a sample of n rows sees it. All is scaled by the noise."""

    loads: Tensor  # (n, L)
    shapes: Tensor  # (n, L), each load's fitted function less its mean
    residual: Residual
    whole: AllRows


def term_places(trends: Sequence[TrendKernel], terms: Sequence[Term]) -> dict[int, Term]:
    """Each of the trends' ``terms``, by its place among their features."""
    features, places = Features(trends), dict[int, Term]()
    for load in range(len(trends)):
        own = [term for term in terms if term.load == load]
        places.update(zip(features[load, "terms"].places, own, strict=True))
    return places


def bonus_beside(n_terms: int) -> float:
    """The more terms a function is known to have, the likelier it has another."""
    return math.log(1 + n_terms)


class TermSearch:
    """Forward selection on a ``sample`` (n, p), with the covariates ``allowed`` (L, p) by load."""

    def __init__(self, sample: Tensor, allowed: Tensor) -> None:
        self.sample, self.dictionary = sample, Dictionary.of(sample)
        self._refiner = Refiner(sample, self.dictionary)
        self._chances = allowed.to(sample) / allowed.sum(1, keepdim=True)

    def run(
        self, view: View, known: Sequence[Term], loads: Sequence[int] | None = None
    ) -> tuple[list[Term], list[Candidates]]:
        """New terms under these ``loads``, or all, and the candidates that were looked at.

        The view's residual already allows for the ``known`` terms.
        """
        if not len(self.dictionary.factors):
            return [], []
        proposers = [
            Proposer(self.sample, self.dictionary, view.loads, load, view.shapes[:, load], own > 0)
            for load, own in enumerate(self._chances)
        ]
        wanted = range(len(proposers)) if loads is None else loads
        terms, residual, seen = list(known), view.residual, list[Candidates]()
        paired = [proposer.paired for proposer in proposers]
        # Each round can add a factor to the terms found so far. The learner's loop adds the last.
        for _ in range(MAX_FACTORS - (loads is None)):
            none = self.sample.new_empty(0, MAX_FACTORS, 4)
            parents = torch.cat([none, *(term.factors[None] for term in terms)])
            scores, own_pairs = view.whole.product_scores(self.dictionary.factors, paired, parents)
            if not seen:
                singles = [proposers[load].singles(scores[load, 0, 1:]) for load in wanted]
                seen, pairs, paired = [*singles], own_pairs, []
            products = [
                proposers[load].products(residual, parents, scores[load, 1:], pairs[load])
                for load in wanted
            ]
            seen += products
            limit = len(known) + _MOST_TERMS
            residual = self._take(
                view._replace(residual=residual), singles + products, terms, limit
            )
            if len(terms) in (len(parents), limit):
                break
        return terms[len(known) :], seen

    def _cost(self, factors: Tensor, load: int, n_rows: int) -> Tensor:
        """−log prior odds: the log of how many terms of each one's kind there are."""
        columns = factors[..., COLUMN].long()
        shaped = self.dictionary.many_valued[columns].double()
        each = shaped * math.log(_SHAPES) - self._chances[load, columns].log()
        worth = (load == BASELINE) * _LEAST_SHARE * n_rows / 2
        return each.where(factors[..., HIGH].isfinite(), 0).sum(-1) + 1 + worth

    def _take(self, view: View, pools: list[Candidates], terms: list[Term], limit: int) -> Residual:
        """Append to ``terms``, best first, the candidates whose odds are better than even."""
        pools = [pool for pool in pools if len(pool.factors)]
        costs = [self._cost(pool.factors, pool.load, view.whole.bins.n_rows) for pool in pools]
        missed: list[tuple[Candidates, int]] = []
        while len(terms) < limit and len(missed) < _MISSES:
            bonus = bonus_beside(len(terms))
            odds = [
                log_bayes_factor(pool.z_squared(view.residual)) - cost + bonus
                for pool, cost in zip(pools, costs, strict=True)
            ]
            pool, own = max(zip(pools, odds, strict=True), key=lambda pair: float(pair[1].max()))
            best = int(own.argmax())
            # Moving a threshold can gain a little, so a near miss is refined too.
            if own[best] < -1 or not pool.open[best]:
                break
            pool.open[best] = False
            load = view.loads[:, pool.load]
            factors = self._refiner(view.residual, pool.factors[best], pool.load, load, view.whole)
            term, residual = self._weigh(view, factors, pool.load, bonus)
            if term.log_odds < 0:
                missed.append((pool, best))
            else:
                terms.append(term)
                view = view._replace(residual=residual)
        for pool, index in missed:
            pool.open[index] = True
        return view.residual

    def _weigh(self, view: View, factors: Tensor, load: int, bonus: float) -> tuple[Term, Residual]:
        """The term, and the residual once it is taken."""
        values = ramp_products(self.sample, factors[None])[:, 0]
        column = (values - values.mean()) * view.loads[:, load]
        score, information = view.residual.measure(column[:, None], view.loads[:, load])
        beyond, size, excess = view.whole.score(factors, load)
        # The sample may hold almost none of the rows in which a term acts.
        missing = max(0.0, size - float(column @ column))
        score, information = score + beyond, information + missing
        z_squared = score.square() / information
        evidence = float(log_bayes_factor(z_squared))
        # Where the residuals exceed the noise, a few wild rows would otherwise prove anything.
        robust = float(log_bayes_factor(z_squared / excess))
        deviation = float(prior_deviation(score, information)) or 1.0
        log_odds = robust - float(self._cost(factors, load, view.whole.bins.n_rows))
        log_odds -= 2 * math.log(max(1.0, deviation / _PLAUSIBLE))
        log_odds = log_odds if information.isfinite() else -math.inf
        centre = float(values.mean())
        term = Term(factors, load, centre, deviation, log_odds - evidence, log_odds + bonus)
        after = view.residual.including(column, (deviation**-2 + missing) ** -0.5, float(score))
        return term, after
