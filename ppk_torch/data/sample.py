"""The one path from what a user passes to what the model is fitted on."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.arms import Arms
from ppk_torch.data.design import (
    covariate_frame,
    design_matrix,
    learn_columns,
    modifier_names,
    wild_values,
)
from ppk_torch.data.doses import Dose, learn_treatment
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.frames import as_series, shared_index
from ppk_torch.data.sampling import Sampling, require_each_arm
from ppk_torch.data.slips import find_slips
from ppk_torch.data.vectors import finite_numbers, read_chances, subject
from ppk_torch.errors import DataWarning, InputError, OverlapWarning
from ppk_torch.runtime.shards import ALONE, Picked, Shards
from ppk_torch.runtime.warning import process_settings, warn


@dataclass(frozen=True, eq=False)
class Sample:
    """Checked training rows.

    Attributes:
        encoder: encodes further rows the same way.
        x: (n, p) float64, each column with mean 0 and variance 1.
        y: (n,) float64, in the user's units.
        t: (n,) float64, the dose, or the arm's number with 0 for the control.
        known_score: the propensity scores that the user gave, if any: (n,), or (n, arms).
        table: the covariates as read, in the user's units.
        arms: the treatment's labels, or that it is a dose.
        notes: sentences on what was left out or changed.
        modifiers: the covariates on which the effect may depend, if not all.
        index: the caller's labels of the rows, unless those only count from 0.
    """

    encoder: Encoder
    x: np.ndarray
    y: np.ndarray
    t: np.ndarray
    known_score: np.ndarray | None
    table: pd.DataFrame
    arms: Arms | Dose
    outcome_name: str
    treatment_name: str
    notes: tuple[str, ...]
    sampling: Sampling = field(default_factory=Sampling)
    modifiers: tuple[str, ...] | None = None
    index: pd.Index | None = None

    @property
    def shards(self) -> Shards:
        return self.sampling.shards

    @cached_property
    def n_rows(self) -> int:
        """Of all the shards."""
        return self.shards.count(self.y)

    @property
    def n_arms(self) -> int:
        """0 for a dose."""
        return len(self.arms.labels) if isinstance(self.arms, Arms) else 0

    @property
    def weights(self) -> np.ndarray:
        return self.sampling.row_weights(len(self.y))

    @property
    def exposed(self) -> np.ndarray:
        """The treatment as 0 and 1: any arm but the control, or a dose in the upper half."""
        if self.n_arms:
            return self.t if self.n_arms == 2 else self.t.clip(max=1)
        middle, most = self.shards.quantile(self.t, 0.5), self.shards.ends(self.t)[1]
        return (self.t > middle if most > middle else self.t == most).astype(float)

    @property
    def modifying(self) -> np.ndarray:
        """(p,) the design columns on which the effect may depend."""
        return np.isin(self.encoder.sources, self.modifiers or self.encoder.sources)

    def take(self, rows: np.ndarray) -> "Sample":
        return self.gathered(Picked(ALONE, rows, slice(None)))

    def gathered(self, picked: Picked) -> "Sample":
        """The same few rows in every process."""
        return replace(
            self,
            x=picked(self.x),
            y=picked(self.y),
            t=picked(self.t),
            table=picked(self.table).reset_index(drop=True),
            known_score=picked(self.known_score),
            sampling=Sampling.of(*map(picked, self.sampling.arrays.values())),
            index=None,
        )


@process_settings()
def prepare(
    X: Any,
    y: Any,
    treatment: Any,
    *,
    propensity_score: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    categorical: Any = None,
    treated: Any = None,
    control: Any = None,
    treatment_kind: str = "auto",
    effect_modifiers: Any = None,
    shards: Shards = ALONE,
) -> Sample:
    """Check and encode training data. The estimator's arguments are left as they were."""
    frame, named = covariate_frame(X, shards)
    n_rows = len(frame)
    outcome = as_series(y, "outcome", n_rows)
    assigned = as_series(treatment, "treatment", n_rows)
    beside = {
        "propensity_score": propensity_score,
        "sample_weight": sample_weight,
        "cluster": cluster,
    }
    index = shared_index(n_rows, X=X, y=y, treatment=treatment, **beside)
    frame.index = outcome.index = assigned.index = index

    _, outcome.name, assigned.name = max(shards.gather((n_rows, outcome.name, assigned.name)))
    names = str(outcome.name), str(assigned.name)
    arms, assumed = learn_treatment(assigned, treatment_kind, treated, control, shards)
    t = arms.encode(assigned, n_rows)
    sampling = Sampling.read(sample_weight, cluster, index, shards)
    outcomes, known_score = _varying_outcome(outcome, t, shards), None
    if isinstance(arms, Arms):
        require_each_arm(sampling, t, arms.labels)
        if propensity_score is not None:
            known_score = read_chances(propensity_score, arms.labels, index)
    elif propensity_score is not None:
        raise InputError(
            "propensity_score is the chance of an arm, and cannot be combined with a dose. Leave "
            "it out, or use treatment_kind='arms'."
        )

    learned, table = learn_columns(frame, categorical, shards)
    had = t[:, None]
    if isinstance(arms, Arms) and len(arms.labels) > 2:
        had = 1.0 * (had == np.arange(1, len(arms.labels)))
    learned, encoder, x = design_matrix(frame, learned, named, outcomes, had, sampling)
    sample = Sample(encoder, x, outcomes, t, known_score, table, arms, *names, (), sampling)
    slips, separated = find_slips(sample, frame, independent=cluster is None)
    modifiers = modifier_names(effect_modifiers, encoder)

    if (
        isinstance(arms, Dose)
        and treatment_kind == "auto"
        and shards.all(np.isin(outcomes, (0, 1)))
    ):
        assumed.append(
            f"{subject(assigned, 'treatment')} was taken as a dose, and the outcome is yes or no. "
            "Check that the two are not swapped, and confirm with treatment_kind='dose' "
            "(--treatment-kind dose)."
        )
    for message in [each.notes[0] for each in learned if each.warn] + slips + assumed:
        warn(message, DataWarning)
    for message in separated:
        warn(message, OverlapWarning)
    notes = (*separated, *slips, *assumed, *(note for each in learned for note in each.notes))
    labels = None if index.equals(pd.RangeIndex(n_rows)) else index
    return replace(sample, notes=notes, modifiers=modifiers, index=labels)


