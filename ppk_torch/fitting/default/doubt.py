"""The error that the tuned prior does not admit to, as more covariance of the trend.

The prior variances and the searched terms were chosen on the outcomes, and the posterior takes
them as known. What the choice may have missed widens the intervals, and moves no estimate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ppk_torch.fitting.default.averaging import is_varying
from ppk_torch.fitting.default.learner import Learned
from ppk_torch.gp.features import Features
from ppk_torch.gp.trend_kernel import TrendKernel
from ppk_torch.solver.mixture import Mixture

# Beforehand, the odds that some covariate has a slope far beyond its tuned prior, and the size
# of such a slope, in deviations of the outcome.
_STEEP_ODDS, _STEEP = 3.0, 0.2
# How many times a slope's variance counts where the arms do not overlap along its covariate.
_APART = 5.0
# The degrees of freedom that a term found stands for, over the root of the number of covariates.
_MISSED = 1.6
# The signal to noise, for each covariate, at which the effect half follows a direction.
_FOLLOWED = 3.0
# A feature that the rows hardly see would otherwise be given any variance at all.
_FAINTEST = 1e-4


@dataclass(frozen=True)
class Doubt:
    """What the searches have spent on one effect, beyond the coefficients that they chose."""

    load: int
    n_terms: int  # the first of the effect's terms, which were searched for
    width: int  # of the design matrix
    signals: Tensor  # for each outcome direction, the signal to noise of the effect along it

    @classmethod
    def of(cls, learned: Learned, slopes: Tensor, n_directions: int, load: int) -> "Doubt":
        n_terms = sum(term.load == load for term in learned.terms)
        width = learned.structure.n_design_columns
        signals = slopes[width : width + n_directions].square() * learned.information(load)
        return cls(load, n_terms, width, signals)

    def root(
        self, gram: Tensor, mixture: Mixture, trends: Sequence[TrendKernel], allowed: Tensor
    ) -> Tensor:
        """A root (r, k) of the covariance to add, given the Gram matrix of [Φ y]."""
        features = Features(trends)
        constant, lines = features[self.load, "constant"], features[self.load, "lines"]
        scales = (mixture.weights @ mixture.scales.square()).sqrt()
        mean, root = Mixture(scales.new_ones(1), scales[None]).moments(gram)
        [one], own = constant.places, features.columns(self.load)
        centred = gram[own, own] - gram[one, own].outer(gram[one, own]) / gram[one, one]
        columns = allowed.nonzero()[:, 0]
        deviations = lines.deviations()[columns].to(gram)
        # A line has variance 1 over the rows, and less over those whose arm could be either.
        unit = gram[one, one] / constant.scale[0].square()
        apart = (1 - centred.diagonal()[lines.own][columns] / deviations.square() / unit).clamp_min(
            0
        )
        slopes = _steep_slopes(gram, mean, root, lines.columns.start + columns, deviations, apart)
        searched = mixture.scales[:, features[self.load, "terms"].columns][:, : self.n_terms]
        taken = mixture.weights @ (searched > 0).double()
        freedom = self._freedom(len(columns), float(taken.sum()), mean[own] @ centred @ mean[own])
        varying = features.mask(lambda block: block.load == self.load and is_varying(block))
        varying[own] &= trends[self.load].feature_scale > 0
        return torch.cat([slopes, _spread(gram, varying, freedom)], 1)

    def _freedom(self, n_lines: int, n_terms: float, heterogeneity: Tensor) -> float:
        """A term has a cut point in doubt, and kin too faint to find. A direction has a weight
        for each covariate, which counts as far as the effect follows that direction.
        """
        signals = self.signals.to(heterogeneity).minimum(heterogeneity.clamp_min(0))
        followed = float((signals / (signals + _FOLLOWED * self.width)).sum())
        return _MISSED * math.sqrt(n_lines) * n_terms + self.width * followed


def _steep_slopes(
    gram: Tensor, mean: Tensor, root: Tensor, lines: Tensor, deviations: Tensor, apart: Tensor
) -> Tensor:
    """For each line, how far the fit would move under a wide prior, by the chance that it should.

    That is far where the rows hint at a slope which the tuned prior has shrunk away, or where
    the arms lie ``apart`` and the rows cannot tell.
    """
    overlap = gram[:-1, lines]
    moves = -root @ (root.mT @ overlap)
    moves[lines, torch.arange(len(lines), device=gram.device)] += 1
    score = (gram[-1, lines] - mean @ overlap) / deviations
    information = (overlap * moves).sum(0).clamp_min(0) / deviations.square()
    variance = 1 / (information + _STEEP**-2)
    evidence = ((variance / _STEEP**2).log() + score.square() * variance) / 2
    chance = (evidence + math.log(_STEEP_ODDS / len(lines))).sigmoid()
    hinted = ((score * variance).square() - variance).clamp_min(0)
    return moves * (chance * (hinted + _APART * apart**4 * variance)).sqrt() / deviations


def _spread(gram: Tensor, varying: Tensor, freedom: float) -> Tensor:
    """Spread evenly over the ``varying`` features, as if that many more had been fitted."""
    information = gram.diagonal()[:-1]
    variances = freedom / information.clamp_min(_FAINTEST) / varying.sum()
    return variances.sqrt().diag()[:, varying]
