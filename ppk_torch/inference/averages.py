"""Average effects over populations and groups, as differences or as ratios."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ppk_torch.data.sampling import Sampling
from ppk_torch.data.wording import listing
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.fitted.effects import weighted_effects
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.fitted.outcomes import weighted_outcomes
from ppk_torch.inference.circularity import warn_if_circular
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.groups import Groups, ranges_by
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import arms_fall_short
from ppk_torch.runtime.warning import warn
from ppk_torch.treatments.influence import CrossFitted, Equation

FEW_IN_ARM = 10


class FewRowsWarning(DataWarning):
    """A group has too few rows in an arm for a doubly robust interval."""


def average_effect(
    rows: Subjects, asked: Request, by: Any = None, scale: str = "difference"
) -> pd.DataFrame:
    groups = rows.groups(by, asked.target)
    ratio = is_ratio(scale, rows.shards.ends(rows.sample.y)[0])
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
    estimates, _ = _averages(rows, asked, groups, ratio=False)
    table = estimates.differences(position).tested(asked.alpha)
    return table.assign(reference=[labels[position]] * len(table))


def group_means(
    equation: Equation, groups: Groups, weights: np.ndarray, sampling: Sampling, ratio: bool = False
) -> Estimates:
    """Solve the estimating equation in each group, with its sandwich variance."""
    size = groups.totals(weights * equation.membership)
    size = np.where(size > 0, size, np.nan)
    count = groups.totals(weights > 0)
    correction = count / np.where(count > 1, count - 1, np.nan)
    share = weights * (np.sqrt(correction) / size)[groups.codes]
    places, means, influences = (np.arange(len(share)), groups.codes), [], []
    control, effect = equation.control, equation.signal
    for signal in (control, control + effect) if ratio else (effect,):
        means.append(groups.totals(weights * signal) / size)
        influence = share * (signal - equation.membership * means[-1][groups.codes])
        influences.append(sparse.csc_array((influence, places), (len(share), len(size))))
    found = np.concatenate(means), *sandwich(sparse.csr_array(sparse.hstack(influences)), sampling)
    return (log_ratios if ratio else Estimates)(groups.labels, *found)


def _averages(
    rows: Subjects, asked: Request, groups: Groups, ratio: bool
) -> tuple[Estimates, np.ndarray]:
    target, weights = asked.target, rows.weights(asked.weights)
    warn_if_circular(rows, groups)
    if rows.method(asked.method) == "posterior":
        estimates = _posterior_means(rows, groups, weights * rows.membership(target), ratio)
        return estimates, np.zeros(len(groups.labels), dtype=int)
    rows.sample.treatment.check_target(target)
    observed = leave_one_out(rows.contrast)
    equation = observed.equation(target, asked.clip)
    used = weights > 0
    smaller_arm = groups.smaller_arm(observed.side, used)
    if (thin := smaller_arm < FEW_IN_ARM).any():
        warn(
            f"Fewer than {FEW_IN_ARM} treated or control rows in {listing(groups.labels[thin])}"
            ": the doubly robust interval may be too short, and is left empty below 2 rows. "
            "Use larger groups, or method='posterior', which borrows from similar rows.",
            FewRowsWarning,
        )
    estimates = group_means(equation, groups, weights, observed.sampling, ratio)
    estimates = estimates.blanked((smaller_arm < 2) | _in_one_cluster(observed, groups, used))
    if arms_fall_short(rows.contrast):
        posterior = _posterior_means(rows, groups, weights * rows.membership(target), ratio)
        estimates = estimates.widened(posterior.covariance)
    return estimates, groups.totals(used & equation.clipped).astype(int)


def _in_one_cluster(observed: CrossFitted, groups: Groups, used: np.ndarray) -> np.ndarray | bool:
    """For each group, whether one of its arms lies in a single cluster."""
    if (clusters := observed.sampling.clusters) is None:
        return False
    lone = np.zeros(len(groups.labels), dtype=bool)
    for rows in (used & (observed.side == arm) for arm in (0, 1)):
        ends = ranges_by(pd.Series(clusters[rows]), groups.codes[rows], groups.shards)
        lone[ends.index[ends["min"] == ends["max"]]] = True
    if lone.any():
        warn(
            f"In {listing(groups.labels[lone])} an arm lies in one cluster, so there is no doubly "
            "robust interval. Use larger groups, or method='posterior'.",
            DataWarning,
        )
    return lone


def _posterior_means(rows: Subjects, groups: Groups, weights: np.ndarray, ratio: bool) -> Estimates:
    if (empty := groups.totals(weights) == 0).any():
        warn(
            f"No row of {listing(groups.labels[empty])} has weight in the target population, "
            "so there is no average. Check target= and weights=.",
            DataWarning,
        )
    shares = groups.shares(weights)
    if ratio:
        rows.require_every_covariate("A ratio")
        means, covariance = weighted_outcomes(rows.contrast, rows.x, shares, rows.contrast.pair)
        return log_ratios(groups.labels, np.where(np.tile(empty, 2), np.nan, means), covariance)
    return Estimates(groups.labels, *weighted_effects(rows.contrast, rows.x, shares)).blanked(empty)


def is_ratio(scale: str, least: float) -> bool:
    """Whether a ratio is asked for. It is refused if the outcome's ``least`` value is below 0."""
    if not isinstance(scale, str) or scale not in ("difference", "ratio"):
        raise InputError(f"scale is {scale!r}, but it must be 'difference' or 'ratio'.")
    if scale == "ratio" and least < 0:
        raise InputError(
            f"scale is 'ratio', but the outcome goes down to {least:.4g}, and a ratio means "
            "nothing where it can be below 0. Use scale='difference'."
        )
    return scale == "ratio"


def log_ratios(
    labels: pd.Index, means: np.ndarray, covariance: np.ndarray, freedom: np.ndarray | None = None
) -> Estimates:
    """The logs of q ratios by the delta method, from q means without treatment, then q with it."""
    means = means.reshape(2, -1)
    if (unusable := (means <= 0).any(axis=0)).any():
        warn(
            f"In {listing(labels[unusable])} an arm's estimated mean outcome is not above 0, so "
            "there is no ratio. Use larger groups, or scale='difference'.",
            DataWarning,
        )
    means = np.where(unusable, np.nan, means)
    slopes = np.array([[-1], [1]]) / means
    blocks = covariance.reshape(2, len(labels), 2, len(labels))
    logs = np.log(means[1] / means[0])
    fewest = np.inf if freedom is None else freedom.reshape(2, -1).min(0)
    return Estimates(labels, logs, np.einsum("ai,aibj,bj->ij", slopes, blocks, slopes), fewest)


def from_logs(table: pd.DataFrame) -> pd.DataFrame:
    ratios = np.exp(table[["estimate", "lower", "upper"]].clip(upper=700))
    return table.assign(**ratios, std_error=ratios["estimate"] * table["std_error"])