@dataclass(frozen=True, eq=False)
class RegressionSample:
    """Checked training rows without a treatment. The fields are as in :class:`Sample`."""

    encoder: Encoder
    x: np.ndarray
    y: np.ndarray
    outcome_name: str
    notes: tuple[str, ...]


@process_settings()
def prepare_regression(X: Any, y: Any, *, categorical: Any = None) -> RegressionSample:
    frame, named = covariate_frame(X)
    outcome = as_series(y, "outcome", len(frame))
    frame.index = outcome.index = shared_index(len(frame), X=X, y=y)
    outcomes, who = finite_numbers(outcome, "outcome"), subject(outcome, "outcome")
    if np.ptp(outcomes):
        _check_scale(outcomes.min(), outcomes.max(), who)
    learned, table = learn_columns(frame, categorical)
    learned, encoder, x = design_matrix(frame, learned, named, outcomes, None, Sampling())
    slips = list(filter(None, wild_values(encoder, table, outcomes, who, frame.index)))
    for message in [each.notes[0] for each in learned if each.warn] + slips:
        warn(message, DataWarning)
    notes = (*slips, *(note for each in learned for note in each.notes))
    return RegressionSample(encoder, x, outcomes, str(outcome.name), notes)


def _varying_outcome(outcome: pd.Series, t: np.ndarray, shards: Shards) -> np.ndarray:
    values = finite_numbers(outcome, "outcome", shards)
    who, (least, most) = subject(outcome, "outcome"), shards.ends(values)
    if least == most:
        raise InputError(
            f"{who} is {wording.show(least)} in every row, so there is no effect to estimate. "
            "Check that it is the right column."
        )
    _check_scale(least, most, who)
    if shards.count(t) > 20 and shards.all(values == t):
        raise InputError(f"{who} equals the treatment in every row. Pass two different columns.")
    return values


def _check_scale(least: float, most: float, who: str) -> None:
    if max(-least, most) > 1e100 or most - least < 1e-100:
        raise InputError(
            f"{who} runs from {least:.3g} to {most:.3g}, too extreme a scale to "
            "compute variances on. Express it in another unit."
        )
