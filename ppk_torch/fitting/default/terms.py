"""A search for the steps, hinges and interactions that a smooth trend misses.

A term is a product of up to three factors, times a load: w for an effect, 1 for the baseline.
It is taken when its Bayes factor outweighs the number of terms of its kind that were tried.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ppk_torch.fitting.default.candidates import MAX_FACTORS, Candidates, Screen, corners
from ppk_torch.fitting.default.dictionary import Dictionary
from ppk_torch.fitting.default.histograms import AllRows
from ppk_torch.fitting.default.refiner import Refiner
from ppk_torch.fitting.default.residual import Residual, log_bayes_factor, prior_deviation
from ppk_torch.gp.basis import COLUMN, HIGH, ramp_products

# Loads, and the trends that go with them, are the effect's, the baseline's, then further effects'.
BASELINE = 1
MAX_TERMS, N_DOUBTFUL, _N_RIVALS = 48, 5, 6
# Log odds above which a term is beyond doubt, and down to which it is kept for the mixture.
CERTAIN, DOUBTFUL = 10.0, -3.0
_ROUNDS, _ROUNDS_ON_ALL_ROWS, _MISSES, _CORNERED = 4, 2, 3, 6
# How many effectively different shapes a many-valued covariate offers.
_SHAPES = 8
# However sure, a term of the baseline that explains less of the noise would not help the effect.
_LEAST_SHARE = 1e-4
# Beyond this many deviations of the outcome, a term's prior falls off as Cauchy's does. Otherwise
# one stray row in a thin arm could buy a hinge of any size.
_PLAUSIBLE = 3.0
# The prior probability that a rival's factor follows the covariates on which the effect depends.
_FOLLOWING = 0.8


@dataclass(frozen=True)
class Term:
    factors: Tensor  # (3, 4), as in basis.py
    load: int
    centre: float
    deviation: float  # of its coefficient's prior
    log_prior_odds: float
    log_odds: float
    bonus: float = 0.0  # the part of both odds that is owed to the other terms


def bonus_beside(n_terms: int) -> float:
    """The more terms a function is known to have, the likelier it has another."""
    return math.log(1 + n_terms)


def is_last(found: Sequence[Term]) -> bool:
    """Whether a search found too little to be worth following with another."""
    return all(term.log_odds < 2 for term in found)


class TermSearch:
    """Forward selection on the rows ``x`` (n, p), with covariates ``allowed`` (L, p) by load."""

    def __init__(self, x: Tensor, allowed: Tensor) -> None:
        self._x, self._dictionary = x, Dictionary.of(x)
        self._refiner = Refiner(x, self._dictionary)
        self._whole: AllRows | None = None
        self._chances = allowed.to(x) / allowed.sum(1, keepdim=True)
        self._most = MAX_TERMS

    def rivals(
        self,
        loads: Tensor,
        residual: Residual,
        targets: Tensor,
        known: Sequence[Term],
        slopes: dict[int, Tensor],
    ) -> list[Term]:
        """A few more terms, all doubtful, mostly in the covariates with the largest ``slopes``."""
        search = copy(self)
        search._chances, search._most = self._chances.clone(), _N_RIVALS
        for load, own in slopes.items():
            search._chances[load].lerp_(own.square() / own.square().sum(), _FOLLOWING)
        found = search.run(loads, residual, targets, known, doubtful=True)[len(known) :]
        return [replace(term, log_odds=DOUBTFUL) for term in found]

    def run(
        self,
        loads: Tensor,
        residual: Residual,
        targets: Tensor,
        known: Sequence[Term] = (),
        whole: AllRows | None = None,
        doubtful: bool = False,
    ) -> list[Term]:
        """The ``known`` terms, which the residual allows for, new ones, then any ``doubtful``.

        ``loads`` (n, L), ``residual`` and each load's ``targets`` (n, L) are scaled by the noise.
        With ``whole``, the n rows stand in for all, and the residual holds only what new terms add.
        """
        terms, self._whole = list(known), whole
        if not len(self._dictionary.factors):
            return terms
        screens = [
            Screen(
                self._x,
                self._dictionary,
                loads,
                load,
                targets[:, load],
                whole is not None,
                chances > 0,
            )
            for load, chances in enumerate(self._chances)
        ]
        limit, singles, start = len(known) + self._most, None, residual
        for _ in range(_ROUNDS if whole is None else _ROUNDS_ON_ALL_ROWS):
            parents = torch.cat(
                [self._x.new_empty(0, MAX_FACTORS, 4), *(t.factors[None] for t in terms)]
            )
            if singles is None:
                beyond, pairs = self._beyond(parents, [screen.paired for screen in screens])
                singles = [
                    screen.singles(own[0, 1:]) for screen, own in zip(screens, beyond, strict=True)
                ]
            else:
                beyond, _ = self._beyond(parents, [])
            pools = [
                pool
                for load, screen in enumerate(screens)
                for pool in (
                    singles[load],
                    screen.products(residual, parents, beyond[load, 1:], pairs[load]),
                )
            ]
            residual = self._take(loads, residual, pools, terms, 0.0, limit)
            if len(terms) in (len(parents), limit):
                break
        found = terms[len(known) :]
        if doubtful and (whole is None or is_last(found)):
            self._take(loads, residual, pools, terms, DOUBTFUL, min(limit, len(terms) + N_DOUBTFUL))
        elif whole is not None and any(term.load != BASELINE for term in found):
            # A step and its product may be one corner, which forward selection reaches in two
            # moves. So choose again, with the corners there from the start.
            choices = [
                [term.factors for term in found if term.load == load]
                for load in range(len(screens))
            ]
            for load, own in enumerate(choices):
                if own and load != BASELINE:
                    own += corners([*own, *pools[2 * load + 1].best(residual, _CORNERED)])
            pools = [self._pool(own, load, loads, whole) for load, own in enumerate(choices) if own]
            terms = list(known)
            self._take(loads, start, pools, terms, 0.0, limit)
        return terms

    def _pool(self, terms: list[Tensor], load: int, loads: Tensor, whole: AllRows) -> Candidates:
        factors, x = torch.stack(terms), self._x.float()
        beyond = x.new_tensor([whole.score(each, load)[0] for each in terms])
        return Candidates(factors, ramp_products(x, factors), load, loads, beyond)

    def _beyond(self, parents: Tensor, paired: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The scores of `AllRows.screen`, which are zero where the search holds every row."""
        if self._whole is not None:
            return self._whole.screen(self._dictionary.factors, paired, parents)
        zeros, size = self._dictionary.values.new_zeros, len(self._dictionary.factors)
        return zeros(len(self._chances), 1 + len(parents), 1 + size), [
            zeros(len(i), len(i)) for i in paired
        ]

    def _cost(self, factors: Tensor, load: int) -> Tensor:
        """−log prior odds: the log of how many terms of each one's kind there are."""
        columns = factors[..., COLUMN].long()
        shaped = self._dictionary.many_valued[columns].double()
        each = shaped * math.log(_SHAPES) - self._chances[load, columns].log()
        worth = (
            0
            if self._whole is None
            else (load == BASELINE) * _LEAST_SHARE * self._whole.bins.n_rows / 2
        )
        return each.where(factors[..., HIGH].isfinite(), 0).sum(-1) + 1 + worth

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
            bonus = bonus_beside(sum(term.log_odds > 0 for term in terms))
            odds = [
                log_bayes_factor(p.z_squared(residual)) - self._cost(p.factors, p.load) + bonus
                for p in pools
            ]
            pool, own = max(zip(pools, odds, strict=True), key=lambda pair: float(pair[1].max()))
            best = int(own.argmax())
            # Moving a threshold can gain a little, so a near miss is refined too.
            if own[best] < least - 1 or not pool.open[best]:
                break
            pool.open[best] = False
            load = loads[:, pool.load]
            factors = self._refiner(residual, pool.factors[best], pool.load, load, self._whole)
            term, after = self._weigh(residual, factors, pool.load, load, bonus)
            if term.log_odds < least:
                missed.append((pool, best))
            else:
                terms.append(term)
                residual = after
        for pool, index in missed:
            pool.open[index] = True
        return residual

    def _weigh(
        self, residual: Residual, factors: Tensor, number: int, load: Tensor, bonus: float
    ) -> tuple[Term, Residual]:
        """The term, and the residual once it is taken."""
        values = ramp_products(self._x, factors[None])[:, 0]
        column = (values - values.mean()) * load
        score, information = residual.measure(column[:, None], load)
        if self._whole is None:
            robust_z_squared, missing = residual.robust_z_squared(column), 0.0
        else:
            beyond, size, excess = self._whole.score(factors, number)
            # The sample may hold almost none of the rows in which a term acts.
            missing = max(0.0, size - float(column @ column))
            score, information = score + beyond, information + missing
            robust_z_squared = score.square() / information / max(excess, 1e-12)
        evidence = float(log_bayes_factor(score.square() / information))
        # Evidence that the sandwich variance does not bear out counts against the term.
        robust = float(log_bayes_factor(1.2 * robust_z_squared))
        log_odds = min(evidence, robust) + bonus - float(self._cost(factors, number))
        deviation = float(prior_deviation(score, information)) or 1.0
        log_odds -= 2 * math.log(max(1.0, deviation / _PLAUSIBLE))
        log_odds = log_odds if information.isfinite() else -math.inf
        centre = float(values.mean())
        term = Term(factors, number, centre, deviation, log_odds - evidence, log_odds, bonus)
        return term, residual.including(column, (deviation**-2 + missing) ** -0.5, float(score))
