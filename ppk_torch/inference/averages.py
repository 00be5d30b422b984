"""Average effects over populations and groups, as differences or as ratios."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ppk_torch.data.wording import listing
from ppk_torch.errors import InputError
from ppk_torch.fitted.contrast import Contrasts, arm_labels
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.fitted.outcomes import weighted_outcomes
from ppk_torch.fitted.survival import at_the_horizon
from ppk_torch.inference.circularity import warn_if_circular
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.events import unseen_events
from ppk_torch.inference.groups import Groups
from ppk_torch.inference.multiplicity import adjusted_p_values
from ppk_torch.inference.posterior_means import posterior_means
from ppk_torch.inference.ratios import e_values, from_logs, is_ratio, log_ratios
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import arms_fall_short
from ppk_torch.inference.thin_arms import lie_in_one_cluster, unsupported_arms
from ppk_torch.inference.unseen import has_seen, partly_pooled, warn_of_unseen
from ppk_torch.study.censoring import require_times
from ppk_torch.treatments.influence import CrossFitted


class Averages(NamedTuple):
    """A ``table`` of average effects, and the ``estimates`` behind it, as logs if of ratios."""

    table: pd.DataFrame
    estimates: Estimates


def average_effect(
    rows: Subjects, asked: Request, by: Any = None, scale: str = "difference"
) -> pd.DataFrame:
    return averages_of(rows, asked, by, scale).table


def averages_of(
    rows: Subjects, asked: Request, by: Any = None, scale: str = "difference"
) -> Averages:
    (rows, ratio), groups = _on_scale(rows, scale), rows.groups(by, asked.target)
    estimates, clipped = _averages(rows, asked, groups, ratio)
    table = from_logs(estimates.tested(asked.alpha)) if ratio else estimates.tested(asked.alpha)
    p_values = table.pop("p_value")
    table = table.assign(n_rows=groups.totals(), n_clipped=clipped, p_value=p_values)
    is_risk = rows.contrast.fit.link.family.is_risk
    return Averages(table.assign(**e_values(table)) if ratio and is_risk else table, estimates)


def adjusted_averages(
    each: Sequence[Subjects], asked: Request, by: Any, scale: str
) -> list[pd.DataFrame]:
    """The table of each comparison on the same rows. Several estimates get `p_adjusted`."""
    tables, estimates = zip(*(averages_of(rows, asked, by, scale) for rows in each), strict=True)
    if sum(map(len, tables)) > 1:
        adjusted = adjusted_p_values(estimates, each[0].sample.sampling)
        for table, own in zip(tables, adjusted, strict=True):
            table.insert(table.columns.get_loc("p_value") + 1, "p_adjusted", own)
    return list(tables)


def compare_groups(
    rows: Subjects, asked: Request, by: Any, reference: Any, scale: str = "difference"
) -> pd.DataFrame:
    (rows, ratio), groups = _on_scale(rows, scale), rows.groups(by, asked.target)
    labels = list(groups.labels)
    if len(labels) < 2:
        raise InputError("by makes one group, but a comparison needs two. Choose another column.")
    if reference is not None and reference not in labels:
        raise InputError(
            f"reference is {reference!r}, which is not a group. Choose from {listing(labels)}."
        )
    position = 0 if reference is None else labels.index(reference)
    estimates, _ = _averages(rows, asked, groups, ratio, position)
    table = estimates.differences(position).tested(asked.alpha)
    table = from_logs(table) if ratio else table
    return table.assign(reference=[labels[position]] * len(table))


def arm_means(contrasts: Contrasts, asked: Request) -> pd.DataFrame:
    """The doubly robust mean outcome of all rows under the control, then under each treatment."""
    contrasts[0].sample.treatment.require("arm_means")
    tables = [_side_means(Subjects.read(own), asked).table(asked.alpha) for own in contrasts]
    table = pd.concat([tables[0].iloc[:1], *(own.iloc[1:] for own in tables)])
    return table.set_axis(pd.Index(arm_labels(contrasts), name="arm"))


def group_means(
    observed: CrossFitted, asked: Request, groups: Groups, weights: np.ndarray, ratio: bool = False
) -> Estimates:
    """The effect in each group, or the log of its ratio, with its sandwich variance."""
    found = _solved(observed, asked, groups, weights, by_side=ratio)
    if not observed.is_quotient:
        return (log_ratios if ratio else Estimates)(groups.labels, *found)
    membership = observed.equation(asked.target, asked.clip).membership
    size, total = groups.totals(weights * membership), groups.totals(weights).clip(1e-300)
    relative = weights * (
        membership / np.where(size, size, np.nan)[groups.codes] - 1 / total[groups.codes]
    )
    both = sparse.hstack([found[3], groups.columns(np.nan_to_num(relative))], "csr")
    covariance, n_groups = sandwich(both, observed.sampling)[0], len(size)
    leeway = np.stack([covariance.diagonal(n_groups), covariance.diagonal()[n_groups:]])
    return Estimates(groups.labels, *found, leeway)


def group_estimates(rows: Subjects, asked: Request, groups: Groups) -> Estimates:
    """The average effect in each of these groups."""
    return _doubly_robust(rows, asked, groups, False, 0, np.zeros(len(groups.labels), bool))[0]


def _on_scale(rows: Subjects, scale: str) -> tuple[Subjects, bool]:
    """The rows with the outcome that the ``scale`` is of, and whether it is a ratio."""
    if isinstance(scale, str) and scale == "survival":
        require_times(rows.sample, "scale='survival'")
        return replace(rows, at_horizon=True), False
    if isinstance(scale, str) and scale == "ratio":
        rows.sample.treatment.require("outcomes", what="scale='ratio'")
    least = rows.shards.ends(rows.sample.y[rows.sample.in_fit])[0]
    return rows, is_ratio(scale, max(least, rows.contrast.fit.link.family.least))


def _side_means(rows: Subjects, asked: Request) -> Estimates:
    contrast, everybody, weights = rows.contrast, rows.groups(None, "all"), rows.weights(None)
    observed = leave_one_out(contrast)
    found = Estimates(pd.RangeIndex(2), *_solved(observed, asked, everybody, weights, by_side=True))
    if arms_fall_short(contrast):
        shares = everybody.shares(weights).toarray()
        found = found.widened(weighted_outcomes(contrast, rows.x, shares, contrast.pair)[1])
    used = (weights > 0) & observed.has_outcome
    sizes = rows.shards.bincount(observed.side[used].astype(int), size=2)
    return found.blanked(sizes < 2)


def _solved(
    observed: CrossFitted, asked: Request, groups: Groups, weights: np.ndarray, by_side: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """Solve the estimating equation in each group: for the effect, or for each side's mean.

    Returns the solutions, their covariance, their degrees of freedom and their influence values.
    """
    equation = observed.equation(asked.target, asked.clip)
    on_effect, on_control = observed.slopes(asked.target, asked.clip)
    size = groups.totals(weights * equation.membership)
    size = np.where((np.abs(size) if observed.is_quotient else size) > 0, size, np.nan)
    count = groups.totals(
        (weights > 0) & ((equation.membership > 0) | (not observed.shares_controls))
    )
    correction = count / np.where(count > 1, count - 1, np.nan)
    share = weights * (np.sqrt(correction) / size)[groups.codes]
    readings = [(equation.signal, on_effect)]
    if by_side:
        treated = equation.control + equation.signal, on_control + on_effect
        readings = [(equation.control, on_control), treated]
    means, influences, on_residuals = [], [], []
    for signal, slope in readings:
        means.append(groups.totals(weights * signal) / size)
        centred = signal - equation.membership * means[-1][groups.codes]
        shares = groups.columns(np.nan_to_num(share) * equation.membership)
        own = observed.with_borrowed(groups.columns(share * centred), shares)
        influences.append(sparse.csr_array(own))
        on_residuals.append(groups.columns(np.nan_to_num(weights / size[groups.codes]) * slope))
    influence = sparse.hstack(influences, "csr")
    covariance, freedom = sandwich(influence, observed.sampling)
    covariance += unseen_events(observed, sparse.hstack(on_residuals, "csr"))
    return np.concatenate(means), covariance, freedom, influence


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
    can_pool = can_pool and rows.sample.treatment.allows("outcomes") and not rows.at_horizon
    is_cluster = lie_in_one_cluster(rows, groups, slice(None))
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
    observed = (at_the_horizon if rows.at_horizon else leave_one_out)(rows.contrast)
    weights = rows.weights(asked.weights)
    equation = observed.equation(asked.target, asked.clip)
    clipped = groups.totals((weights > 0) & equation.clipped)
    used = (weights > 0) & observed.has_outcome
    arms = [used & (observed.side == side) for side in (0, 1)]
    if observed.shares_controls:
        arms = [used & (equation.membership > 0)]
        wanted = wanted & (groups.totals(arms[0]) > 0)
    unknown = unsupported_arms(rows, groups, arms, wanted, "method='posterior'").max(0)
    is_subgroup = len(groups.labels) > 1 or asked.weights is not None
    if rows.needs_own_levels(is_subgroup=is_subgroup, is_clipped=bool(clipped.any())):
        n_groups = len(groups.labels)
        observed = observed.within(groups.codes, n_groups, weights, asked.target, asked.clip)
    estimates = group_means(observed, asked, groups, weights, ratio).blanked(unknown)
    if arms_fall_short(rows.contrast):
        counts = weights * rows.membership(asked.target)
        posterior = posterior_means(rows, groups, counts, ratio, reference)
        estimates = estimates.widened(posterior.covariance)
    return estimates, clipped.astype(int)
