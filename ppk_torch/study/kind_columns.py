"""The columns that make a study one of an instrument, of times until an event, or a panel."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.frames import as_series
from ppk_torch.errors import InputError
from ppk_torch.families.choice import family_of_times, read_events
from ppk_torch.families.protocol import Family
from ppk_torch.runtime.shards import Shards
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.protocol import Assigned, Treatment
from ppk_torch.treatments.reading import read_instrument, read_panel
from ppk_torch.treatments.rollout import first_rows


class KindColumns(NamedTuple):
    """As the user passed them. Each may be None."""

    instrument: Any = None
    event: Any = None
    unit: Any = None
    period: Any = None

    @property
    def given(self) -> list[str]:
        """The arguments that stand for the kinds in use."""
        return [
            f"{name}=" for name, own in zip(self._fields[:3], self, strict=False) if own is not None
        ]

    def check_outcomes(self, n_outcomes: int) -> None:
        if self.event is not None and n_outcomes > 1:
            raise InputError(
                f"event= is of one outcome, and y has {n_outcomes} columns. Pass one time, and fit "
                "any other outcome on its own."
            )

    def check(
        self, family: Any, treatment_kind: Any, horizon: Any, randomized: bool, shards: Shards
    ) -> None:
        """Refuse what cannot go together."""
        if (self.unit is None) != (self.period is None):
            raise InputError(
                "A panel needs both unit= and period= (--unit, --period). If rows only come in "
                "groups, name those with cluster=."
            )
        if len(given := self.given) > 1:
            raise InputError(f"{wording.join(given)} cannot be combined. Keep one of them.")
        if horizon is not None and self.event is None:
            raise InputError(
                "horizon is for times until an event. Say which ended in one with event= "
                "(--event), or leave horizon out."
            )
        if self.event is not None and family != "auto":
            raise InputError("family cannot be combined with event=, which sets it. Leave it out.")
        if given and not (isinstance(treatment_kind, str) and isinstance(family, str)):
            raise InputError(f"{given[0]} cannot be combined with a kind that is an object.")
        if randomized and self.event is None and given:
            raise InputError(
                f"randomized=True cannot be combined with {given[0]}, which is for a treatment "
                "that was not assigned at random. Leave randomized out."
            )
        if self.unit is not None and not shards.alone:
            raise InputError(
                "unit= cannot be combined with distributed='shards', as a unit's rows must be in "
                "one process. Use distributed=True, or one process."
            )

    def as_columns(self, index: pd.Index, shards: Shards) -> Self:
        """Each as a Series with this ``index``, and with the same name in every process."""
        columns = {}
        for role, given in self._asdict().items():
            if given is not None:
                column = as_series(given, role, len(index)).set_axis(index)
                columns[role] = column.rename(max(shards.gather((len(index), column.name)))[1])
        return self._replace(**columns)

    def with_treatment(
        self, treatment: Treatment, rows: Assigned, frame: pd.DataFrame
    ) -> tuple[Treatment, Assigned, pd.DataFrame, list[str]]:
        """The treatment, the rows and the covariates as this kind takes them, and any notes."""
        if self.instrument is not None:
            _refuse_among_covariates(self.instrument, "instrument", frame, rows.sampling.shards)
            return *read_instrument(treatment, rows, self.instrument), frame, []
        if self.unit is None:
            return treatment, rows, frame, []
        treatment, rollout = read_panel(treatment, rows, self.unit, self.period)
        if self.unit.name in frame and frame[self.unit.name].equals(self.unit):
            raise InputError(
                f"Column {self.unit.name!r} is the unit, whose level is differenced out. Leave it "
                "out of the covariates."
            )
        notes, n_gaps = rollout.notes, frame.isna().sum(axis=1).to_numpy()
        first = frame.iloc[first_rows(rollout.rows, n_gaps)].set_axis(frame.index)
        if changing := [name for name in frame if not first[name].equals(frame[name])]:
            remark = (
                f"Each unit keeps its first row's value of {wording.listing(changing)}, since the "
                "treatment may have changed the later ones. An untreated row with fewer gaps "
                "comes first."
            )
            notes = [*notes, wording.Remark(remark)]
        return treatment, rollout.rows, first, notes

    def family_of_times(
        self,
        treatment: Treatment,
        rows: Assigned,
        outcome: pd.Series,
        horizon: Any,
        frame: pd.DataFrame,
    ) -> tuple[Family, np.ndarray]:
        """The family, and the events (n, 1)."""
        shards, counted = rows.sampling.shards, rows.sampling.row_weights(len(rows.y)) > 0
        _refuse_among_covariates(self.event, "event", frame, shards)
        time = np.where(counted, rows.y, np.nan)
        events, own = read_events(time, outcome, self.event, shards), ~np.isnan(time)
        strata = treatment.strata(rows.t[own], shards)
        return family_of_times(time[own], events[own], strata, horizon, shards), events


def with_period(sample: Sample) -> Sample:
    """The sample with each row's period as a last design column, if it is of a panel."""
    if (period := sample.treatment.baseline_column(sample.further)) is None:
        return sample
    if not np.ptp(fitted := period[sample.in_fit]):
        return sample
    centre, scale = float(fitted.mean()), float(fitted.std())
    x = np.column_stack([sample.x, (period - centre) / scale])
    return replace(sample, encoder=sample.encoder.with_period(centre, scale), x=x)


def _refuse_among_covariates(
    column: pd.Series, role: str, frame: pd.DataFrame, shards: Shards
) -> None:
    known = column.notna().to_numpy()
    for name, own in frame.items():
        if not (shards.all(own.notna().to_numpy() == known) and shards.any(known)):
            continue
        if shards.all(own[known].to_numpy() == column[known].to_numpy()):
            raise InputError(
                f"Column {name!r} is the {role}, so it cannot be a covariate too. Leave it out."
            )
