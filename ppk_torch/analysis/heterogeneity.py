"""A test of whether the effect varies with the covariates at all.

If the effect is a constant c, then u = (t − e) (y − m − c (t − e)) has mean zero at every x, where
m = E[y | x]. The test looks for features of x that are correlated with u. The features are fixed
beforehand rather than taken from the fitted effects, whose shape was tuned on the same outcomes.
"""

import itertools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.stats import binom, chi2, norm, rankdata
from sklearn.linear_model import Ridge

from ppk_torch.analysis.doubly_robust import Evidence
from ppk_torch.data import Sampling

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

N_THRESHOLDS = 9
FEWEST_BESIDE_STEP = 20


def of_fit(state: "FittedState") -> pd.DataFrame:
    sample = state.sample
    x = sample.x if sample.modifiers is None else sample.x[:, sample.modifying]
    return heterogeneity_test(x, Evidence.leave_one_out(state))


def heterogeneity_test(x: np.ndarray, evidence: Evidence) -> pd.DataFrame:
    ranks = rankdata(x, axis=0)
    ranks = (ranks - ranks.mean(axis=0)) / np.maximum(ranks.std(axis=0), 1e-12)
    w, outcome = evidence.centred_treatment, evidence.centred_outcome
    precision = _precision(ranks, evidence.residual, evidence.t >= 0) * evidence.weights
    weight = precision * w**2
    score = precision * w * outcome
    score -= weight * score.sum() / weight.sum()
    terms = score, weight, evidence.sampling
    p_values = {
        "trend": _sum_of_squares(_without_small_groups(ranks), *terms),
        "step": _largest_step(ranks, *terms),
        "interaction": _largest_product(ranks, *terms),
    }
    p_values = {"any": any_of(np.array(list(p_values.values()))), **p_values}
    return pd.DataFrame({"p_value": p_values}).rename_axis("variation")


def any_of(p_values: np.ndarray) -> float:
    """Simes's p-value for the hypothesis that all of several hold."""
    return float(np.min(np.sort(p_values) * len(p_values) / np.arange(1, len(p_values) + 1)))


def _without_small_groups(ranks: np.ndarray) -> np.ndarray:
    """The rows of a small group predict one another, so their scores are not independent."""
    usual = ranks == np.median(ranks, axis=0)
    common = (~usual).sum(axis=0) >= FEWEST_BESIDE_STEP
    return ranks[:, common] if common.any() else ranks


def _precision(ranks: np.ndarray, residual: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Rough inverse noise variances. Any function of x keeps the level; this one adds power."""
    size = np.abs(residual[used])
    log_size = np.log(size / (np.median(size) or size.mean() or 1) + 0.25)
    fitted = (
        Ridge(alpha=10.0 * ranks.shape[1])
        .fit(ranks if used.all() else ranks[used], log_size)
        .predict(ranks)
    )
    return np.exp(-2 * fitted)


def _sum_of_squares(
    features: np.ndarray, score: np.ndarray, weight: np.ndarray, sampling: Sampling
) -> float:
    """The p-value of ‖Σ score × features‖², from a chi-square matched on three moments."""
    terms = sampling.totals((features - weight @ features / weight.sum()) * score[:, None])
    spectrum = np.maximum(np.linalg.eigvalsh(terms.T @ terms), 0)
    total = spectrum.sum()
    if total == 0:
        return 1.0
    spectrum, own = spectrum / total, (terms**2).sum(axis=1) / total
    # Each cluster's product with itself is in both the statistic and its mean, so does not vary.
    variance = 2 * ((spectrum**2).sum() - (own**2).sum())
    if variance <= 0:
        return 1.0
    standardised = ((terms.sum(axis=0) ** 2).sum() / total - 1) / np.sqrt(variance)
    freedom = (spectrum**2).sum() ** 3 / (spectrum**3).sum() ** 2
    return float(chi2.sf(freedom + standardised * np.sqrt(2 * freedom), freedom))


def _largest_step(
    ranks: np.ndarray, score: np.ndarray, weight: np.ndarray, sampling: Sampling
) -> float:
    """The p-value of the best split of the rows at a decile of one covariate."""
    statistics, squared = [], score**2
    levels = np.arange(1, N_THRESHOLDS + 1) / (N_THRESHOLDS + 1)
    for column in ranks.T:
        thresholds = np.unique(np.r_[column.min(), np.quantile(column, levels, method="lower")])
        bins = np.searchsorted(thresholds, column)
        count, mass, total, spread = (
            np.bincount(bins, values).cumsum() for values in (None, weight, score, squared)
        )
        share = mass / mass[-1]
        variance = (1 - share) ** 2 * spread + share**2 * (spread[-1] - spread)
        if sampling.clusters is not None:
            cells = sampling.clusters * len(count) + bins
            below = np.bincount(cells, score, (sampling.n_clusters or 0) * len(count))
            below = below.reshape(-1, len(count)).cumsum(1)
            variance = np.square(below - share * below[:, -1:]).sum(0)
        usable = (np.minimum(count, len(score) - count) >= FEWEST_BESIDE_STEP) & (variance > 0)
        statistics.extend(np.abs(total[usable]) / np.sqrt(variance[usable]))
    return _best_of(np.array(statistics))


def _largest_product(
    ranks: np.ndarray, score: np.ndarray, weight: np.ndarray, sampling: Sampling
) -> float:
    """The p-value of the best product of two covariates, squares included."""

    def sums(features: np.ndarray, by: np.ndarray) -> np.ndarray:
        return ((features.T * by) @ features)[np.triu_indices(ranks.shape[1])]

    squared, centre = score**2, sums(ranks, weight) / weight.sum()
    variance = sums(ranks**2, squared) - 2 * centre * sums(ranks, squared)
    variance += centre**2 * squared.sum()
    if sampling.clusters is not None:
        starts = np.r_[0, np.arange(ranks.shape[1], 0, -1).cumsum()]
        for j, (start, stop) in enumerate(itertools.pairwise(starts)):
            terms = (ranks[:, j:] * ranks[:, j, None] - centre[start:stop]) * score[:, None]
            variance[start:stop] = np.square(sampling.totals(terms)).sum(0)
    # The square of a column with two equally common values is constant.
    usable = variance > 1e-9 * squared.sum()
    return _best_of(np.abs(sums(ranks, score)[usable]) / np.sqrt(variance[usable]))


def _best_of(statistics: np.ndarray) -> float:
    """Šidák's p-value for the largest of many |z|, which holds however they are correlated."""
    if not len(statistics):
        return 1.0
    return float(binom.sf(0, len(statistics), 2 * norm.sf(statistics.max())))
