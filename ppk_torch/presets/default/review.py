"""Which of a sketch's features should explain what: its terms, or its smooth shapes."""

import itertools

import torch
from torch import Tensor

from ppk_torch.presets.default.residual import log_bayes_factor
from ppk_torch.presets.default.sketch import Sketch
from ppk_torch.presets.default.structure import trends_of
from ppk_torch.presets.default.terms import BASELINE, Term, bonus_beside

# From this signal to noise on, a step shows through the ramps that imitate it.
_PLAIN = 400.0


def review(sketch: Sketch, terms: list[Term]) -> tuple[list[Term], Tensor, list[tuple[int, float]]]:
    """Weigh each term beside all the others, and drop those that no longer pay, worst first.

    Returns the terms that stay, the features' scales, and each such term's place and unit there.
    """
    scales = sketch.scales.clone()
    places: dict[int, Term] = {}
    for load, end in enumerate(itertools.accumulate(sketch.sizes)):
        own = [term for term in terms if term.load == load]
        places |= dict(zip(range(end - len(own), end), own, strict=True))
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
    for load, trend in enumerate(trends_of(sketch.model)):
        assert trend.basis is not None
        kernel = (
            trend.scales()[: len(trend.inducing_points)] / 2
        )  # about half of it is not constant
        additive = trend.basis.deviations() * (trend.basis.groups >= 0)
        sizes = torch.cat([kernel, kernel.new_zeros(1), additive])
        parts.append(sizes.square() * information[load] * (load != BASELINE))
    signals = torch.cat(parts)
    return torch.where((signals > 1) & (signals < _PLAIN), signals.rsqrt(), 1.0)


def damped(scales: Tensor, factors: Tensor) -> Tensor:
    return scales * torch.nn.functional.pad(factors, (0, len(scales) - len(factors)), value=1)
