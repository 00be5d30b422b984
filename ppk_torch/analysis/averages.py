"""Average effects over populations and groups, and differences between groups."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ppk_torch.analysis.circularity import warn_if_circular
from ppk_torch.analysis.columns import Groups
from ppk_torch.analysis.doubly_robust import CLIP, Evidence, Scores
from ppk_torch.analysis.estimates import Estimates, sandwich
from ppk_torch.analysis.overlap import arms_fall_short
from ppk_torch.analysis.ratios import from_logs, is_ratio, log_ratios
from ppk_torch.analysis.subjects import Subjects
from ppk_torch.data import Sampling
from ppk_torch.data.wording import listing
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.runtime.warning import warn

FEW_IN_ARM = 10


def average_effect(
    rows: Subjects,
    target: str = "all",
    by: Any = None,
    weights: Any = None,
    method: str = "auto",
    alpha: float = 0.05,
    clip: float = CLIP,
    scale: str = "difference",
) -> pd.DataFrame:
    groups, ratio = (
        rows.groups(by, target),
        is_ratio(scale, rows.shards.ends(rows.state.sample.y)[0]),
    )
    estimates, clipped = _averages(rows, groups, target, weights, method, clip, ratio)
    table = from_logs(estimates.table(alpha)) if ratio else estimates.table(alpha)
    return table.assign(n_rows=groups.totals(), n_clipped=clipped)


def compare_groups(
    rows: Subjects,
    by: Any,
    reference: Any = None,
    target: str = "all",
    weights: Any = None,
    method: str = "auto",
    alpha: float = 0.05,
    clip: float = CLIP,
) -> pd.DataFrame:
    groups = rows.groups(by, target)
    labels = list(groups.labels)
    if len(labels) < 2:
        raise InputError("by makes one group, but a comparison needs two. Choose another column.")
    if reference is not None and reference not in labels:
        raise InputError(
            f"reference is {reference!r}, which is not a group. Choose from {listing(labels)}."
        )
    position = 0 if reference is None else labels.index(reference)
    estimates, _ = _averages(rows, groups, target, weights, method, clip)
    table = estimates.differences(position).tested(alpha)
    return table.assign(reference=[labels[position]] * len(table))


def group_means(
    scores: Scores, groups: Groups, weights: np.ndarray, sampling: Sampling, ratio: bool = False
) -> Estimates:
    """Solve the estimating equation in each group, with its sandwich variance."""
    size = groups.totals(weights * scores.membership)
    size = np.where(size > 0, size, np.nan)
    count = groups.totals(weights > 0)
    correction = count / np.where(count > 1, count - 1, np.nan)
    share = weights * (np.sqrt(correction) / size)[groups.codes]
    places, means, influences = (np.arange(len(share)), groups.codes), [], []
    for signal in (scores.control, scores.control + scores.signal) if ratio else (scores.signal,):
        means.append(groups.totals(weights * signal) / size)
        influence = share * (signal - scores.membership * means[-1][groups.codes])
        influences.append(sparse.csc_array((influence, places), (len(share), len(size))))
    found = np.concatenate(means), *sandwich(sparse.csr_array(sparse.hstack(influences)), sampling)
    return (log_ratios if ratio else Estimates)(groups.labels, *found)


def _averages(
    rows: Subjects,
    groups: Groups,
    target: str,
    weights: Any,
    method: str,
    clip: float,
    ratio: bool = False,
) -> tuple[Estimates, np.ndarray]:
    weights = rows.weights(weights)
    warn_if_circular(rows, groups)
    if rows.method(method) == "posterior":
        estimates = _posterior_means(rows, groups, weights * rows.membership(target), ratio)
        return estimates, np.zeros(len(groups.labels), dtype=int)
    evidence = Evidence.leave_one_out(rows.state)
    scores = evidence.scores(target, clip)
    used = weights > 0
    smaller_arm = np.minimum(*(groups.totals(used & (evidence.t == arm)) for arm in (0, 1)))
    if (thin := smaller_arm < FEW_IN_ARM).any():
        warn(
            f"Fewer than {FEW_IN_ARM} treated or control rows in {listing(groups.labels[thin])}"
            ": the doubly robust interval may be too short, and is left empty below 2 rows. "
            "Use larger groups, or method='posterior', which borrows from similar rows.",
            DataWarning,
        )
    estimates = _blank(
        group_means(scores, groups, weights, evidence.sampling, ratio),
        (smaller_arm < 2) | _in_one_cluster(evidence, groups, used),
    )
    if arms_fall_short(rows.state):
        posterior = _posterior_means(rows, groups, weights * rows.membership(target), ratio)
        estimates = estimates.widened(posterior.covariance)
    return estimates, groups.totals(used & scores.clipped).astype(int)


def _in_one_cluster(evidence: Evidence, groups: Groups, used: np.ndarray) -> np.ndarray | bool:
    """For each group, whether one of its arms lies in a single cluster."""
    if (clusters := evidence.sampling.clusters) is None:
        return False
    lone = np.zeros(len(groups.labels), dtype=bool)
    for rows in (used & (evidence.t == arm) for arm in (0, 1)):
        ends = pd.Series(clusters[rows]).groupby(groups.codes[rows]).agg(["min", "max"])
        ends = groups.shards.joined(ends).groupby(level=0).agg({"min": "min", "max": "max"})
        lone[ends.index[ends["min"] == ends["max"]]] = True
    if lone.any():
        warn(
            f"In {listing(groups.labels[lone])} an arm lies in one cluster, so there is no doubly "
            "robust interval. Use larger groups, or method='posterior'.",
            DataWarning,
        )
    return lone


def _posterior_means(rows: Subjects, groups: Groups, weights: np.ndarray, ratio: bool) -> Estimates:
    size = groups.totals(weights)
    if (empty := size == 0).any():
        warn(
            f"No row of {listing(groups.labels[empty])} has weight in the target population, "
            "so there is no average. Check target= and weights=.",
            DataWarning,
        )
    shares = groups.indicators() * (weights / np.where(empty, 1, size)[groups.codes])[:, None]
    if ratio:
        rows.require_every_covariate("A ratio")
        means, covariance = rows.state.weighted_outcomes(rows.x, shares)
        return log_ratios(groups.labels, np.where(np.tile(empty, 2), np.nan, means), covariance)
    return _blank(Estimates(groups.labels, *rows.state.weighted_effects(rows.x, shares)), empty)


def _blank(estimates: Estimates, unknown: np.ndarray) -> Estimates:
    mean = np.where(unknown, np.nan, estimates.mean)
    covariance = np.where(unknown | unknown[:, None], np.nan, estimates.covariance)
    return replace(estimates, mean=mean, covariance=covariance)
