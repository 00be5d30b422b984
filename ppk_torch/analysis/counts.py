"""The counts and plain means that the summary, the report and the JSON show.

They are read from the training rows here, and nowhere else.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppk_torch.analysis.columns import Groups
from ppk_torch.data.doses import round_quantiles

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

_USUAL_DOSES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class Counts:
    """Of one comparison. With a dose, treated and control mean nearer to that end of it."""

    n_rows: int
    n_sampled: int  # the rows behind the checks, which are fewer in a large sharded fit
    n_treated: int
    n_control: int
    arm_sizes: tuple[int, ...]  # the control first; empty for a dose
    n_clusters: int | None
    effective_rows: float | None  # what weighted rows are worth in equal ones
    raw_difference: float
    base_rate: float | None  # of a yes/no outcome: among the controls, or all rows with a dose
    never_negative: bool
    score_range: tuple[float, float]
    usual_doses: tuple[float, ...]  # empty for arms
    dose_range: tuple[float, float]

    @classmethod
    def of(cls, state: "FittedState") -> "Counts":
        sample, weights = state.sample, state.sample.sampling.weights
        treated, control = state.side == 1, state.side == 0

        shards = sample.shards

        def mean(rows: np.ndarray) -> float:
            own = sample.weights[rows] + 1e-300
            return float(shards.sum(own @ sample.y[rows]) / shards.sum(own.sum()))

        def count(rows: np.ndarray) -> int:
            return int(shards.sum(rows.sum()))

        yes_no = state.link.family == "binary" or shards.all(np.isin(sample.y, (0, 1)))
        doses = () if sample.n_arms else np.unique(round_quantiles(sample.t, _USUAL_DOSES, shards))
        return cls(
            n_rows=sample.n_rows,
            n_sampled=len(state.sampled.sample.y),
            n_treated=count(treated),
            n_control=count(control),
            arm_sizes=tuple(count(sample.t == arm) for arm in range(sample.n_arms)),
            n_clusters=sample.sampling.n_clusters,
            effective_rows=None
            if weights is None
            else sample.n_rows**2 / shards.sum(weights @ weights),
            raw_difference=mean(treated) - mean(control),
            base_rate=mean(_base_rows(state)) if yes_no else None,
            never_negative=shards.all(sample.y >= 0),
            score_range=shards.ends(state.propensities),
            usual_doses=tuple(doses),
            dose_range=shards.ends(sample.t),
        )

    @property
    def n_base(self) -> int:
        """The rows that the base rate is of."""
        return self.n_control if self.arm_sizes else self.n_rows


def group_counts(state: "FittedState", groups: Groups) -> pd.DataFrame:
    """Each group's `smaller_arm`, and the mean outcome `base_rate` of its `n_base` base rows."""
    base = _base_rows(state)
    weights = state.sample.weights * base
    total = groups.totals(weights)
    columns = {
        "smaller_arm": np.minimum(*(groups.totals(state.side == arm) for arm in (0, 1))),
        "n_base": groups.totals(base),
        "base_rate": groups.totals(weights * state.sample.y) / np.where(total > 0, total, np.nan),
    }
    return pd.DataFrame(columns, index=groups.labels)


def _base_rows(state: "FittedState") -> np.ndarray:
    return state.side == 0 if state.sample.n_arms else np.ones(len(state.side), dtype=bool)
