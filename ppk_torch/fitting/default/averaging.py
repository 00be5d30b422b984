"""Which models to average: sizes of heterogeneity, and each doubtful term or not."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ppk_torch.fitting.default.terms import BASELINE, CERTAIN, Term
from ppk_torch.gp.features import Block, Features
from ppk_torch.gp.trend_kernel import TrendKernel
from ppk_torch.solver.density import Density
from ppk_torch.solver.mixture import Mixture

# Added to the log deviation of all that makes the effect vary, with a normal prior.
SHIFTS, SHIFT_DEVIATION = (-2.0, -1.0, 0.0, 0.7, 1.4, 2.1), 1.5
# Where that prior centres. A link accounts for the variation that follows the baseline.
_USUAL_SHIFT, _LINKED_SHIFT = -0.3, -1.5
_MOST_DOUBTFUL, _MAX_COMPONENTS, _LIGHTEST = 9, 200, 1e-4


def is_varying(block: Block) -> bool:
    """Whether the block is one of an effect's smooth shapes, and so no constant and no term."""
    return block.load != BASELINE and block.name in ("kernel", "lines", "ramps")


def varying_features(trends: Sequence[TrendKernel], size: int = 0) -> Tensor:
    """(r,) or (``size``,), true in the varying blocks."""
    return Features(trends).mask(is_varying, size)


def term_places(trends: Sequence[TrendKernel], terms: Sequence[Term]) -> dict[int, Term]:
    """Each of the trends' ``terms``, by its place among their features."""
    features, places = Features(trends), dict[int, Term]()
    for load in range(len(trends)):
        own = [term for term in terms if term.load == load]
        places.update(zip(features[load, "terms"].places, own, strict=True))
    return places


@dataclass(frozen=True)
class Averaging:
    """Weighs the models by prior × marginal likelihood, given the Gram matrix of [Φ y]."""

    varying: Tensor  # (r,), true for the features that a shift rescales
    doubtful: Tensor  # (d,), the features that a model may leave out
    log_prior_odds: Tensor  # (d,)
    usual_shift: float

    @classmethod
    def of(
        cls, trends: Sequence[TrendKernel], terms: Sequence[Term], linked: bool = False
    ) -> "Averaging":
        device = trends[0].inducing_points.device
        places = sorted(term_places(trends, terms).items(), key=lambda pair: pair[1].log_odds)
        doubtful = [(i, term) for i, term in places[:_MOST_DOUBTFUL] if term.log_odds < CERTAIN]
        odds = [term.log_prior_odds for _, term in doubtful]
        return cls(
            varying_features(trends),
            torch.tensor([i for i, _ in doubtful], dtype=torch.long, device=device),
            torch.tensor(odds, dtype=torch.float64, device=device),
            _LINKED_SHIFT if linked else _USUAL_SHIFT,
        )

    def __call__(self, gram: Tensor) -> Mixture:
        rank, n_doubtful = len(gram) - 1, len(self.doubtful)
        everything = torch.arange(rank + 1, device=gram.device)
        sure = everything[:-1][~torch.isin(everything[:-1], self.doubtful)]
        order = torch.cat([sure, self.doubtful, everything[-1:]])
        density = Density(gram[order][:, order], gram.new_zeros(()))
        subsets = gram.new_tensor(list(itertools.product((0, 1), repeat=n_doubtful)))
        scales, log_weights = [], []
        for shift in SHIFTS:
            scale = (shift * self.varying.double()).exp()
            evidence = density.absorb(scale[sure]).absorb(subsets).log_value(0)
            prior = (
                subsets @ self.log_prior_odds
                - ((shift - self.usual_shift) / SHIFT_DEVIATION) ** 2 / 2
            )
            log_weights.append(prior + evidence)
            scales.append(scale.repeat(len(subsets), 1).index_copy(1, self.doubtful, subsets))
        weights = torch.cat(log_weights).softmax(0)
        heaviest = weights.argsort(descending=True, stable=True)[:_MAX_COMPONENTS]
        heaviest = heaviest[weights[heaviest] > _LIGHTEST]
        return Mixture(weights[heaviest] / weights[heaviest].sum(), torch.cat(scales)[heaviest])
