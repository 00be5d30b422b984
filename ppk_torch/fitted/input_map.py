"""From the design matrix to the input tensor of a fitted model."""

from dataclasses import dataclass

import numpy as np

from ppk_torch.data.warp import Warp
from ppk_torch.fitted.screen import Screen
from ppk_torch.gp.columns import with_columns
from ppk_torch.regions.assignment import Regions
from ppk_torch.treatments.protocol import Assignment
from ppk_torch.treatments.scores.curvature import CurvedScore
from ppk_torch.treatments.scores.models import ClassifierScore, row_dot

# What `InputMap.covariates` may add after the design matrix, in order.
SCORE_INPUTS = ("propensity logit", "propensity direction")


@dataclass(frozen=True)
class InputMap:
    """Inputs are the warped covariates, their sums along any ``directions``, perhaps some
    SCORE_INPUTS, the region, then w.

    Of a wide table, a ``screen``'s columns and sums take the warped covariates' place.
    w is the first of the ``assignment``'s loads. Any others end the inputs.

    The region's number stands in the score's column, with cuts at ½, 1½, …, because float32 would
    not keep nearly tied scores apart.
    """

    warp: Warp
    assignment: Assignment  # on the warped covariates
    regions: Regions
    logit_scale: tuple[float, float] | None  # its mean and deviation, if the logit is an input
    centred: bool  # w is t − e(x), not t
    directions: tuple[np.ndarray, ...] = ()  # each with a weight for every column that is `seen`
    local: Assignment | None = None  # the assignment with short-range parts, which is no input
    screen: Screen | None = None

    @property
    def weighting(self) -> Assignment:
        """The best model of the treatment, which gives the propensities that weight rows."""
        return self.local or self.assignment

    @property
    def kept(self) -> np.ndarray:
        """The design columns that the inputs start with."""
        return self.screen.kept if self.screen else np.arange(len(self.regions.tie_break))

    def seen(self, warped: np.ndarray) -> np.ndarray:
        return self.screen(warped) if self.screen else warped

    def covariates(self, warped: np.ndarray, logit: np.ndarray) -> np.ndarray:
        seen = self.seen(warped)
        columns = [seen, *(row_dot(seen, weights) for weights in self.directions)]
        if self.logit_scale is None:
            return np.column_stack(columns)
        columns.append((logit - self.logit_scale[0]) / self.logit_scale[1])
        if isinstance(score := self.regions.score, CurvedScore) and score.bent:
            # A bent logit no longer shows the direction along which treatment is chosen.
            slopes = score.linear.coefficients
            columns.append(row_dot(score.tails(warped), slopes / np.linalg.norm(slopes)))
        return np.column_stack(columns)

    def __call__(
        self, x: np.ndarray, t: np.ndarray | None = None, scores: np.ndarray | None = None
    ) -> np.ndarray:
        """The user's ``scores``, known or from a classifier, take the stored model's place in w."""
        warped = self.warp(x)
        return self.of_warped(warped, self.regions.score(warped), t, scores)

    def of_warped(
        self, warped: np.ndarray, logit: np.ndarray, t: np.ndarray | None, scores: np.ndarray | None
    ) -> np.ndarray:
        covariates, loads = self.covariates(warped, logit), None
        if t is not None:
            # The baseline has to hold e θ, which it can if e is a function of the covariates.
            given = self.regions.known or isinstance(self.assignment.parts[0], ClassifierScore)
            means = self.assignment.mean_loads(warped, logit, scores if given else None)
            loads = self.assignment.loads(t) - means * self.centred
        region = self.regions.of(warped, logit)
        return with_columns(covariates, covariates.shape[1], loads, score=region)

    def region(self, x: np.ndarray) -> np.ndarray:
        return self.regions.of(self.warp(x))

    def lift(self, points: np.ndarray) -> np.ndarray:
        """Warped boundary points (K − 1, B, p) as the kernel's covariates."""
        flat = points.reshape(-1, points.shape[-1])
        lifted = self.covariates(flat, self.regions.score(flat))
        return lifted.reshape(*points.shape[:2], lifted.shape[-1])
