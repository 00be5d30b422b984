"""One average over what the rows leave open: the effects' terms, and their smooth shapes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ppk_torch.fitting.default.sampler import Models, Sampler
from ppk_torch.fitting.default.structure import Structure
from ppk_torch.fitting.default.terms import BASELINE, Term, term_places
from ppk_torch.gp.features import Block, Features
from ppk_torch.gp.trend_kernel import TrendKernel
from ppk_torch.solver.density import Density
from ppk_torch.solver.mixture import Mixture

# The sizes of an effect's smooth shapes: factors on the tuned deviations of its kernel, and of its
# lines and ramps. The kernel was tuned beside those, which may have left it too little.
SIZES = np.array([(0.03, 0), (0.3, 0), (1, 0), (2.5, 0), (6, 0), (15, 0), (0.03, 1), (1, 1)])
# Most effects need no smooth shape at all.
_SIZE_ODDS = np.array([2.0, 1.0, 1.0, 1.0, 0.7, 0.3, 1.0, 1.0])
# A term's prior deviation runs from this many standard errors of a constant effect, below which
# it could not be seen, to this many deviations of the outcome.
_SMALLEST, _LARGEST = 2.0, 0.4
# Even few rows get a range of deviations, and each more of them slows every draw.
_LEAST_RANGE, _N_DEVIATIONS = 4.0, 3
# The terms that a model may hold beyond those that the search found. Few models use them all.
_SPARE_SLOTS = 7
# The degrees of freedom that each pair of terms stands for. More only lengthened the intervals
# of simple effects, and less left those of many terms too short.
_KIN = 0.3
# A line with less signal to noise is not seen by the rows, and would be given any variance at all.
_FAINTEST = 1e-4


def is_smooth_shape(block: Block) -> bool:
    """Whether the block is one of an effect's smooth shapes, and so no constant and no term."""
    return block.load != BASELINE and block.name in ("kernel", "lines", "ramps")


def resized(trends: Sequence[TrendKernel], n_features: int, sizes: np.ndarray) -> Tensor:
    """(G, ``n_features``): factors that give the effects' smooth shapes these (G, 2) sizes."""
    factors = trends[0].feature_scale.new_ones(len(sizes), n_features, dtype=torch.float64)
    kernel, additive = factors.new_tensor(sizes).split(1, 1)
    for block in Features(trends).blocks:
        if is_smooth_shape(block):
            factors[:, block.columns] = kernel if block.name == "kernel" else additive
    return factors


