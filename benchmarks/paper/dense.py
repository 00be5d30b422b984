"""The paper's posterior with dense matrices, so that any one step of it can be read otherwise."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.gaussian_process.kernels import RBF

from benchmarks.cases import Draw
from benchmarks.scores import ALPHA, Estimate
from ppk_torch import PropensityPatchworkKriging


@dataclass(frozen=True)
class DenseModel:
    """A fitted paper's model, in standardised units.

    Attributes:
        x: The n training rows, then the test rows, (n + m, p).
        region: The region of each row of x, (n + m,).
        pseudo_inputs: (K − 1, B, p).
        nugget: The variance with which each δ is observed.
        jitter: Added to the diagonal of the prior of (θ, δ).
        as_printed: Pass through the prior precision by S1, with its two slips in the δ block.
    """

    x: np.ndarray
    t: np.ndarray
    y: np.ndarray
    region: np.ndarray
    pseudo_inputs: np.ndarray
    hyperparameters: pd.DataFrame
    nugget: float = 2e-6
    jitter: float = 0.0
    as_printed: bool = False

    @classmethod
    def of(cls, model: PropensityPatchworkKriging, draw: Draw) -> "DenseModel":
        rows, centre, spread = np.vstack([draw.X, draw.X_test]), draw.X.mean(0), draw.X.std(0)
        x, points = ((np.array(v) - centre) / spread for v in (rows, model.pseudo_inputs_))
        return cls(x, draw.t, draw.y, model.region(rows), points, model.hyperparameters_)

    def estimate(self) -> Estimate:
        """Condition the effect at the test rows on y and δ = 0. A negative variance gives NaN."""
        n, prior = len(self.y), self._prior()
        if self.as_printed:
            prior = _through_printed_precision(prior, len(self.x))
        test, seen = np.arange(n, len(self.x)), np.r_[:n, len(self.x) : len(prior)]
        n_jumps = len(seen) - n
        weight = np.r_[self.t, np.ones(n_jumps)]
        joint = prior[np.ix_(seen, seen)] * np.outer(weight, weight)
        joint[n:, n:] += self.nugget * np.eye(n_jumps)
        for k, tuned in enumerate(self.hyperparameters.itertuples()):
            rows = np.flatnonzero(self.region[:n] == k)
            joint[np.ix_(rows, rows)] += RBF(tuned.lengthscale_baseline)(self.x[rows])
            joint[rows, rows] += tuned.noise_variance

        cross = prior[np.ix_(seen, test)] * weight[:, None]
        gain = np.linalg.solve(joint, cross)
        mean, variance = self.y @ gain[:n], prior[test, test] - (gain * cross).sum(0)
        margin = norm.isf(ALPHA / 2) * np.sqrt(np.where(variance < 0, np.nan, variance))
        return Estimate(mean, mean - margin, mean + margin)

    def _prior(self) -> np.ndarray:
        """Covariance of θ at every row of x, then of δ, where δ_k = θ_(k+1) − θ_k."""
        n_boundaries, n_points, width = self.pseudo_inputs.shape
        points = np.vstack([self.x, self.pseudo_inputs.reshape(-1, width)])
        boundary = np.repeat(np.arange(n_boundaries), n_points)
        prior = self.jitter * np.eye(len(points))
        for k, lengthscale in enumerate(self.hyperparameters["lengthscale_effect"]):
            sign = np.r_[self.region == k, 1.0 * (boundary == k - 1) - (boundary == k)]
            used = np.flatnonzero(sign)
            block = RBF(lengthscale)(points[used]) * np.outer(sign[used], sign[used])
            prior[np.ix_(used, used)] += block
        return prior


def _through_printed_precision(prior: np.ndarray, n_rows: int) -> np.ndarray:
    """S1.1 prints Σ_δδ for its inverse in Δ_δδ, and S1.2 has one Δ_δδ⁻¹ too many in Σ̂_δδ."""
    rows, jumps = slice(n_rows), slice(n_rows, None)
    precision = np.linalg.inv(prior)
    precision[jumps, jumps] += prior[jumps, jumps] - np.linalg.inv(prior[jumps, jumps])
    covariance, inverse = np.linalg.inv(precision), np.linalg.inv(precision[jumps, jumps])
    coupling = precision[jumps, rows] @ covariance[rows, jumps]
    covariance[jumps, jumps] = inverse - inverse @ coupling @ inverse
    return covariance
