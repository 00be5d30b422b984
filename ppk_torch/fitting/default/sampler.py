"""A collapsed Gibbs sampler of which terms are in a model, and how large its smooth shapes are.

A model is a size of the smooth shapes and a few slots, each empty or holding a term with a prior
variance. Coefficients are integrated out, and only sums over the rows are read. Many chains run
side by side. Their random numbers are fixed, so the same sums give the same models.

Where a term's ``excess`` is above 1 the draws are of no exact posterior, but are wary of that term.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ppk_torch.runtime.memory import CPU

# So many draws settle an effect of few terms to some hundredths of its standard error.
_CHAINS, _BURN_IN, _SWEEPS = 32, 4, 8
# The prior odds of one more term, however many there are. Higher odds cost error where the
# effect is constant, and lower ones cost coverage.
_ONE_MORE = 0.85
# A factor's covariate is drawn from Pólya's urn, which starts with this many balls. With few, an
# effect is expected to depend on few covariates, in several ways.
_URN = 1.0


class Models(NamedTuple):
    """J models. A slot that holds the number C is empty."""

    size: np.ndarray  # (J,), one of G sizes of the smooth shapes
    terms: np.ndarray  # (J, slots)
    variances: np.ndarray  # (J, slots)


@dataclass(frozen=True)
class Sampler:
    """Of C terms, followed by an empty one whose sums are 0."""

    gram: np.ndarray  # (G, C + 1, C + 1), ΦᵀK⁻¹Φ under each size of the smooth shapes
    scores: np.ndarray  # (G, C + 1), ΦᵀK⁻¹y
    log_weights: np.ndarray  # (G,), of each size in a model without terms
    log_priors: np.ndarray  # (C,), of each term's shape, given its covariates
    excess: np.ndarray  # (C,), at least 1, by which a term's z² is divided when a slot is drawn
    uses: np.ndarray  # (C + 1, p), how many of each term's factors are in each covariate
    chances: np.ndarray  # (p,), of each covariate in an empty urn
    variances: np.ndarray  # (V,), the equally likely prior variances of a coefficient
    device: torch.device = CPU  # for the products over all C terms

    def run(self, start: list[int], n_slots: int) -> Models:
        """Chains start from these terms and the first size, which is the smallest.

        A smooth shape can take over from terms one at a time, but terms from a shape only together.
        """
        rng, empty = np.random.default_rng(0), len(self.log_priors)
        terms = np.tile([*start, *[empty] * (n_slots - len(start))], (_CHAINS, 1))
        models = Models(np.zeros(_CHAINS, int), terms, np.full(terms.shape, self.variances[-1]))
        kept = []
        for _ in range(_BURN_IN + _SWEEPS):
            for slot in range(n_slots):
                self._draw_slot(models, slot, rng)
            models.size[:] = _draw(self.log_evidence(models), rng)
            kept.append(Models(*(part.copy() for part in models)))
        return Models(*map(np.concatenate, zip(*kept[_BURN_IN:], strict=True)))

    def log_evidence(self, models: Models) -> np.ndarray:
        """(J, G): log of the marginal likelihood × the size's prior, were each size the model's."""
        terms, deviations = models.terms, np.sqrt(models.variances)
        gram = self.gram[:, terms[:, :, None], terms[:, None]]
        precision = gram * deviations[:, :, None] * deviations[:, None] + np.eye(terms.shape[1])
        scores = self.scores[:, terms] * deviations
        explained = (scores * np.linalg.solve(precision, scores[..., None])[..., 0]).sum(-1)
        return (explained - np.linalg.slogdet(precision)[1]).T / 2 + self.log_weights

    def _draw_slot(self, models: Models, slot: int, rng: np.random.Generator) -> None:
        empty = len(self.log_priors)
        models.terms[:, slot] = empty
        score, information = self._beside(models)
        growth = 1 + information[..., None] * self.variances
        evidence = (score[..., None] ** 2 * self.variances / growth - np.log(growth)) / 2
        odds = (
            evidence + self._log_prior_odds(models.terms)[..., None] - np.log(len(self.variances))
        )
        drawn = _draw(np.pad(odds.reshape(len(odds), -1), [(0, 0), (0, 1)]), rng)
        models.terms[:, slot], variance = np.divmod(drawn, len(self.variances))
        models.variances[:, slot] = self.variances[variance]

    def _beside(self, models: Models) -> tuple[np.ndarray, np.ndarray]:
        """The score and the information (J, C) of each term, beside those in each model."""
        size, terms, variances = models
        precision = self.gram[size[:, None, None], terms[:, :, None], terms[:, None]]
        inverse = np.linalg.inv(precision + np.eye(terms.shape[1]) / variances[:, None])
        places = self._tensor(size[:, None] * self.gram.shape[1] + terms)
        rows = self._gram_rows.index_select(0, places.flatten()).unflatten(0, terms.shape)
        solved = self._tensor(inverse) @ rows  # (J, slots, C + 1)
        slot_scores = self._tensor(self.scores[size[:, None], terms])
        # Stacked, so that both come back from the device at once.
        explained = torch.stack([(slot_scores[:, None] @ solved)[:, 0], solved.mul_(rows).sum(1)])
        alone = np.stack([self.scores[size], self.gram.diagonal(0, 1, 2)[size]])
        score, information = alone - explained.cpu().numpy()
        return score[:, :-1] / np.sqrt(self.excess), information[:, :-1].clip(0)

    @cached_property
    def _gram_rows(self) -> Tensor:
        return self._tensor(self.gram).flatten(0, 1)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self.device)

    def _log_prior_odds(self, terms: np.ndarray) -> np.ndarray:
        """(J, C), of each term against none, in one of the empty slots."""
        n_terms = (terms < len(self.log_priors)).sum(1, keepdims=True)
        urn = self.uses[terms].sum(1) + _URN * self.chances
        covariates = np.log(urn / urn.sum(1, keepdims=True)) @ self.uses[:-1].T
        one_more = _ONE_MORE * (n_terms + 1) / (terms.shape[1] - n_terms)
        return np.log(one_more) + covariates + self.log_priors


def _draw(log_odds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One column for each row."""
    mass = np.exp(log_odds - log_odds.max(1, keepdims=True)).cumsum(1)
    return (mass < rng.random((len(mass), 1)) * mass[:, -1:]).sum(1)
