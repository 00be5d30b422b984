"""Groups in which an arm has too few rows or clusters for a doubly robust answer."""

import numpy as np
import pandas as pd

from ppk_torch.data.wording import listing
from ppk_torch.errors import DataWarning
from ppk_torch.inference.groups import Groups, ranges_by
from ppk_torch.inference.subjects import Subjects
from ppk_torch.runtime.warning import warn

FEW_IN_ARM = 10


class FewRowsWarning(DataWarning):
    """A group has too few rows in an arm for a doubly robust interval."""


def unsupported_arms(
    rows: Subjects, groups: Groups, arms: list[np.ndarray], wanted: np.ndarray | bool, remedy: str
) -> np.ndarray:
    """(arms, groups), true where an arm has under 2 rows, or all its rows in one cluster.

    Each of the ``arms`` (n,) marks its rows. Warnings are of the ``wanted`` groups alone, and offer
    the ``remedy``, a way to get the model's own answer.
    """
    sizes = np.array([groups.totals(own) for own in arms])
    if (thin := wanted & (sizes.min(0) < FEW_IN_ARM)).any():
        warn(
            f"Fewer than {FEW_IN_ARM} treated or control rows in {listing(groups.labels[thin])}"
            ": the doubly robust interval may be too short, and is left empty below 2 rows. "
            f"Use larger groups, or {remedy}, which borrows from similar rows.",
            FewRowsWarning,
        )
    is_lone = np.array([lie_in_one_cluster(rows, groups, own) for own in arms])
    if (lone := wanted & is_lone.any(0)).any():
        warn(
            f"In {listing(groups.labels[lone])} an arm lies in one cluster, so there is no doubly "
            f"robust interval. Use larger groups, or {remedy}.",
            DataWarning,
        )
    return (sizes < 2) | is_lone


def lie_in_one_cluster(rows: Subjects, groups: Groups, some: np.ndarray | slice) -> np.ndarray:
    """For each group of training rows, whether ``some`` of them are all of one cluster."""
    found = np.zeros(len(groups.labels), dtype=bool)
    if rows.is_training and (clusters := rows.sample.sampling.clusters) is not None:
        ends = ranges_by(pd.Series(clusters[some]), groups.codes[some], groups.shards)
        found[ends.index[ends["min"] == ends["max"]]] = True
    return found
