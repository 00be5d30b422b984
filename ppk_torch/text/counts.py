"""The counts and plain means that the summary, the report and the JSON show.

They are read from the training rows here, and nowhere else.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppk_torch.data.sampling import effective_counts
from ppk_torch.fitted.contrast import Contrast, training_chances, training_sides
from ppk_torch.fitted.subsample import subsample
from ppk_torch.inference.groups import Groups
from ppk_torch.runtime.memo import remembered


@dataclass(frozen=True)
class Counts:
    """The counts of one comparison. With a dose, treated and control mean nearer to that end."""

    n_rows: int
    n_subsampled: int  # the rows behind the checks, which are fewer in a large sharded fit
    n_treated: int
    n_control: int
    n_smaller_arm: int  # of the rows with an outcome and a weight
    arm_sizes: tuple[int, ...]  # the control first; empty for a dose
    n_clusters: int | None
    effective_rows: float | None  # what weighted rows are worth in equal ones
    raw_difference: float
    base_rate: float | None  # of a yes/no outcome: among the controls, or all rows with a dose
    n_base: int  # the rows that the base rate is of
    never_negative: bool
    score_range: tuple[float, float]
    code_range: tuple[float, float]  # of the coded treatment

    @staticmethod
    @remembered
    def of(contrast: Contrast) -> "Counts":
        sample, shards, side = contrast.sample, contrast.sample.shards, training_sides(contrast)
        treated, control, base = side == 1, side == 0, sample.treatment.base_rows(side)

        in_fit = sample.in_fit

        def mean(rows: np.ndarray) -> float:
            own, y = sample.weights[rows & in_fit], sample.y[rows & in_fit]
            return float(shards.sum(own @ y) / max(shards.sum(own.sum()), 1e-300))

        def count(rows: np.ndarray) -> int:
            return int(shards.sum(rows.sum()))

        effective_rows = None
        # A panel gives weight 0 to rows that it cannot use, which is no weighting.
        is_panel = sample.treatment.allows("event_study")
        if shards.varies(sample.weights[in_fit] if is_panel else sample.weights):
            effective_rows = shards.sum(effective_counts(sample.weights, shards).sum())
        return Counts(
            n_rows=sample.n_rows,
            n_subsampled=len(subsample(contrast).sample.y),
            n_treated=count(treated),
            n_control=count(control),
            n_smaller_arm=min(count(treated & in_fit), count(control & in_fit)),
            arm_sizes=tuple(count(sample.t == arm) for arm in range(len(sample.treatment.labels))),
            n_clusters=sample.sampling.count_clusters(),
            effective_rows=effective_rows,
            raw_difference=mean(treated) - mean(control),
            base_rate=mean(base) if shards.all(np.isin(sample.y[in_fit], (0, 1))) else None,
            n_base=count(base & in_fit),
            never_negative=shards.all(sample.y[in_fit] >= 0),
            score_range=shards.ends(training_chances(contrast).after),
            code_range=shards.ends(sample.t),
        )


def group_counts(contrast: Contrast, groups: Groups, weights: np.ndarray) -> pd.DataFrame:
    """Each group's `smaller_arm`, and the mean outcome `base_rate` of its `n_base` base rows."""
    sample, side = contrast.sample, training_sides(contrast)
    used = sample.in_fit & (weights > 0)
    base = sample.treatment.base_rows(side) & used
    weights = weights * base
    total = groups.totals(weights)
    # In a panel, every group is set against all the untreated rows.
    is_panel = sample.treatment.allows("event_study")
    columns = {
        "smaller_arm": groups.totals(used & (side == 1))
        if is_panel
        else groups.smaller_arm(side, used),
        "n_base": groups.totals(base),
        "base_rate": groups.totals(weights * np.nan_to_num(sample.y))
        / np.where(total > 0, total, np.nan),
    }
    return pd.DataFrame(columns, index=groups.labels)
