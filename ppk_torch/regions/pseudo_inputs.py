"""Points on the boundaries between regions (section 3.3 of the paper).

Each rule starts from pairs of rows: the nearest to the cut from either side, the next nearest,
and so on. Arrays of points are (K − 1, B, p).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppk_torch.runtime.routes import Route, look_up
from ppk_torch.runtime.shards import Shards
from ppk_torch.treatments.scores.models import LogisticScore

ADJUSTABLE_COEFFICIENT = 0.1
_BISECTIONS = 45


@dataclass(frozen=True)
class Boundaries:
    """Rows, their scores, and the cuts. Points go on those beside this process's regions."""

    x: np.ndarray  # (N, p)
    score: np.ndarray  # (N,)
    all_cuts: np.ndarray  # (K − 1,)
    continuous: np.ndarray  # (p,)
    shards: Shards

    @property
    def cuts(self) -> np.ndarray:
        return self.all_cuts[own_cuts(len(self.all_cuts) + 1, self.shards)]

    def pairs(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows at these places below and above each cut. A small region's rows repeat."""
        shards, route = self.shards, Route.sorting(self.shards, self.score)
        order, total = route.forth(shards.positions(len(self.x))), shards.count(self.x)
        ends = shards.sum(route.forth(self.score).searchsorted(self.all_cuts, "right"))
        sizes, own = np.diff(ends, prepend=0, append=total).clip(1), own_cuts(len(ends) + 1, shards)
        below = ends[own, None] - 1 - places % sizes[own, None]
        above = ends[own, None] + places % sizes[own + 1, None]
        rows = look_up(shards, order, np.stack([below, above]).clip(0, total - 1))
        lower, upper = look_up(shards, self.x, rows)
        return lower, upper


def own_cuts(n_regions: int, shards: Shards) -> np.ndarray:
    """The cuts of a chain that lie beside this process's regions."""
    own = shards.share(n_regions)
    return np.arange(max(own.start - 1, 0), min(own.stop, n_regions - 1) * bool(own))


def observed_points(boundaries: Boundaries, n_points: int, skip: int = 0) -> np.ndarray:
    """The rows nearest to each cut, from alternating sides, for when no point can be moved."""
    return _alternate(*boundaries.pairs(skip + np.arange(n_points) // 2))


def adjusted_points(
    boundaries: Boundaries, model: LogisticScore, n_points: int, skip: int = 0, spread: bool = False
) -> np.ndarray:
    """The paper's rule: a pair's midpoint, with one coordinate solved for the cut.

    A pair gives a point for each continuous covariate whose coefficient exceeds 0.1, so its
    points nearly coincide. With ``spread``, each pair gives one. ``skip`` passes over pairs.
    """
    strength = np.abs(model.coefficients) * boundaries.continuous
    strongest = np.argsort(-strength, kind="stable")
    if strength[strongest[0]] < 1e-8:
        return observed_points(boundaries, n_points, skip)
    adjustable = strongest[: 1 if spread else max(1, (strength > ADJUSTABLE_COEFFICIENT).sum())]
    steps = np.arange(n_points)
    below, above = boundaries.pairs(skip + steps // len(adjustable))
    points = np.where(boundaries.continuous, (below + above) / 2, _alternate(below, above))
    columns = adjustable[steps % len(adjustable)]
    shortfall = boundaries.cuts[:, None] - model.intercept - points @ model.coefficients
    points[:, steps, columns] += shortfall / model.coefficients[columns]
    return points


def bisected_points(
    boundaries: Boundaries, score: Callable[[np.ndarray], np.ndarray], n_points: int, skip: int = 0
) -> np.ndarray:
    """Points on the cuts of any score, by bisecting the segment between the rows of a pair.

    Discrete covariates stay at one row's values. Where the segment then misses the cut, that
    row is the point.
    """
    if not (boundaries.continuous.any() and n_points and len(boundaries.all_cuts)):
        return observed_points(boundaries, n_points, skip)
    below, above = boundaries.pairs(skip + np.arange(n_points))
    anchor = _alternate(below, above)
    low, high = (np.where(boundaries.continuous, end, anchor) for end in (below, above))

    def is_above(points: np.ndarray) -> np.ndarray:
        values = score(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
        return (values > boundaries.cuts[:, None])[..., None]

    crosses = is_above(high) & ~is_above(low)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        too_high = is_above(middle)
        low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
    return np.where(crosses, low, anchor)


def _alternate(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    return np.where((np.arange(below.shape[1]) % 2 == 0)[:, None], below, above)
