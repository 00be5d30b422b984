"""The shapes of a response to a dose: natural cubic splines, and mixtures of the smoothest."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtr

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

# Each shape has the deviation of a treatment that half the rows get.
_KNOTS, _DEVIATION, _NEAREST = 9, 0.5, 2e-3
MIXTURES = 2
# A jump needs this share of the rows, and this many, at its dose.
_MASS_SHARE, _MASS_ROWS, _MOST_MASSES = 0.03, 10, 3
# In squared standard errors: what the smoothest curve counts for beforehand, and what a covariate
# must show beyond chance to count at all.
_SMOOTHNESS, _CLEAR = 12.0, 12.0


@dataclass(frozen=True)
class Spline:
    """Natural cubic splines through ``values`` (k, L) at ``knots`` (k,), straight beyond them.

    At each of m ``masses`` they jump away from the curve, by a further row of ``values``.
    """

    knots: np.ndarray
    values: np.ndarray
    masses: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def spanning(cls, points: np.ndarray, n_knots: int) -> "Spline":
        """A spline for each knot, which is 1 there and 0 at the others."""
        levels = np.r_[0, ndtr(np.linspace(-1, 1, n_knots - 2) * (0.5 + n_knots / 8)), 1]
        knots = np.quantile(points, levels, method="nearest")
        if len(distinct := np.unique(points)) <= n_knots:
            knots = distinct
        least_gap = max(_NEAREST * np.ptp(knots), 1e-9 * np.abs(knots).max())
        knots = knots[np.diff(knots, prepend=-np.inf) > least_gap]
        return cls(knots, np.eye(len(knots)))

    def curve(self) -> "CubicSpline":
        from scipy.interpolate import CubicSpline  # slow to load, and reading a file needs none

        return CubicSpline(self.knots, self.values[: len(self.knots)], bc_type="natural")

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if len(self.knots) == 1:
            return self.values.repeat(len(points), 0)
        curve, inside = self.curve(), points.clip(self.knots[0], self.knots[-1])
        jumps = (points[:, None] == self.masses) @ self.values[len(self.knots) :]
        return curve(inside) + curve(inside, 1) * (points - inside)[:, None] + jumps


def smooth_shapes(doses: np.ndarray) -> Spline:
    """Shapes that are uncorrelated over the ``doses``, in the order of their roughness, ∫ b″²."""
    spans = Spline.spanning(doses, _KNOTS)
    unit = Spline((spans.knots - spans.knots[0]) / np.ptp(spans.knots), spans.values[:, 1:])
    bends, gaps = unit.curve()(unit.knots, 2), np.diff(unit.knots)[:, None]
    left, right = bends[:-1], bends[1:]  # b″ is straight between knots
    roughness = sum(part.T @ (gaps * part) for part in (left, right, left + right)) / 6
    spread = np.atleast_2d(np.cov(spans(doses)[:, 1:].T))
    values = spans.values[:, 1:] @ eigh(roughness, spread + 1e-10 * np.eye(len(spread)))[1]
    return Spline(spans.knots, _DEVIATION * values * np.where(values[-1] < 0, -1, 1))


def response_shapes(doses: np.ndarray) -> Spline:
    """The line, a jump at each of the doses' masses, then ever more wavy curves."""
    smooth = smooth_shapes(doses)
    if not len(masses := _masses(doses)):
        return smooth
    line, at_mass = smooth(doses)[:, 0], 1.0 * (doses[:, None] == masses)
    slopes = (line - line.mean()) @ at_mass / (len(line) * line.var())
    scale = _DEVIATION / (at_mass - np.outer(line, slopes)).std(0)
    jumps = np.vstack([np.outer(smooth.values[:, 0], -slopes), np.eye(len(masses))]) * scale
    curves = np.pad(smooth.values, [(0, len(masses)), (0, 0)])
    return Spline(smooth.knots, np.hstack([curves[:, :1], jumps, curves[:, 1:]]), masses)


def _masses(doses: np.ndarray) -> np.ndarray:
    """The doses that many rows share, and that are the least, or far commoner than those beside."""
    values, counts = np.unique(doses, return_counts=True)
    if len(values) <= _KNOTS:  # each has a knot of its own
        return values[:0]
    beside = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
    stands_out = np.r_[True, counts[1:] > 2 * beside[1:]]
    found = np.flatnonzero(stands_out & (counts >= max(_MASS_SHARE * len(doses), _MASS_ROWS)))
    return values[np.sort(found[np.argsort(-counts[found], kind="stable")[:_MOST_MASSES]])]


def mixing_matrix(
    loads: np.ndarray, adjusted: np.ndarray, y: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """The matrix that takes the shapes to the line, the mixtures, then the curves.

    A linear fit on the ``loads`` and the ``adjusted`` columns gives the average response, and its
    residuals tell how the response changes along each covariate ``x``.
    """
    identity = np.eye(loads.shape[1])
    if not (n_curves := len(identity) - 1):
        return identity
    design = np.hstack([loads, adjusted])
    fit = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ (y - y.mean()))
    residual = y - y.mean() - design @ fit
    line, curves = loads[:, 0], loads[:, 1:]
    curves = curves - np.outer(line, line @ curves) / (line @ line)
    root = np.linalg.cholesky(curves.T @ curves + np.eye(n_curves))
    unit = np.linalg.solve(root, curves.T).T
    gradients = unit * residual[:, None]
    errors = np.sqrt(np.square(x).T @ np.square(gradients).mean(1) + 1e-300)
    changes = x.T @ gradients / errors[:, None]
    clear = np.square(changes).sum(1) > n_curves + 2 * np.log(x.shape[1]) + _CLEAR
    shown = np.vstack([root.T @ fit[1 : 1 + n_curves] / (residual.std() + 1e-300), changes[clear]])
    weight = shown.T @ shown + np.diag(_SMOOTHNESS / np.arange(1, 1 + n_curves))
    mixtures = np.linalg.solve(root.T, np.linalg.eigh(weight)[1][:, ::-1][:, :MIXTURES])
    largest = mixtures[np.abs(mixtures).argmax(0), range(mixtures.shape[1])]
    mixtures /= np.linalg.norm(mixtures, axis=0) * np.sign(largest)
    return np.hstack([identity[:, :1], identity[:, 1:] @ mixtures, identity[:, 1:]])
