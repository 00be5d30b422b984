"""Several arms: the chance of each, and the loads of their effects.

Arm j's effect is θ₀ + θⱼ, a part that all J arms share and a part of its own. So there are J + 1
loads: whether a row had any arm, and whether it had each, less the chances of those.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

Score = Callable[[np.ndarray], np.ndarray]
# From some of the rows and their targets, to a model and those rows' held-out logits.
Fit = Callable[[np.ndarray | slice, np.ndarray], tuple[Score, np.ndarray]]


@dataclass(frozen=True)
class ArmsModel:
    """A multinomial model, from the log odds of each arm against the control."""

    scores: tuple[Score, ...]

    @classmethod
    def fit(
        cls, x: np.ndarray, t: np.ndarray, n_arms: int, known: np.ndarray | None, fit: Fit
    ) -> tuple["ArmsModel", np.ndarray]:
        """And each row's chances (n, J + 1). An arm's odds are from its rows and the control's."""
        scores, logits = [], np.zeros((len(x), n_arms))
        for arm in range(1, logits.shape[1]):
            if known is not None:
                scores.append(fit(slice(None), known[:, arm] / (known[:, 0] + known[:, arm]))[0])
                continue
            rows = np.flatnonzero((t == 0) | (t == arm))
            score, held_out = fit(rows, t[rows].clip(max=1))
            scores.append(score)
            logits[:, arm] = score(x)
            logits[rows, arm] = held_out
        return cls(tuple(scores)), softmax(logits, 1).clip(1e-12) if known is None else known

    def _logits(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([score(x) for score in self.scores])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The logit of any arm but the control."""
        return logsumexp(self._logits(x), 1) if len(x) else np.empty(0)

    def chances(self, x: np.ndarray) -> np.ndarray:
        return softmax(np.column_stack([np.zeros(len(x)), self._logits(x)]), 1).clip(1e-12)

    def basis(self, t: np.ndarray) -> np.ndarray:
        """(n, J + 1)."""
        return self.mean_basis(t[:, None] == np.arange(len(self.scores) + 1))

    @staticmethod
    def mean_basis(chances: np.ndarray) -> np.ndarray:
        return np.column_stack([1.0 - chances[:, 0], chances[:, 1:]])
