"""Average effects over populations and groups, as differences or as ratios."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ppk_torch.data.wording import listing
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.inference.circularity import warn_if_circular
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.events import unseen_events
from ppk_torch.inference.groups import Groups, ranges_by
from ppk_torch.inference.posterior_means import posterior_means
from ppk_torch.inference.ratios import from_logs, is_ratio, log_ratios
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import arms_fall_short
from ppk_torch.inference.unseen import has_seen, partly_pooled, warn_of_unseen
from ppk_torch.runtime.warning import warn
from ppk_torch.treatments.influence import CrossFitted

FEW_IN_ARM = 10


class FewRowsWarning(DataWarning):
    """A group has too few rows in an arm for a doubly robust interval."""


def average_effect(
    rows: Subjects, asked: Request, by: Any = None, scale: str = "difference"
) -> pd.DataFrame:
    groups = rows.groups(by, asked.target)
    ratio = is_ratio(scale, rows.shards.ends(rows.sample.y[rows.sample.in_fit])[0])
    estimates, clipped = _averages(rows, asked, groups, ratio)
    table = from_logs(estimates.table(asked.alpha)) if ratio else estimates.table(asked.alpha)
    return table.assign(n_rows=groups.totals(), n_clipped=clipped)


def compare_groups(rows: Subjects, asked: Request, by: Any, reference: Any) -> pd.DataFrame:
    groups = rows.groups(by, asked.target)
    labels = list(groups.labels)
    if len(labels) < 2:
        raise InputError("by makes one group, but a comparison needs two. Choose another column.")
    if reference is not None and reference not in labels:
        raise InputError(
            f"reference is {reference!r}, which is not a group. Choose from {listing(labels)}."
        )
    position = 0 if reference is None else labels.index(reference)
    estimates, _ = _averages(rows, asked, groups, reference=position)
    table = estimates.differences(position).tested(asked.alpha)
    return table.assign(reference=[labels[position]] * len(table))


def group_means(
    observed: CrossFitted, asked: Request, groups: Groups, weights: np.ndarray, ratio: bool = False
) -> Estimates:
    """Solve the estimating equation in each group, with its sandwich variance."""
    equation = observed.equation(asked.target, asked.clip)
    on_effect, on_control = observed.slopes(asked.target, asked.clip)
    size = groups.totals(weights * equation.membership)
    size = np.where(size > 0, size, np.nan)
    count = groups.totals(weights > 0)
    correction = count / np.where(count > 1, count - 1, np.nan)
    share = weights * (np.sqrt(correction) / size)[groups.codes]
    readings = [(equation.signal, on_effect)]
    if ratio:
        treated = equation.control + equation.signal, on_control + on_effect
        readings = [(equation.control, on_control), treated]
    means, influences, on_residuals = [], [], []
    for signal, slope in readings:
        means.append(groups.totals(weights * signal) / size)
        centred = signal - equation.membership * means[-1][groups.codes]
        influences.append(groups.columns(share * centred))
        on_residuals.append(groups.columns(np.nan_to_num(weights / size[groups.codes]) * slope))
    covariance, freedom = sandwich(sparse.hstack(influences, "csr"), observed.sampling)
    covariance += unseen_events(observed, sparse.hstack(on_residuals, "csr"))
    found = np.concatenate(means), covariance, freedom
    return (log_ratios if ratio else Estimates)(groups.labels, *found)


def _averages(
    rows: Subjects, asked: Request, groups: Groups, ratio: bool = False, reference: int = 0
) -> tuple[Estimates, np.ndarray]:
    """The estimates, and how many of each group's rows had their chances clipped."""
    rows.sample.treatment.check_target(asked.target)
    weights = rows.weights(asked.weights)
    warn_if_circular(rows, groups)
    methods = _methods(rows, asked.method, groups, ratio)
    if (is_robust := methods == "aipw").all():
        return _doubly_robust(rows, asked, groups, ratio, reference, is_robust)
    counts = weights * rows.membership(asked.target)
    estimates = posterior_means(rows, groups, counts, ratio, reference)
    if (methods == "pooled").any():
        estimates = partly_pooled(rows, groups, weights, counts, estimates)
    if not is_robust.any():
        return estimates, np.zeros(len(groups.labels), dtype=int)
    robust, clipped = _doubly_robust(rows, asked, groups, ratio, reference, is_robust)
    return robust.where(is_robust, estimates), clipped * is_robust


def _methods(rows: Subjects, asked: str, groups: Groups, ratio: bool) -> np.ndarray:
    """For each group: "aipw", "posterior", or that with a departure of its own, "pooled"."""
    method, can_pool = rows.method(asked), rows.is_training and not ratio
    is_cluster = _lie_in_one_cluster(rows, groups, slice(None))
    if method == "aipw":
        return np.where(is_cluster & (asked == "auto" and can_pool), "pooled", method)
    if is_cluster.any() or not has_seen(rows, groups):
        if not can_pool:
            warn_of_unseen(rows, groups)
        method = "pooled" if can_pool else rows.method("auto")
    return np.full(len(groups.labels), method)


def _doubly_robust(
    rows: Subjects, asked: Request, groups: Groups, ratio: bool, reference: int, wanted: np.ndarray
) -> tuple[Estimates, np.ndarray]:
    """Every group's estimate. Warnings are of the ``wanted`` ones alone."""
    observed, weights = leave_one_out(rows.contrast), rows.weights(asked.weights)
    clipped = groups.totals((weights > 0) & observed.equation(asked.target, asked.clip).clipped)
    used = (weights > 0) & observed.has_outcome
    smaller_arm = groups.smaller_arm(observed.side, used)
    if (thin := wanted & (smaller_arm < FEW_IN_ARM)).any():
        warn(
            f"Fewer than {FEW_IN_ARM} treated or control rows in {listing(groups.labels[thin])}"
            ": the doubly robust interval may be too short, and is left empty below 2 rows. "
            "Use larger groups, or method='posterior', which borrows from similar rows.",
            FewRowsWarning,
        )
    estimates = group_means(observed, asked, groups, weights, ratio)
    arms = [_lie_in_one_cluster(rows, groups, used & (observed.side == arm)) for arm in (0, 1)]
    if (lone := wanted & np.any(arms, axis=0)).any():
        warn(
            f"In {listing(groups.labels[lone])} an arm lies in one cluster, so there is no doubly "
            "robust interval. Use larger groups, or method='posterior'.",
            DataWarning,
        )
    estimates = estimates.blanked((smaller_arm < 2) | lone)
    if arms_fall_short(rows.contrast):
        counts = weights * rows.membership(asked.target)
        posterior = posterior_means(rows, groups, counts, ratio, reference)
        estimates = estimates.widened(posterior.covariance)
    return estimates, clipped.astype(int)


def _lie_in_one_cluster(rows: Subjects, groups: Groups, some: np.ndarray | slice) -> np.ndarray:
    """For each group of training rows, whether ``some`` of them are all of one cluster."""
    found = np.zeros(len(groups.labels), dtype=bool)
    if rows.is_training and (clusters := rows.sample.sampling.clusters) is not None:
        ends = ranges_by(pd.Series(clusters[some]), groups.codes[some], groups.shards)
        found[ends.index[ends["min"] == ends["max"]]] = True
    return found
