"""Which of a sketch's features should explain what: its terms, or its smooth shapes."""

import torch
from torch import Tensor

from ppk_torch.fitting.default.averaging import is_varying, term_places
from ppk_torch.fitting.default.residual import log_bayes_factor
from ppk_torch.fitting.default.sketch import Sketch
from ppk_torch.fitting.default.terms import Term, bonus_beside
from ppk_torch.gp.features import Features, trends_of

# From this signal to noise on, a step shows through the ramps that imitate it.
_PLAIN = 400.0


def review(sketch: Sketch, terms: list[Term]) -> tuple[list[Term], Tensor, list[tuple[int, float]]]:
    """Weigh each term beside all the others, and drop those that no longer pay, worst first.

    Returns the terms that stay, the features' scales, and each such term's place and unit there.
    """
    scales = sketch.scales.clone()
    places = term_places(trends_of(sketch.model), terms)
    # A term's feature carries its prior deviation. A wide prior lets the rows speak.
    scales[list(places)] = 10.0
    while True:
        mean, error = sketch.coefficients(scales)
        z_squared = (mean / error).square()
        evidence = log_bayes_factor(z_squared).tolist()
        # Terms that have fallen no longer vouch for the others.
        bonus = bonus_beside(max(0, len(places) - 1))
        priors = {i: term.log_prior_odds - term.bonus + bonus for i, term in places.items()}
        odds = {i: evidence[i] + prior for i, prior in priors.items()}
        if not odds or min(odds.values()) > 0:
            break
        worst = min(odds, key=odds.__getitem__)
        scales[worst] = 0
        del places[worst]
    sizes = (error * z_squared.clamp_min(4).sqrt()).tolist()
    kept = [
        Term(t.factors, t.load, t.centre, t.deviation * sizes[i], priors[i], odds[i], bonus)
        for i, t in places.items()
    ]
    return kept, scales, [(i, term.deviation) for i, term in places.items()]


def faint_shapes(sketch: Sketch, information: Tensor) -> Tensor:
    """Factors for the scales that all but switch off the effects' faint shapes.

    Ramps whose variance has grown to fit a faint step leave too little of it for a search to find.
    """
    parts = []
    for block in Features(trends_of(sketch.model)).blocks:
        # About half of a kernel's variance is not constant.
        sizes = block.deviations() / (2 if block.name == "kernel" else 1)
        parts.append(sizes.square() * information[block.load] * is_varying(block))
    signals = torch.cat(parts)
    return torch.where((signals > 1) & (signals < _PLAIN), signals.rsqrt(), 1.0)


def damped(scales: Tensor, factors: Tensor) -> Tensor:
    return scales * torch.nn.functional.pad(factors, (0, len(scales) - len(factors)), value=1)
