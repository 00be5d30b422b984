"""The default propensity model: logistic, bent and bounded as far as the data ask.

Confounding that a straight logit misses leaks into the effect, in the model and in the doubly
robust averages alike.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ppk_torch.data.warp import Warp
from ppk_torch.treatments.margins import log_probabilities, with_margins
from ppk_torch.treatments.propensity import LogisticScore, fit_logistic, row_dot

_CURVED_COVARIATES, _MOST_ROWS = 10, 100_000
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
    x: np.ndarray, target: np.ndarray, order_key: np.ndarray, tails: Warp
) -> LogisticScore | CurvedScore:
    """The straight logistic fit stands unless the gain from more is clear.

    A large table is thinned evenly along ``order_key``.
    """
    if len(x) > _MOST_ROWS:
        rows = np.lexsort((target, order_key))[np.arange(_MOST_ROWS) * len(x) // _MOST_ROWS]
        x, target = x[rows], target[rows]
    x = tails(x)
    straight = fit_logistic(x, target, penalty=1.0)
    if not straight.coefficients.any():
        return straight
    columns, scales = _curvature_prior(x, target, straight)
    i, j = np.triu_indices(len(columns))
    clipped = x[:, columns].clip(-REACH, REACH)
    features = np.hstack([x, clipped[:, i] * clipped[:, j] * scales])
    model = fit_logistic(features, target, penalty=1.0) if len(columns) else straight
    model, margins = with_margins(features, target, model)
    width, curvature = x.shape[1], np.zeros((len(columns), len(columns)))
    curvature[i, j] = model.coefficients[width:] * scales
    linear = LogisticScore(model.intercept, model.coefficients[:width])
    score = CurvedScore(linear, columns, curvature, margins, tails)
    return score if score.bent or len(tails.columns) else straight


def _curvature_prior(
    x: np.ndarray, target: np.ndarray, straight: LogisticScore
) -> tuple[np.ndarray, np.ndarray]:
    """The covariates that matter most, and a prior deviation for each product of two of them.

    The prior's size maximises the marginal likelihood, in a normal approximation about the
    straight fit. Both are empty if that gains too little.
    """
    probability = expit(straight(x))
    residual, weight = target - probability, probability * (1 - probability)
    clipped = x.clip(-REACH, REACH)
    squares = np.square(clipped) - np.square(clipped).mean(0)
    relevance = 1 + np.square(straight.coefficients) * weight.sum()
    relevance += np.square(residual @ squares) / (weight @ np.square(squares) + 1)
    columns = np.sort(np.argsort(-relevance, kind="stable")[:_CURVED_COVARIATES])
    size = np.sqrt(relevance[columns] / relevance.max())
    i, j = np.triu_indices(len(columns))
    scales = size[i] * size[j]
    products = clipped[:, columns[i]] * clipped[:, columns[j]] * scales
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
