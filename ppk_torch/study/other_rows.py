"""Rows that the outcome's model does not learn from: those of weight 0, or without an outcome.

They are encoded as new rows would be. Those with weight stay in the population.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ppk_torch.data import rounding, wording
from ppk_torch.errors import DataWarning
from ppk_torch.runtime.warning import silenced
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.protocol import Assigned, Label

# The share of the rows whose loss may bias the findings.
MANY_LOST = 0.05


def with_other_rows(
    sample: Sample, in_fit: np.ndarray, frame: pd.DataFrame, rows: Assigned
) -> Sample:
    """All the ``rows``, of which the ``sample`` has those ``in_fit``. A note tells of any loss."""
    with silenced(DataWarning):
        design = sample.encoder.transform(frame)
    design.x[in_fit] = sample.x
    whole = replace(
        sample,
        x=design.x,
        y=padded(sample.y, in_fit, rows.y),
        t=rows.t,
        known_scores=rows.known_scores,
        table=design.table,
        sampling=rows.sampling,
        n_rows=sample.shards.count(in_fit),
        further=rows.further,
        working=None if sample.working is None else padded(sample.working, in_fit, np.nan),
        measured=None if sample.measured is None else padded(sample.measured, in_fit, np.nan),
    )
    constants = sample.encoder.constants.items()
    departs = [bool(own.departure(frame[name][whole.lost])) for name, own in constants]
    note = _loss_note(whole, whole.shards.any([*departs, *design.unseen[whole.lost]]))
    return replace(whole, notes=(note,) if note else ())


def padded(values: np.ndarray, rows: np.ndarray, fill: np.ndarray | float) -> np.ndarray:
    """An array with the ``values`` in the ``rows`` that are true, and ``fill`` in the others."""
    whole = np.full((len(rows), *values.shape[1:]), fill, dtype=values.dtype)
    whole[rows] = values
    return whole


def loss_by_arm(sample: Sample) -> dict[Label, tuple[int, int]]:
    """For each of the treatment's strata, its rows without an outcome and all its rows."""
    shards, counted = sample.shards, sample.weights > 0
    strata = sample.treatment.strata(sample.t[counted], shards).astype(int)
    lost, total = shards.bincount(strata, sample.lost[counted]), shards.bincount(strata)
    by_stratum = zip(sample.treatment.strata_names, lost, total, strict=True)
    return {name: (int(own), int(size)) for name, own, size in by_stratum}


def _loss_note(sample: Sample, is_unlike: bool) -> str | None:
    if not (n_lost := int(sample.shards.sum(sample.lost.sum()))):
        return None
    by_arm = loss_by_arm(sample)
    shares = [
        f"{rounding.share(lost / total)} in {sample.treatment.nouns.stratum.format(name)}"
        for name, (lost, total) in by_arm.items()
    ]
    note = (
        f"The outcome is missing in {wording.count(n_lost, 'row')}: {wording.join(shares)}. Those "
        "rows stay in the population. Averages allow for loss that depends on the treatment and "
        "the covariates, but not on the outcome itself."
    )
    if is_unlike:
        note += " Some have a value that no row with an outcome has, and it is not adjusted for."
    is_many = any(lost >= MANY_LOST * total for lost, total in by_arm.values())
    return note if is_many else wording.Remark(note)
