"""How rows after the fit were assigned: as the model's scores say, or in their own way."""

from dataclasses import replace

import numpy as np
import torch
from scipy.stats import t as student

from ppk_torch.data.sampling import Sampling
from ppk_torch.fitted.fit import Fit
from ppk_torch.fitting.default.propensity import fit_propensity
from ppk_torch.fitting.options import Options
from ppk_torch.runtime.autograd import lasting
from ppk_torch.treatments.protocol import Assigned, Assignment
from ppk_torch.treatments.scores.weighting import effective_sampling

# The share of the tables from the training population that are said to depart from it.
_FALSE_ALARMS = 0.001
# Covariates are cut off at this many standard deviations, so that no one row decides the test.
_REACH = 3.0
MISFIT = "The model's propensity scores do not fit these rows, which were assigned in another way"


def scores_fit(fit: Fit, rows: Assigned) -> bool:
    """Whether the treatments are as the model expects, overall and along each covariate."""
    model, x = fit.input_map.weighting, fit.input_map.warp(rows.x)
    index = model.score(x)
    residuals = model.observed_loads(lambda: x, rows.t, rows.further)
    residuals = residuals - model.mean_loads(x, index, None)
    along = np.column_stack([index, x])
    along = (along - along.mean(0))[:, np.ptp(along, axis=0) > 1e-9]
    features = np.column_stack([np.ones(len(x)), (along / along.std(0)).clip(-_REACH, _REACH)])
    n_learned = np.inf if fit.input_map.regions.known else fit.n_rows_learned
    return not _departs(residuals, features, rows.sampling, n_learned)


@lasting()
@torch.no_grad()
def own_assignment(fit: Fit, rows: Assigned) -> tuple[Assignment, np.ndarray]:
    """The fit's kind of model on these rows, and their propensities, each without its own row."""
    sample = replace(
        fit.sample,
        x=rows.x,
        y=rows.y,
        t=rows.t,
        known_scores=None,
        sampling=rows.sampling,
        n_rows=len(rows.t),
        further=rows.further,
        working=None,
        offsets=None,
    )
    alone = {"distributed": False, "device": "cpu", "verbose": False}
    options = Options.read({**fit.parameters, **alone})
    x = fit.input_map.warp(rows.x)
    smooth, local, scores = fit_propensity(sample, x, effective_sampling(rows.sampling, x), options)
    return local or smooth, scores


def baseline_shift(fit: Fit, residuals: np.ndarray, sampling: Sampling) -> float:
    """The mean of the outcomes' ``residuals``, some NaN, if it is more than chance. Otherwise 0."""
    seen = ~np.isnan(residuals) & (sampling.row_weights(len(residuals)) > 0)
    own, sampling = residuals[seen, None], sampling.take(seen)
    if not _departs(own, np.ones_like(own), sampling, fit.n_rows_learned):
        return 0.0
    return float(np.average(own[:, 0], weights=sampling.weights))


def _departs(
    residuals: np.ndarray, features: np.ndarray, sampling: Sampling, n_learned: float
) -> bool:
    """Whether any of the ``residuals`` (n, L) goes with any of the ``features`` (n, f).

    They are those of a model that was learned on so many rows, and has an error of its own.
    """
    n_rows = len(residuals)
    weighted = features * sampling.row_weights(n_rows)[:, None]
    level = _FALSE_ALARMS / (2 * features.shape[1] * residuals.shape[1])
    limit = student.isf(level, max((sampling.count_clusters() or n_rows) - 1, 1))
    for own in residuals.T:
        terms = weighted * own[:, None]
        scatter = np.square(sampling.totals(terms - terms.mean(0))).sum(0)
        # The rows of a rare flag may all be in one arm by chance, and then hardly scatter.
        variance = np.maximum(scatter, own.var() * np.square(weighted).sum(0))
        if (terms.sum(0) ** 2 > limit**2 * variance * (1 + n_rows / n_learned)).any():
            return True
    return False
