"""The posterior of groups' average effects, in blocks of groups that fit the memory budget."""

from collections.abc import Iterator

import numpy as np

from ppk_torch.data.wording import listing
from ppk_torch.errors import DataWarning
from ppk_torch.fitted.effects import weighted_effects
from ppk_torch.fitted.outcomes import weighted_outcomes
from ppk_torch.inference.estimates import Estimates
from ppk_torch.inference.groups import Groups
from ppk_torch.inference.ratios import log_ratios
from ppk_torch.inference.shared_errors import shared_covariance
from ppk_torch.inference.subjects import Subjects
from ppk_torch.inference.survival import posterior_gains
from ppk_torch.runtime.resources import WORKING_COPIES
from ppk_torch.runtime.warning import warn


def posterior_means(
    rows: Subjects, groups: Groups, weights: np.ndarray, ratio: bool = False, reference: int = 0
) -> Estimates:
    """The mean effect in each group, or the log of its ratio of mean outcomes.

    Every group has its covariance with the ``reference`` group. Between two blocks it is NaN.
    """
    if rows.at_horizon:
        return posterior_gains(rows, groups, weights)
    if ratio:
        rows.require_every_covariate("A ratio")
    if (empty := groups.totals(weights) == 0).any():
        warn(
            f"No row of {listing(groups.labels[empty])} has weight in the target population, "
            "so there is no average. Check target= and weights=.",
            DataWarning,
        )
    contrast, shares, n_groups = rows.contrast, groups.shares(weights), len(groups.labels)
    mean, covariance = np.empty(n_groups), np.full((n_groups, n_groups), np.nan)
    before, after = rows.own_pair()
    shared_by_groups = shared_covariance(rows, shares)
    most_cells = contrast.fit.resources.memory_budget // (8 * WORKING_COPIES)
    for block in _blocks(groups.totals(), reference, most_cells):
        members, labels = np.flatnonzero(np.isin(groups.codes, block)), groups.labels[block]
        x = rows.x if len(members) == len(rows) else rows.x[members]
        own = shares[members][:, block].toarray()
        shared = shared_by_groups[np.ix_(block, block)]
        if ratio:
            means, spread = weighted_outcomes(contrast, x, own, contrast.pair)
            spread[len(block) :, len(block) :] += shared
            found = log_ratios(labels, np.where(np.tile(empty[block], 2), np.nan, means), spread)
        else:
            pair = before, after[members] if np.ndim(after) else after
            found = Estimates(labels, *weighted_effects(contrast, x, own, pair)).widened(shared)
        mean[block], covariance[np.ix_(block, block)] = found.mean, found.covariance
    return Estimates(groups.labels, mean, covariance).blanked(empty)


def _blocks(sizes: np.ndarray, reference: int, most_cells: int) -> Iterator[np.ndarray]:
    """Sets of groups, each with the reference, whose rows by groups make at most so many cells."""
    block, n_rows = [reference], sizes[reference]
    for group in np.delete(np.arange(len(sizes)), reference).tolist():
        if len(block) > 1 and (n_rows + sizes[group]) * (len(block) + 1) > most_cells:
            yield np.sort(block)
            block, n_rows = [reference], sizes[reference]
        block.append(group)
        n_rows += sizes[group]
    yield np.sort(block)
