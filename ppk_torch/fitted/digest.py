"""What an exported fit keeps in the place of its training rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppk_torch.study.profile import Profile

# A root mean square gap of this many standard errors takes a 95% interval's coverage only to 94%.
LARGEST_GAP = 0.25


class Smoothed(NamedTuple):
    """The regression of effects on their modifiers. See `fitted.modifiers`."""

    kept: np.ndarray  # (d,)
    typical: np.ndarray  # (d,)
    directions: np.ndarray  # (r, k)
    mean: np.ndarray  # (S, k)
    covariance: np.ndarray  # (S, k, S, k)


@dataclass(frozen=True, eq=False)
class Digest:
    """Its S effects are those of going from the first of the ``treatments`` to each other one."""

    n_rows: int
    profile: Profile
    coefficients: np.ndarray  # (r,), the posterior mean of the trend's
    root: np.ndarray  # (r, k), of their covariance
    treatments: np.ndarray  # (1 + S,) rising codes
    effect_spread: np.ndarray  # (S, S), the effects' covariance over the rows and the posterior
    latent_spread: float  # the like variance of the outcome, on the link's scale
    smoothed: Smoothed | None
    outcome_gap: float = 0.0  # from the full model's expected outcomes, in its standard errors

    def combination(self, before: float, after: float) -> np.ndarray:
        """(S,), the effect between two treatments as a sum of the S. It is straight in between."""
        codes = self.treatments
        units = np.eye(len(codes))[1:]
        return np.array([np.diff(np.interp([before, after], codes, own))[0] for own in units])
