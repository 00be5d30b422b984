"""The default propensity model: logistic, bent and bounded as far as the data ask.

Confounding that a straight logit misses leaks into the effect, in the model and in the doubly
robust averages alike.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ppk_torch.data.sampling import Sampling
from ppk_torch.data.warp import Warp
from ppk_torch.runtime.shards import ALONE
from ppk_torch.treatments.scores.leverage import (
    fitted_columns,
    held_out_logits,
    rests_on_enough_rows,
    slope_deviations,
)
from ppk_torch.treatments.scores.margins import log_probabilities, with_margins
from ppk_torch.treatments.scores.models import LogisticScore, fit_logistic, row_dot
from ppk_torch.treatments.scores.weighting import counts_for

_CURVED_COVARIATES = 10
# Beyond this many deviations a covariate's curvature stops, so that far rows get no wild score.
REACH = 3.0
_DEVIATIONS = np.geomspace(0.003, 1, 25)
# The log Bayes factor that curvature must bring.
_LEAST_EVIDENCE = 1.0


@dataclass(frozen=True)
class CurvedScore:
    """e(x) = floor + (1 − floor − headroom) σ(linear(x) + uᵀ curvature u), as a logit.

    u is x[columns] clipped to ±3. The ``margins``, floor and headroom, are the shares who are
    treated, or not, whatever their covariates. x first passes through ``tails``, since a straight
    logit runs on to 0 or 1 along a long tail, and gives a few far rows huge weights.
    """

    linear: LogisticScore
    columns: np.ndarray  # (m,)
    curvature: np.ndarray  # (m, m), upper triangular
    margins: np.ndarray  # (2,)
    tails: Warp

    @property
    def bent(self) -> bool:
        return bool(len(self.columns) or self.margins.any())

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = self.tails(x)
        clipped = np.ascontiguousarray(x[:, self.columns]).clip(-REACH, REACH)
        pairs = zip(clipped.T, self.curvature, strict=True)
        index = sum((column * row_dot(clipped, row) for column, row in pairs), self.linear(x))
        return np.subtract(*log_probabilities(index, self.margins))


def fit_curved(
    x: np.ndarray,
    target: np.ndarray,
    sampling: Sampling,
    tails: Warp,
    bend: bool = True,
    dispersion: float | None = None,
) -> tuple[LogisticScore | CurvedScore, np.ndarray]:
    """The model, and each row's logit without that row.

    The ``target`` is treatments, known scores, or doses between 0 and 1, whose variance is
    ``dispersion`` times a treatment's. The straight logistic fit stands unless the gain from more
    is clear.
    """
    x, noisy = tails(x), dispersion is not None or np.isin(target, (0, 1)).all()
    counts = counts_for(target, sampling) / (dispersion or 1) if noisy else np.ones(len(x))
    sampling = Sampling(counts, sampling.clusters, ALONE)
    deviation = slope_deviations(x, target, sampling) if noisy else np.ones(x.shape[1])
    deviation *= rests_on_enough_rows(x) if noisy else 1
    used = fitted_columns(deviation)
    lines = x[:, used] * deviation[used]
    model = fit_logistic(lines, target, 1.0, counts)
    straight = _on_all_columns(model, deviation)
    if not straight.coefficients.any():
        return straight, straight(x)
    columns, scales, unshrunk = np.arange(0), np.ones(0), np.flatnonzero(deviation == 1)
    if bend := bend and len(unshrunk) > 0:
        columns, scales = _curvature_prior(x, target, counts, straight, unshrunk)
    i, j = np.triu_indices(len(columns))
    features = np.hstack([lines, _products(x, columns, scales)])
    model = fit_logistic(features, target, 1.0, counts) if len(columns) else model
    model, margins = with_margins(features, target, model, counts) if bend else (model, np.zeros(2))
    width, curvature = lines.shape[1], np.zeros((len(columns), len(columns)))
    curvature[i, j] = model.coefficients[width:] * scales
    curved = CurvedScore(_on_all_columns(model, deviation), columns, curvature, margins, tails)
    # Leaving out one of a few clusters would make the weights noisy, and averages a quarter worse.
    index = held_out_logits(features, target, model(features), Sampling(counts, None, ALONE))
    score = curved if curved.bent or len(tails.columns) else straight
    return score, np.subtract(*log_probabilities(index, margins))


def _on_all_columns(model: LogisticScore, deviation: np.ndarray) -> LogisticScore:
    """The straight part of a ``model`` whose features start with the scaled `fitted_columns`."""
    used, slopes = fitted_columns(deviation), deviation.copy()
    slopes[used] *= model.coefficients[: len(slopes[used])]
    return LogisticScore(model.intercept, slopes)


def _products(x: np.ndarray, columns: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Of each pair of the clipped ``columns``, in the order of ``np.triu_indices``."""
    clipped, (i, j) = x.T[columns].clip(-REACH, REACH), np.triu_indices(len(columns))
    products = clipped[i]
    products *= clipped[j]
    products *= scales[:, None]
    return products.T


def _curvature_prior(
    x: np.ndarray,
    target: np.ndarray,
    counts: np.ndarray,
    straight: LogisticScore,
    candidates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The ``candidates`` that matter most, and a prior deviation for each product of two of them.

    The prior's size maximises the marginal likelihood, in a normal approximation about the
    straight fit. Both are empty if that gains too little.
    """
    probability = expit(straight(x))
    residual, weight = counts * (target - probability), counts * probability * (1 - probability)
    clipped = x.clip(-REACH, REACH)
    squares = np.square(clipped, out=clipped)
    squares -= squares.mean(0)
    relevance = 1 + np.square(straight.coefficients) * weight.sum()
    relevance += np.square(residual @ squares) / (weight @ np.square(squares) + 1)
    order = np.argsort(-relevance[candidates], kind="stable")
    columns = np.sort(candidates[order[:_CURVED_COVARIATES]])
    size = np.sqrt(relevance[columns] / relevance.max())
    i, j = np.triu_indices(len(columns))
    scales = size[i] * size[j]
    products = _products(x, columns, scales)
    evidence = _log_evidence(np.column_stack([np.ones(len(x)), x]), products, residual, weight)
    if evidence.max() < _LEAST_EVIDENCE:
        return columns[:0], scales[:0]
    return columns, scales * _DEVIATIONS[evidence.argmax()]


def _log_evidence(
    fitted: np.ndarray, added: np.ndarray, residual: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The log Bayes factor of the ``added`` columns, at each prior deviation."""
    weighted = added * weight[:, None]
    precision = (fitted * weight[:, None]).T @ fitted + np.eye(fitted.shape[1])
    overlap = fitted.T @ weighted
    information, directions = np.linalg.eigh(
        added.T @ weighted - overlap.T @ np.linalg.solve(precision, overlap)
    )
    variances = np.square(_DEVIATIONS)[:, None]
    growth = 1 + variances * information.clip(0)
    explained = variances * np.square(residual @ added @ directions) / growth
    return (explained - np.log(growth)).sum(1) / 2
