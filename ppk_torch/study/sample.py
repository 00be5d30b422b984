"""Checked training rows."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ppk_torch.data.encoder import BLANK, Encoder
from ppk_torch.data.sampling import Sampling
from ppk_torch.errors import InputError
from ppk_torch.families.protocol import Family, Outcomes
from ppk_torch.runtime.shards import ALONE, Picked, Shards
from ppk_torch.treatments.protocol import Assigned, Treatment


@dataclass(frozen=True, eq=False)
class RegressionSample:
    """Rows with covariates and an outcome.

    Attributes:
        encoder: encodes further rows the same way.
        x: (n, p) float64, standardised over the rows that are fitted.
        y: (n,) float64, in the user's units.
        notes: sentences on what was left out or changed.
    """

    encoder: Encoder
    x: np.ndarray
    y: np.ndarray
    outcome_name: str
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample(RegressionSample):
    """Checked training rows with a treatment. If sharded, the arrays are of this process's rows.

    An outcome may be NaN. A training row's summaries in ``x`` leave out its own outcome.

    Attributes:
        t: (n,) float64, as the ``treatment`` codes it.
        known_scores: the propensity scores that the user gave, if any: (n,), or (n, arms).
        table: the covariates as read, in the user's units.
        n_rows: of all the shards.
        modifiers: the covariates on which the effect may depend, if not all.
        index: the caller's labels of the rows, unless those only count from 0.
        further: (n, k), the treatment's further columns, if it has any.
        working: (n, m), the values that the model is fitted to, if not y. See `Outcomes`.
        offsets: (n,), what the model leaves out of each outcome as its batch's own level.
        weight_unit: the mean of the weights as they were given, if that is known.
        family: the one that the columns call for, as that of events does.
        measured: (n, 2), the times and events that y was imputed from.
        randomized: whether the treatment was assigned at random, or as the known scores say.
        n_threats: how many of the first ``notes`` may change the findings. None stands for all.
    """

    treatment: Treatment
    t: np.ndarray
    known_scores: np.ndarray | None
    table: pd.DataFrame
    sampling: Sampling
    n_rows: int
    modifiers: tuple[str, ...] | None = None
    index: pd.Index | None = None
    further: np.ndarray | None = None
    working: np.ndarray | None = None
    offsets: np.ndarray | None = None
    weight_unit: float | None = None
    randomized: bool = False
    n_threats: int | None = None
    family: Family | None = None
    measured: np.ndarray | None = None

    @property
    def has_covariates(self) -> bool:
        return bool(self.encoder.inputs)

    @property
    def is_by_design(self) -> bool:
        """Whether the user vouches for how the treatment was assigned, so nothing confounds it."""
        return self.randomized or self.known_scores is not None

    def require_covariates(self, what: str) -> None:
        if not self.has_covariates:
            raise InputError(
                f"{what} needs covariates, and this model was fitted without any. Fit with X, or "
                "compare groups with average_effect(by=)."
            )

    @property
    def outcomes(self) -> Outcomes:
        return Outcomes(self.y if self.offsets is None else self.y - self.offsets, self.working)

    @property
    def assigned(self) -> Assigned:
        return Assigned(self.x, self.t, self.y, self.known_scores, self.sampling, self.further)

    @property
    def shards(self) -> Shards:
        return self.sampling.shards

    @property
    def weights(self) -> np.ndarray:
        return self.sampling.row_weights(len(self.y))

    @property
    def in_fit(self) -> np.ndarray:
        """(n,), true at the rows that the outcome's model learns from."""
        return (self.weights > 0) & ~np.isnan(self.y)

    @property
    def lost(self) -> np.ndarray:
        """(n,), true at the rows that belong to the population but have no outcome."""
        return (self.weights > 0) & np.isnan(self.y)

    @property
    def modifying(self) -> np.ndarray:
        """(p,) the design columns on which the effect may depend."""
        return np.isin(self.encoder.sources, self.modifiers or self.encoder.used or [BLANK])

    def compared(self) -> np.ndarray:
        """(n,) as 0 and 1, the two kinds of row that must be alike for an effect to show."""
        if self.further is None:
            return self.exposed()
        return self.treatment.sides(self.t, self.treatment.pairs[0], self.further)

    def exposed(self) -> np.ndarray:
        """(n,), the treatment as 0 and 1."""
        return self.treatment.exposed(self.t, self.shards)

    def at(self, rows: np.ndarray) -> Self:
        """The rows that are true, each in the process that has it."""
        if self.shards.all(rows):
            return self
        by_row: Any = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(
            self,
            **by_row,
            table=self.table[rows].reset_index(drop=True),
            sampling=self.sampling.take(rows),
            n_rows=int(self.shards.sum(rows.sum())),
            index=None,
        )

    def take(self, rows: np.ndarray) -> Self:
        """Some rows of a table that is not sharded."""
        return self.gathered(Picked(ALONE, rows, slice(None)))

    def gathered(self, picked: Picked) -> Self:
        """The same few rows in every process."""
        y = picked(self.y)
        weights, clusters = picked(self.sampling.weights), picked(self.sampling.clusters)
        return replace(
            self,
            x=picked(self.x),
            y=y,
            t=picked(self.t),
            known_scores=picked(self.known_scores),
            table=picked(self.table).reset_index(drop=True),
            sampling=Sampling.of(weights, clusters, ALONE),
            n_rows=len(y),
            index=None,
            further=picked(self.further),
            working=picked(self.working),
            offsets=picked(self.offsets),
            measured=picked(self.measured),
        )
