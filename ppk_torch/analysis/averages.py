"""Average effects over populations and groups, and differences between groups."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ppk_torch.analysis.columns import Groups
from ppk_torch.analysis.doubly_robust import CLIP, Evidence, Scores
from ppk_torch.analysis.estimates import Estimates, covariance_of, with_p_values
from ppk_torch.analysis.overlap import arms_fall_short
from ppk_torch.analysis.subjects import Subjects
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
) -> pd.DataFrame:
    groups = rows.groups(by, target)
    estimates, clipped = _averages(rows, groups, target, weights, method, clip)
    return estimates.table(alpha).assign(n_rows=groups.totals(), n_clipped=clipped)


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
    table = with_p_values(estimates.differences(position).table(alpha))
    return table.assign(reference=[labels[position]] * len(table))


def group_means(scores: Scores, groups: Groups, weights: np.ndarray) -> Estimates:
    """Solve the estimating equation in each group, with its sandwich variance."""
    size = groups.totals(weights * scores.membership)
    size = np.where(size > 0, size, np.nan)
    mean = groups.totals(weights * scores.signal) / size
    influence = weights * (scores.signal - scores.membership * mean[groups.codes])
    count = groups.totals(weights > 0)
    correction = count / np.where(count > 1, count - 1, np.nan)
    scale = (np.sqrt(correction) / size)[groups.codes]
    places = np.arange(len(influence)), groups.codes
    by_group = sparse.csc_array((influence * scale, places), (len(influence), len(mean)))
    return Estimates(groups.labels, mean, covariance_of(by_group))


def _averages(
    rows: Subjects, groups: Groups, target: str, weights: Any, method: str, clip: float
) -> tuple[Estimates, np.ndarray]:
    weights = rows.weights(weights)
    if rows.method(method) == "posterior":
        estimates = _posterior_means(rows, groups, weights * rows.membership(target))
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
    estimates = _blank(group_means(scores, groups, weights), smaller_arm < 2)
    if arms_fall_short(rows.state):
        posterior = _posterior_means(rows, groups, weights * rows.membership(target))
        estimates = estimates.no_surer_than(posterior)
    return estimates, groups.totals(used & scores.clipped).astype(int)


def _posterior_means(rows: Subjects, groups: Groups, weights: np.ndarray) -> Estimates:
    size = groups.totals(weights)
    if (empty := size == 0).any():
        warn(
            f"No row of {listing(groups.labels[empty])} has weight in the target population, "
            "so there is no average. Check target= and weights=.",
            DataWarning,
        )
    shares = groups.indicators() * (weights / np.where(empty, 1, size)[groups.codes])[:, None]
    return _blank(Estimates(groups.labels, *rows.state.weighted_effects(rows.x, shares)), empty)


def _blank(estimates: Estimates, unknown: np.ndarray) -> Estimates:
    mean = np.where(unknown, np.nan, estimates.mean)
    covariance = np.where(unknown | unknown[:, None], np.nan, estimates.covariance)
    return Estimates(estimates.index, mean, covariance)
