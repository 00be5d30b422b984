"""A dose: the shapes that a response may take, and the doses that rows of each kind get.

A response is a sum of shapes: a line, then ever more wavy curves. A row loads on each shape at its
own dose, less what that is on average for rows with its index, the logit of its expected dose.

The line's coefficient varies by row. So do those of two mixtures of the curves, which stand after
the line, and are the shapes in which the response is largest and differs most between rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppk_torch.data import Sampling
from ppk_torch.data.ordering import row_keys
from ppk_torch.runtime.routes import places
from ppk_torch.treatments.arms import Score
from ppk_torch.treatments.splines import Spline, smooth_shapes

_MOST_ROWS, _BAND_ROWS, _MOST_BANDS = 100_000, 100, 20
_MIXTURES = 2
# In squared standard errors: what the smoothest curve counts for beforehand, and what a covariate
# must show beyond chance to count at all.
_SMOOTHNESS, _CLEAR = 12.0, 12.0
_LEVELS = np.linspace(0.0025, 0.9975, 41)


@dataclass(frozen=True)
class DoseModel:
    basis: Spline  # the L shapes, of the dose
    mean_basis: Spline  # their expectations, of the index
    edges: np.ndarray  # (G − 1,), between bands of the index
    quantiles: np.ndarray  # (G, 41), of the doses in each band

    @classmethod
    def fit(
        cls,
        x: np.ndarray,
        doses: np.ndarray,
        y: np.ndarray,
        sampling: Sampling,
        fit: Callable[[np.ndarray, float], tuple[Score, np.ndarray]],
    ) -> tuple["DoseModel", Score]:
        """And the model of the index, which ``fit`` makes from targets and their dispersion."""
        shards, total = sampling.shards, sampling.shards.count(x)
        wanted = np.arange(0, total, 1 + total // _MOST_ROWS)
        some = shards.placed(places(shards, row_keys(x), doses), wanted)
        low, high = (shards.quantile(doses, level) for level in (0.005, 0.995))
        low, high = (low, high) if high > low else shards.ends(doses)
        target = 0.1 + 0.8 * (doses.clip(low, high) - low) / (high - low)
        weights, x, y, doses = map(some, (sampling.row_weights(len(x)), x, y, doses))
        score, index = fit(target, _dispersion(x, some(target)))

        basis, index = smooth_shapes(doses), some(index)
        if np.ptp(score(x)) < 1e-9:
            index = 0 * index
        spans = Spline.spanning(index, int(np.clip(len(x) ** 0.25, 3, 10)))
        root = np.sqrt(weights[:, None])
        means = np.linalg.lstsq(root * spans(index), root * basis(doses), rcond=1e-6)[0]
        loads = basis(doses) - spans(index) @ means
        mixing = _mixing(root * loads, root * np.hstack([spans(index), x]), root[:, 0] * y, x)
        basis, means = Spline(basis.knots, basis.values @ mixing), means @ mixing
        n_bands = np.clip(len(x) // _BAND_ROWS, 1, _MOST_BANDS)
        edges = np.unique(np.quantile(index, np.arange(1, n_bands) / n_bands, method="lower"))
        edges = edges[edges < index.max()]
        band = edges.searchsorted(index)
        quantiles = [
            np.quantile(doses[band == b], _LEVELS, method="nearest") for b in range(len(edges) + 1)
        ]
        return cls(basis, Spline(spans.knots, means), edges, np.array(quantiles)), score

    @property
    def n_mixtures(self) -> int:
        return min(_MIXTURES, (self.basis.values.shape[1] - 1) // 2)

    def is_unusual(self, index: np.ndarray, doses: np.ndarray | float) -> np.ndarray:
        """(n,) whether rows of each kind (almost) never get that dose."""
        least, most = self.quantiles[:, [0, -1]][self.edges.searchsorted(index)].T
        return (doses < least) | (doses > most)

    def chance_above(self, index: np.ndarray, dose: float) -> np.ndarray:
        shares = [np.interp(dose, own, _LEVELS) for own in self.quantiles]
        return 1 - np.array(shares)[self.edges.searchsorted(index)]


def _mixing(loads: np.ndarray, adjusted: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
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
    curves = loads[:, 1:] - np.outer(loads[:, 0], loads[:, 0] @ loads[:, 1:]) / (
        loads[:, 0] @ loads[:, 0]
    )
    root = np.linalg.cholesky(curves.T @ curves + np.eye(n_curves))
    unit = np.linalg.solve(root, curves.T).T
    pulls = unit * residual[:, None]
    changes = x.T @ pulls / np.sqrt(np.square(x).T @ np.square(pulls).mean(1) + 1e-300)[:, None]
    clear = np.square(changes).sum(1) > n_curves + 2 * np.log(x.shape[1]) + _CLEAR
    shown = np.vstack([root.T @ fit[1 : 1 + n_curves] / (residual.std() + 1e-300), changes[clear]])
    weight = shown.T @ shown + np.diag(_SMOOTHNESS / np.arange(1, 1 + n_curves))
    mixtures = np.linalg.solve(root.T, np.linalg.eigh(weight)[1][:, ::-1][:, :_MIXTURES])
    mixtures /= np.linalg.norm(mixtures, axis=0) * np.sign(
        mixtures[np.abs(mixtures).argmax(0), range(mixtures.shape[1])]
    )
    return np.hstack([identity[:, :1], identity[:, 1:] @ mixtures, identity[:, 1:]])


def _dispersion(x: np.ndarray, target: np.ndarray) -> float:
    """The variance that a line in the covariates leaves, over a treatment's with this mean."""
    centred, variance = target - target.mean(), target.var()
    if len(x) > 2 * x.shape[1]:
        x = x - x.mean(0)
        left = centred - x @ np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T @ centred)
        variance = max(left @ left / (len(x) - x.shape[1]), 0.01 * variance)
    return float(variance / (target.mean() * (1 - target.mean())))
