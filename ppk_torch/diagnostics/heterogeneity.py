"""A test of whether the effect varies with the covariates at all.

If the effect is a constant c, then u = (t − e) (y − m − c (t − e)) has mean zero at every x, where
m = E[y | x]. The test looks for features of x that are correlated with u. The features are fixed
beforehand rather than taken from the fitted effects, whose shape was tuned on the same outcomes.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binom, chi2, norm
from sklearn.linear_model import Ridge

from ppk_torch.data.sampling import Sampling
from ppk_torch.fitted.contrast import Contrast, Contrasts
from ppk_torch.fitted.gaps import complete_rows
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.inference.events import unseen_events
from ppk_torch.runtime.memo import remembered
from ppk_torch.study.levels import outcome_columns
from ppk_torch.treatments.influence import CrossFitted

N_THRESHOLDS = 9
FEWEST_BESIDE_STEP = 20


class Terms(NamedTuple):
    """Each row's u, and its weight. ``unseen`` is the variance that few events hide from Σ u."""

    signal: np.ndarray
    weight: np.ndarray
    sampling: Sampling
    unseen: float


def heterogeneity_of_all(contrasts: Contrasts) -> pd.DataFrame:
    """The p-values of the hypothesis that none of these effects varies."""
    tests = pd.concat([heterogeneity_of(contrast) for contrast in contrasts], axis=1)
    return tests.apply(lambda row: any_of(row.to_numpy()), axis=1).to_frame("p_value")


@remembered
def heterogeneity_of(contrast: Contrast) -> pd.DataFrame:
    sample = contrast.sample
    rows = np.flatnonzero(sample.in_fit & complete_rows(contrast.fit))
    rows = rows if len(rows) >= FEWEST_BESIDE_STEP else np.flatnonzero(sample.in_fit)
    # A column that was made from other rows' outcomes would tie the rows together.
    columns = sample.modifying & ~outcome_columns(sample)
    x = sample.x[np.ix_(rows, columns)] if columns.any() else np.zeros((len(rows), 1))
    return heterogeneity_test(x, replace(leave_one_out(contrast), standing_for=1.0).take(rows))


def heterogeneity_test(x: np.ndarray, observed: CrossFitted) -> pd.DataFrame:
    # Covariates enter by their order, so that no far value decides.
    scaled = np.array([_ranks(column) for column in np.ascontiguousarray(x.T)]).T
    scaled = (scaled - scaled.mean(axis=0)) / np.maximum(scaled.std(axis=0), 1e-12)
    w, outcome = observed.centred_treatment(), observed.centred_outcome()
    precision = _precision(scaled, observed.residual, observed.side >= 0) * observed.weights
    weight = precision * w**2
    signal = precision * w * outcome
    signal -= weight * signal.sum() / weight.sum()
    unseen = unseen_events(observed, (precision * w)[:, None]).item()
    terms = Terms(signal, weight, observed.sampling, unseen)
    p_values = {
        "trend": _sum_of_squares(_without_small_groups(scaled), terms),
        "step": _largest_step(scaled, terms),
        "interaction": _largest_product(scaled, terms),
    }
    p_values = {"any": any_of(np.array(list(p_values.values()))), **p_values}
    return pd.DataFrame({"p_value": p_values}).rename_axis("variation")


def _ranks(values: np.ndarray) -> np.ndarray:
    """Ties share their mean rank."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - (counts - 1) / 2)[codes]


def any_of(p_values: np.ndarray) -> float:
    """Simes's p-value for the hypothesis that all of several hold."""
    return float(np.min(np.sort(p_values) * len(p_values) / np.arange(1, len(p_values) + 1)))


def _without_small_groups(scaled: np.ndarray) -> np.ndarray:
    """The columns without a small group, whose rows predict one another and are not independent."""
    usual = scaled == np.median(scaled, axis=0)
    common = (~usual).sum(axis=0) >= FEWEST_BESIDE_STEP
    return scaled[:, common] if common.any() else scaled


