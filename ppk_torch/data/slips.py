"""Runs the checks for slips and leaks on training rows, or on a sample of sharded ones."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppk_torch.data import checks, leaks
from ppk_torch.data.design import (
    wild_values,
)
from ppk_torch.data.sampling import assigned_together
from ppk_torch.data.sharing import checked_rows, row_names
from ppk_torch.data.vectors import subject

if TYPE_CHECKING:
    from ppk_torch.data.sample import Sample


def find_slips(
    sample: "Sample", frame: pd.DataFrame, independent: bool
) -> tuple[list[str], list[str]]:
    """Warnings about the values, and about overlap. A leak is refused."""
    shards, encoder, where = sample.shards, sample.encoder, ""
    if not shards.alone:
        columns = [
            sample.y,
            sample.t,
            *(sample.x[:, j] for j in np.flatnonzero(encoder.continuous)),
        ]
        picked, n_rows = checked_rows(columns, shards), sample.n_rows
        own = frame.iloc[picked.own]
        frame = shards.joined(own.set_axis(row_names(own.index, shards)))
        sample = sample.gathered(picked)
        where = f"In a sample of {len(frame):,} rows: " * (len(frame) < n_rows)

    x, y, t, table, index = sample.x, sample.y, sample.t, sample.table, frame.index
    outcome, treatment = (
        subject(pd.Series(name=name), role)
        for name, role in ((sample.outcome_name, "outcome"), (sample.treatment_name, "treatment"))
    )
    found = [*leaks.outcome_among_covariates(table, y, sample.outcome_name), None]
    leaks.refuse_treatment_among_covariates(
        encoder, x, table, t, sample.treatment_name, sample.arms
    )
    found += wild_values(encoder, table, y, outcome, index)
    if not sample.n_arms:
        found.append(
            checks.gross_outliers(t, index, treatment) or checks.missing_codes(t, index, treatment)
        )
    if independent:
        found.append(checks.repeated_rows(x, y, t, index) or _unnamed_clusters(frame, t))
    separated = checks.separation(encoder, x, sample.exposed)
    return [where + slip for slip in found if slip], [where + message for message in separated]


def _unnamed_clusters(frame: pd.DataFrame, t: np.ndarray) -> str | None:
    if not (names := assigned_together(frame, t)):
        return None
    return (
        f"The treatment never varies among rows with the same {names[0]!r}. If those rows were "
        "assigned together, they are not independent, and the intervals are too narrow. Name what "
        "was assigned with cluster= (--cluster)."
    )
