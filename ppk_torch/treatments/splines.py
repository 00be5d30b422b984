"""Natural cubic splines, and the smoothest shapes that they make over some points."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh
from scipy.special import ndtr

# Each shape has the deviation of a treatment that half the rows get.
_KNOTS, _DEVIATION, _NEAREST = 9, 0.5, 2e-3


@dataclass(frozen=True)
class Spline:
    """Natural cubic splines through ``values`` (k, L) at ``knots`` (k,), straight beyond them."""

    knots: np.ndarray
    values: np.ndarray

    @classmethod
    def spanning(cls, points: np.ndarray, n_knots: int) -> "Spline":
        """One for each knot, which is 1 there and 0 at the others."""
        levels = np.r_[0, ndtr(np.linspace(-1, 1, n_knots - 2) * (0.5 + n_knots / 8)), 1]
        knots = np.quantile(points, levels, method="nearest")
        if len(distinct := np.unique(points)) <= n_knots:
            knots = distinct
        knots = knots[
            np.diff(knots, prepend=-np.inf)
            > max(_NEAREST * np.ptp(knots), 1e-9 * np.abs(knots).max())
        ]
        return cls(knots, np.eye(len(knots)))

    def curve(self) -> CubicSpline:
        return CubicSpline(self.knots, self.values, bc_type="natural")

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if len(self.knots) == 1:
            return self.values.repeat(len(points), 0)
        curve, inside = self.curve(), points.clip(self.knots[0], self.knots[-1])
        return curve(inside) + curve(inside, 1) * (points - inside)[:, None]


def smooth_shapes(doses: np.ndarray) -> Spline:
    """Uncorrelated over the ``doses``, and in the order of their roughness, ∫ b″²."""
    spans = Spline.spanning(doses, _KNOTS)
    unit = Spline((spans.knots - spans.knots[0]) / np.ptp(spans.knots), spans.values[:, 1:])
    bends, gaps = unit.curve()(unit.knots, 2), np.diff(unit.knots)[:, None]
    left, right = bends[:-1], bends[1:]  # b″ is straight between knots
    roughness = sum(part.T @ (gaps * part) for part in (left, right, left + right)) / 6
    spread = np.atleast_2d(np.cov(spans(doses)[:, 1:].T))
    values = spans.values[:, 1:] @ eigh(roughness, spread + 1e-10 * np.eye(len(spread)))[1]
    return Spline(spans.knots, _DEVIATION * values * np.where(values[-1] < 0, -1, 1))