def _precision(scaled: np.ndarray, residual: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Rough inverse noise variances. Any function of x keeps the level; this one adds power."""
    size = np.abs(residual[used])
    log_size = np.log(size / (np.median(size) or size.mean() or 1) + 0.25)
    ridge = Ridge(alpha=10.0 * scaled.shape[1])
    ridge.fit(scaled if used.all() else scaled[used], log_size)
    return np.exp(-2 * ridge.predict(scaled))


def _sum_of_squares(features: np.ndarray, given: Terms) -> float:
    """The p-value of ‖Σ signal × features‖², from a chi-square matched on three moments."""
    signal, weight, sampling, unseen = given
    centred = features - weight @ features / weight.sum()
    terms = sampling.totals(centred * signal[:, None])
    hidden = unseen * (centred.T * weight) @ centred / weight.sum()
    spectrum = np.maximum(np.linalg.eigvalsh(terms.T @ terms + hidden), 0)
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


def _largest_step(scaled: np.ndarray, given: Terms) -> float:
    """The p-value of the best split of the rows at a decile of one covariate."""
    signal, weight, sampling, unseen = given
    statistics, squared = [], signal**2
    levels = np.arange(1, N_THRESHOLDS + 1) / (N_THRESHOLDS + 1)
    for column in scaled.T:
        thresholds = np.unique(np.r_[column.min(), np.quantile(column, levels, method="lower")])
        bins = np.searchsorted(thresholds, column)
        count, mass, total, spread = (
            np.bincount(bins, values).cumsum() for values in (None, weight, signal, squared)
        )
        share = mass / mass[-1]
        variance = (1 - share) ** 2 * spread + share**2 * (spread[-1] - spread)
        if sampling.clusters is not None:
            cells = sampling.clusters * len(count) + bins
            below = np.bincount(cells, signal, (sampling.count_clusters() or 0) * len(count))
            below = below.reshape(-1, len(count)).cumsum(1)
            variance = np.square(below - share * below[:, -1:]).sum(0)
        variance += unseen * np.maximum(share, 1 - share) ** 2
        usable = (np.minimum(count, len(signal) - count) >= FEWEST_BESIDE_STEP) & (variance > 0)
        statistics.extend(np.abs(total[usable]) / np.sqrt(variance[usable]))
    return _best_of(np.array(statistics))


def _largest_product(scaled: np.ndarray, given: Terms) -> float:
    """The p-value of the best product of two covariates, squares included."""
    signal, weight, sampling, unseen = given

    def sums(features: np.ndarray, by: np.ndarray) -> np.ndarray:
        return ((features.T * by) @ features)[np.triu_indices(scaled.shape[1])]

    squared, centre = signal**2, sums(scaled, weight) / weight.sum()
    variance = sums(scaled**2, squared) - 2 * centre * sums(scaled, squared)
    variance += centre**2 * squared.sum()
    if sampling.clusters is not None:
        starts = np.r_[0, np.arange(scaled.shape[1], 0, -1).cumsum()]
        for j, (start, stop) in enumerate(itertools.pairwise(starts)):
            terms = (scaled[:, j:] * scaled[:, j, None] - centre[start:stop]) * signal[:, None]
            variance[start:stop] = np.square(sampling.totals(terms)).sum(0)
    # The square of a column with two equally common values is constant.
    usable = variance > 1e-9 * squared.sum()
    if unseen:
        squares = np.square(scaled)
        variance += unseen * sums(np.square(squares), weight) / sums(squares, weight).clip(1e-300)
    return _best_of(np.abs(sums(scaled, signal)[usable]) / np.sqrt(variance[usable]))


def _best_of(statistics: np.ndarray) -> float:
    """Šidák's p-value for the largest of many |z|, which holds however they are correlated."""
    if not len(statistics):
        return 1.0
    return float(binom.sf(0, len(statistics), 2 * norm.sf(statistics.max())))
