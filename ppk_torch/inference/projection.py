"""The best linear projection of the effect on chosen covariates."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data.wording import listing
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.events import unseen_events
from ppk_torch.inference.groups import regression_terms
from ppk_torch.inference.shared_errors import summed_effects
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import arms_fall_short
from ppk_torch.inference.unseen import method_for
from ppk_torch.runtime.shards import Shards
from ppk_torch.runtime.warning import warn
from ppk_torch.treatments.influence import CrossFitted

INTERCEPT = "(intercept)"


def best_linear_projection(rows: Subjects, asked: Request, covariates: Any) -> pd.DataFrame:
    chosen, weights = _chosen(rows, covariates), rows.weights(asked.weights)
    named = [] if covariates is None else [column for _, column in chosen.items()]
    method = method_for(rows, asked.method, named)
    terms, shards = regression_terms(chosen, rows.shards), rows.shards
    tilted = weights * rows.membership(asked.target)
    terms = _independent(terms, tilted > 0, shards)

    # Regress on standardised terms, then map back, so that units and offsets cost no digits.
    centre, scale = shards.mean(terms.to_numpy()), shards.std(terms.to_numpy())
    z = np.column_stack([np.ones(len(rows)), (terms.to_numpy() - centre) / scale])
    to_units = np.diag(np.r_[1, 1 / scale])
    to_units[0, 1:] = -centre / scale
    index = pd.Index([INTERCEPT, *terms.columns], name="term")

    def posterior() -> Estimates:
        weighted = z * tilted[:, None]
        solve = weighted @ np.linalg.inv(shards.sum(z.T @ weighted))
        return Estimates(index, *summed_effects(rows, solve))

    if method == "posterior":
        return posterior().mapped(to_units).tested(asked.alpha)
    observed = leave_one_out(rows.contrast)
    equation = observed.equation(asked.target, asked.clip)
    signal, weight = weights * equation.signal, weights * equation.membership
    slopes = weights * observed.slopes(asked.target, asked.clip)[0]
    found = Estimates(index, *robust_regression(z, signal, weight, slopes, observed))
    if arms_fall_short(rows.contrast):
        found = found.widened(posterior().covariance)
    return found.mapped(to_units).tested(asked.alpha)


def robust_regression(
    z: np.ndarray, signal: np.ndarray, weight: np.ndarray, slopes: np.ndarray, observed: CrossFitted
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve Σ z (signal − weight × zᵀβ) = 0. Returns β (q,), and its HC3 `sandwich`.

    ``slopes`` are the outcomes' weights in the signal. A cluster's leverage is its mean row's.
    """
    weighted, sampling = z * weight[:, None], observed.sampling
    inverse = np.linalg.inv(sampling.shards.sum(z.T @ weighted))
    solved, sums = z @ inverse, sampling.totals(weighted)
    coefficients = sampling.shards.sum(solved.T @ signal)
    sizes = sampling.totals(weight)
    leverage = np.einsum("ij,ij->i", sums @ inverse, sums) / np.where(sizes, sizes, np.inf)
    leverage = leverage if sampling.clusters is None else sampling.by_cluster().spread(leverage)
    # A row that alone decides a term has no residual. All its signal then counts as noise.
    alone = leverage > 1 - 1e-8
    residual = (signal - weight * (z @ coefficients)) / np.where(alone, 1, 1 - leverage)
    influence = solved * np.where(alone, signal, residual)[:, None]
    influence = observed.with_borrowed(influence, solved * weight[:, None])
    covariance, freedom = sandwich(influence, sampling)
    return coefficients, covariance + unseen_events(observed, solved * slopes[:, None]), freedom


def _chosen(rows: Subjects, covariates: Any) -> pd.DataFrame:
    if covariates is None:
        return rows.table[rows.covariates]
    if isinstance(covariates, np.ndarray) and covariates.ndim == 2:
        covariates = pd.DataFrame(covariates).add_prefix("x")
    columns = rows.columns(covariates, "covariates")
    named = {"covariate" if column.name is None else column.name: column for column in columns}
    return pd.DataFrame(named, index=pd.RangeIndex(len(rows)))


def _independent(terms: pd.DataFrame, used: np.ndarray, shards: Shards) -> pd.DataFrame:
    """Leave out each term that the intercept and the terms before it determine."""
    if (n_used := shards.sum(used.sum())) <= terms.shape[1] + 1:
        raise InputError(
            f"The projection has {terms.shape[1] + 1:,} terms, but only {n_used:,} rows "
            "count towards it. Choose fewer with covariates=."
        )
    values = terms.to_numpy()[used]
    values = values - shards.joined(values[:1])[0]
    values -= shards.mean(values)
    gram = shards.sum(values.T @ values)
    start, keep = np.diag(gram).copy(), np.zeros(len(gram), dtype=bool)
    for j in range(len(gram)):
        keep[j] = gram[j, j] > 1e-9 * start[j]
        if keep[j]:
            gram = gram - np.outer(gram[j], gram[j]) / gram[j, j]
    if not keep.all():
        warn(
            f"Left {listing(terms.columns[~keep])} out of the projection, as constant or "
            "determined by other terms. Choose the terms with covariates=.",
            DataWarning,
        )
    return terms.loc[:, keep]