@dataclass(frozen=True)
class Averaging:
    """Draws models by prior × marginal likelihood, given the Gram matrix of [Φ y].

    Φ starts with the ``trends``' features.
    """

    trends: Sequence[TrendKernel]
    terms: Sequence[Term]
    structure: Structure

    def __call__(self, gram: Tensor) -> Mixture:
        if not self.structure.options.recipe.averaging:
            return Mixture.single(gram)
        optional = self.optional()
        start = [i for i, term in enumerate(optional.values()) if term.starts]
        factors = resized(self.trends, len(gram) - 1, SIZES)
        models = self.sampler(gram, factors).run(start, len(start) + _SPARE_SLOTS)
        # A last bit of difference between processes could turn one draw, and all that follow it.
        models = self.structure.options.resources.shards.gather(models)[0]
        mixture = _mixture(models, factors, list(optional))
        roots = [self._allowance(gram, mixture, load) for load in self.structure.effects]
        return replace(mixture, extra_root=torch.cat(roots, 1))

    def optional(self) -> dict[int, Term]:
        """The effects' terms, by their places among the features."""
        places = term_places(self.trends, self.terms)
        return {i: term for i, term in places.items() if term.load != BASELINE}

    def sampler(self, gram: Tensor, factors: Tensor) -> Sampler:
        """With every other feature integrated out, under each row of ``factors`` on its prior."""
        optional = self.optional()
        last = torch.tensor([*optional, len(gram) - 1], device=gram.device)
        shared = (factors == 1).all(0).index_fill(0, last[:-1], False).nonzero()[:, 0]
        sized = (factors != factors[0]).any(0).nonzero()[:, 0]
        order = torch.cat([shared, sized, last])
        density = Density(gram[order][:, order], gram.new_zeros(()))
        density = density.absorb(gram.new_ones(len(shared))).absorb(factors[:, sized])
        sums = density.gram.cpu().numpy()
        chances = self.structure.term_chances()
        [constant] = Features(self.trends)[0, "constant"].places
        smallest = min(_SMALLEST * float(gram[constant, constant]) ** -0.5, _LARGEST / _LEAST_RANGE)
        uses = np.zeros((len(optional) + 1, len(chances)))
        for row, term in zip(uses, optional.values(), strict=False):
            np.add.at(row, term.columns, 1)
        return Sampler(
            gram=np.pad(sums[:, :-1, :-1], [(0, 0), (0, 1), (0, 1)]),
            scores=np.pad(sums[:, :-1, -1], [(0, 0), (0, 1)]),
            log_weights=density.log_value(0).cpu().numpy() + self.log_size_odds(gram),
            log_priors=np.array([term.log_prior_odds for term in optional.values()]),
            excess=np.array([term.excess for term in optional.values()]),
            uses=uses,
            chances=chances,
            variances=np.geomspace(smallest, _LARGEST, _N_DEVIATIONS) ** 2,
            device=gram.device,
        )

    def log_size_odds(self, gram: Tensor) -> np.ndarray:
        """(G,). The lines' and ramps' variances were tuned to these outcomes, so each that shows
        above the noise pays for its covariate and its variance, and the set pays for one more.
        """
        features = Features(self.trends)
        cost = 0.0
        for load, trend in enumerate(self.trends):
            if load != BASELINE and trend.basis is not None:
                constant = features[load, "constant"]
                information = gram.diagonal()[constant.columns] / constant.scale.square()
                signals = (2 * trend.basis.log_deviation).exp() * information
                cost += 2 * (1 + float((signals > _SMALLEST**2).sum())) * math.log(1 + len(signals))
        return np.log(_SIZE_ODDS) - cost * SIZES[:, 1]

    def _allowance(self, gram: Tensor, mixture: Mixture, load: int) -> Tensor:
        """A root (r, d) of the covariance for models that the terms on offer cannot make.

        It is that of further degrees of freedom, spread over one effect's lines. Many terms have
        kin too faint to be offered. A term in a fitted sum takes that sum's weights as known.
        """
        features = Features(self.trends)
        width = self.structure.n_design_columns
        optional = {i: term for i, term in self.optional().items() if term.load == load}
        held = (mixture.scales[:, list(optional)] > 0).double()
        in_sums = held.new_tensor(
            [
                any(j in self.structure.fitted_sums for j in term.columns)
                for term in optional.values()
            ]
        )
        n_terms = held.sum(1)
        freedom = _KIN * n_terms * (n_terms - 1)
        freedom += self.structure.n_summed * (held @ in_sums).clamp_max(1)
        lines = features[load, "lines"].columns
        [one] = features[load, "constant"].places
        information = gram.diagonal()[lines] - gram[one, lines].square() / gram[one, one]
        seen = information > _FAINTEST
        variances = mixture.weights @ freedom / seen.sum() / information
        # A rare flag was shrunk, and its few rows must not bear a whole line's share.
        variances[:width] *= self.structure.sample[:, :width].var(0, correction=0).clamp_max(1)
        root = gram.new_zeros(len(gram) - 1, len(information))
        root[lines] = variances.where(seen, 0).sqrt().diag()
        return root


def _mixture(models: Models, factors: Tensor, optional: list[int]) -> Mixture:
    """The distinct models, weighed by how often each was drawn."""
    variances = np.zeros((len(models.size), len(optional) + 1))
    np.add.at(variances, (np.arange(len(variances))[:, None], models.terms), models.variances)
    drawn = np.column_stack([models.size, np.sqrt(variances[:, :-1])])
    drawn, counts = np.unique(drawn, axis=0, return_counts=True)
    scales = factors[drawn[:, 0].astype(int).tolist()]
    scales[:, optional] = scales.new_tensor(drawn[:, 1:])
    return Mixture(scales.new_tensor(counts / counts.sum()), scales)
