"""Which of the terms still pay, each beside all the others."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ppk_torch.fitting.default.histograms import AllRows
from ppk_torch.fitting.default.residual import log_bayes_factor, prior_deviation
from ppk_torch.fitting.default.sketch import Sketch
from ppk_torch.fitting.default.terms import Term, bonus_beside, term_places
from ppk_torch.gp.features import trends_of

# A term's feature carries its prior deviation. A prior so much wider lets the rows speak.
_WIDER = 10.0


class Kept(NamedTuple):
    """The terms that stay, with their coefficients."""

    terms: list[Term]
    coefficients: list[float]

    def placed(self, whole: AllRows) -> list[Term]:
        """The terms, with their cut points where all the rows would have them."""
        return [
            replace(term, factors=whole.move_cuts(term.factors, term.load, coefficient))
            for term, coefficient in zip(self.terms, self.coefficients, strict=True)
        ]


def review(sketch: Sketch, terms: list[Term]) -> tuple[Kept, Tensor]:
    """Drop the terms that no longer pay, worst first. Also returns the features' scales then."""
    scales = sketch.scales.clone()
    places = term_places(trends_of(sketch.model), terms)
    scales[list(places)] = _WIDER
    while True:
        mean, error = sketch.coefficients(scales)
        evidence = log_bayes_factor((mean / error).square()).tolist()
        # Terms that have fallen no longer make the others likelier.
        bonus = bonus_beside(max(0, len(places) - 1))
        odds = {i: evidence[i] + term.log_prior_odds + bonus for i, term in places.items()}
        if not odds or min(odds.values()) > 0:
            break
        worst = min(odds, key=odds.__getitem__)
        scales[worst] = 0
        del places[worst]
    sizes = prior_deviation(mean / error.square(), error**-2).tolist()
    kept = [
        replace(term, deviation=term.deviation * sizes[i], log_odds=odds[i])
        for i, term in places.items()
    ]
    return Kept(kept, [float(mean[i]) * term.deviation for i, term in places.items()]), scales
