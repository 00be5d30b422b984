"""From the design matrix to the input tensor of a fitted model."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit

from ppk_torch.data.warp import Warp
from ppk_torch.gp.columns import NEUTRAL
from ppk_torch.regions.assignment import Regions
from ppk_torch.regions.partition import Partition
from ppk_torch.regions.pseudo_inputs import own_cuts
from ppk_torch.runtime.routes import Route
from ppk_torch.runtime.shards import Shards
from ppk_torch.treatments.arms import ArmsModel
from ppk_torch.treatments.curvature import CurvedScore
from ppk_torch.treatments.doses import DoseModel
from ppk_torch.treatments.propensity import ClassifierScore, row_dot

# What `InputMap.covariates` may add after the design matrix, in order.
SCORE_INPUTS = ("propensity logit", "propensity direction")


@dataclass(frozen=True)
class InputMap:
    """Inputs are the warped covariates, their sums along any ``directions``, perhaps some
    SCORE_INPUTS, the region, then w.

    With ``treatments``, w is the first of several loads. The others end the inputs.

    The region's number stands in the score's column, with cuts at ½, 1½, …, because float32 would
    not keep nearly tied scores apart.
    """

    warp: Warp
    regions: Regions
    logit_scale: tuple[float, float] | None  # its mean and deviation, if the logit is an input
    centred: bool  # w is t − e(x), not t
    directions: tuple[np.ndarray, ...] = ()  # (p,) each
    treatments: ArmsModel | DoseModel | None = None

    def covariates(self, warped: np.ndarray, logit: np.ndarray) -> np.ndarray:
        columns = [warped, *(row_dot(warped, weights) for weights in self.directions)]
        if self.logit_scale is None:
            return np.column_stack(columns)
        columns.append((logit - self.logit_scale[0]) / self.logit_scale[1])
        if isinstance(score := self.regions.score, CurvedScore) and score.bent:
            # A bent logit no longer shows the direction along which treatment is chosen.
            slopes = score.linear.coefficients
            columns.append(row_dot(score.tails(warped), slopes / np.linalg.norm(slopes)))
        return np.column_stack(columns)

    def __call__(
        self, x: np.ndarray, treatment: np.ndarray | None = None, scores: np.ndarray | None = None
    ) -> np.ndarray:
        """The user's ``scores``, known or from a classifier, take the stored model's place in w."""
        warped = self.warp(x)
        return self.of_warped(warped, self.regions.score(warped), treatment, scores)

    def of_warped(
        self,
        warped: np.ndarray,
        logit: np.ndarray,
        treatment: np.ndarray | None,
        scores: np.ndarray | None,
    ) -> np.ndarray:
        columns = [self.covariates(warped, logit), self.regions.of(warped, logit)]
        if treatment is not None:
            loads = self.basis(treatment) - self._mean_basis(warped, logit, scores) * self.centred
            columns.append(loads[:, 0])
            if self.treatments is not None:
                columns += [np.tile(NEUTRAL, (len(loads), 1)), loads[:, 1:]]
        return np.column_stack(columns)

    def basis(self, treatment: np.ndarray) -> np.ndarray:
        """(n, L), the loads before their centring."""
        return treatment[:, None] if self.treatments is None else self.treatments.basis(treatment)

    def _mean_basis(
        self, warped: np.ndarray, logit: np.ndarray, scores: np.ndarray | None
    ) -> np.ndarray:
        model, score = self.treatments, self.regions.score
        if isinstance(model, DoseModel):
            return model.mean_basis(logit)
        # The baseline has to hold e θ, which it can if e is a function of the covariates.
        if not (
            self.regions.known or isinstance(model.scores[0] if model else score, ClassifierScore)
        ):
            scores = None
        if model is None:
            means = (expit(logit) if scores is None else scores)[:, None]
        else:
            means = model.mean_basis(model.chances(warped) if scores is None else scores)
        return means.clip(1e-6, 1 - 1e-6)

    def lift(self, points: np.ndarray) -> np.ndarray:
        """Warped boundary points (K − 1, B, p) as the kernel's covariates."""
        flat = points.reshape(-1, points.shape[-1])
        lifted = self.covariates(flat, self.regions.score(flat))
        return lifted.reshape(*points.shape[:2], lifted.shape[-1])


def numbered_partition(
    pseudo_inputs: torch.Tensor, sides: torch.Tensor | None = None, n_regions: int | None = None
) -> Partition:
    """The partition of inputs that hold their region's number. Without ``sides``, a chain."""
    n_cuts = len(pseudo_inputs) if n_regions is None else n_regions - 1
    cuts = torch.arange(n_cuts, dtype=pseudo_inputs.dtype, device=pseudo_inputs.device)
    return Partition(cuts + 0.5, pseudo_inputs, sides=sides)


def chain_partition(points: torch.Tensor, n_regions: int, shards: Shards) -> Partition:
    """Likewise of a chain, from the points on the cuts beside this process's regions."""
    if shards.alone:
        return numbered_partition(points)
    sides = own_cuts(n_regions, shards)[:, None] + np.arange(2)
    return numbered_partition(points, torch.as_tensor(sides, device=points.device), n_regions)


def to_regions(regions: np.ndarray, n_regions: int, shards: Shards) -> Route:
    """To the processes that hold the rows' ``regions``, and there into their order."""
    route = Route.by_share(shards, regions.astype(np.int64), n_regions)
    return route if shards.alone else route.then_sorted(regions)


def tree_partition(points: torch.Tensor, sides: np.ndarray, n_regions: int) -> Partition:
    """Likewise of a tree, from its seams' points (P, d)."""
    pairs = torch.as_tensor(sides, device=points.device)
    return numbered_partition(points[:, None], pairs, n_regions)


def unstitched_partition(n_regions: int, like: torch.Tensor) -> Partition:
    """Likewise without boundary points, for covariates ``like`` (n, d)."""
    return numbered_partition(like.new_empty(n_regions - 1, 0, like.shape[1]))
