"""The one path from what a user passes to what the model is fitted on."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import checks, leaks, wording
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
from ppk_torch.data.sampling import Sampling, assigned_together, require_each_arm
from ppk_torch.data.vectors import finite_numbers, read_chances, subject
from ppk_torch.errors import DataWarning, InputError, OverlapWarning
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

    @property
    def n_arms(self) -> int:
        """0 for a dose."""
        return len(self.arms.labels) if isinstance(self.arms, Arms) else 0

    @property
    def weights(self) -> np.ndarray:
        return self.sampling.row_weights(len(self.y))

    @property
    def exposed(self) -> np.ndarray:
        return _exposed(self.arms, self.t)

    @property
    def modifying(self) -> np.ndarray:
        """(p,) the design columns on which the effect may depend."""
        return np.isin(self.encoder.sources, self.modifiers or self.encoder.sources)

    def take(self, rows: np.ndarray) -> "Sample":
        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            t=self.t[rows],
            table=self.table.iloc[rows].reset_index(drop=True),
            known_score=None if self.known_score is None else self.known_score[rows],
            sampling=self.sampling.take(rows),
        )


def _exposed(arms: Arms | Dose, t: np.ndarray) -> np.ndarray:
    """The treatment as 0 and 1: any arm but the control, or a dose in the upper half."""
    if isinstance(arms, Arms):
        return t if len(arms.labels) == 2 else t.clip(max=1)
    upper = t > np.median(t)
    return (upper if upper.any() else t == t.max()).astype(float)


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
) -> Sample:
    """Check and encode training data. The estimator's arguments are left as they were."""
    frame, named = covariate_frame(X)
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

    arms, assumed = learn_treatment(assigned, treatment_kind, treated, control)
    t, sampling = arms.encode(assigned, n_rows), Sampling.read(sample_weight, cluster, index)
    outcomes, known_score = _varying_outcome(outcome, t), None
    if isinstance(arms, Arms):
        require_each_arm(sampling, t, arms.labels)
        if propensity_score is not None:
            known_score = read_chances(propensity_score, arms.labels, index)
    elif propensity_score is not None:
        raise InputError(
            "propensity_score is the chance of an arm, and cannot be combined with a dose. Leave "
            "it out, or use treatment_kind='arms'."
        )

    learned, table = learn_columns(frame, categorical)
    banded = leaks.outcome_among_covariates(table, outcomes, str(outcome.name))
    had = t[:, None]
    if isinstance(arms, Arms) and len(arms.labels) > 2:
        had = 1.0 * (had == np.arange(1, len(arms.labels)))
    learned, encoder, x = design_matrix(frame, learned, named, outcomes, had, sampling)
    leaks.refuse_treatment_among_covariates(encoder, x, table, t, str(assigned.name), arms)
    modifiers = modifier_names(effect_modifiers, encoder)

    doubts = [each.notes[0] for each in learned if each.warn]
    found = wild_values(encoder, table, outcomes, subject(outcome, "outcome"), index)
    if isinstance(arms, Dose):
        who = subject(assigned, "treatment")
        found.append(checks.gross_outliers(t, index, who) or checks.missing_codes(t, index, who))
        if treatment_kind == "auto" and np.isin(outcomes, (0, 1)).all():
            assumed.append(
                f"{who} was taken as a dose, and the outcome is yes or no. Check that the two are "
                "not swapped, and confirm with treatment_kind='dose' (--treatment-kind dose)."
            )
    if cluster is None:
        found.append(checks.repeated_rows(x, outcomes, t, index) or _unnamed_clusters(frame, t))
    slips = [*banded, *filter(None, found), *assumed]
    separated = checks.separation(encoder, x, _exposed(arms, t))
    for message in doubts + slips:
        warn(message, DataWarning)
    for message in separated:
        warn(message, OverlapWarning)

    notes = (*separated, *slips, *(note for each in learned for note in each.notes))
    names = str(outcome.name), str(assigned.name)
    return Sample(
        encoder, x, outcomes, t, known_score, table, arms, *names, notes, sampling, modifiers
    )


def _unnamed_clusters(frame: pd.DataFrame, t: np.ndarray) -> str | None:
    if not (names := assigned_together(frame, t)):
        return None
    return (
        f"The treatment never varies among rows with the same {names[0]!r}. If those rows were "
        "assigned together, they are not independent, and the intervals are too narrow. Name what "
        "was assigned with cluster= (--cluster)."
    )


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
        _check_scale(outcomes, who)
    learned, table = learn_columns(frame, categorical)
    learned, encoder, x = design_matrix(frame, learned, named, outcomes, None, Sampling())
    slips = list(filter(None, wild_values(encoder, table, outcomes, who, frame.index)))
    for message in [each.notes[0] for each in learned if each.warn] + slips:
        warn(message, DataWarning)
    notes = (*slips, *(note for each in learned for note in each.notes))
    return RegressionSample(encoder, x, outcomes, str(outcome.name), notes)


def _varying_outcome(outcome: pd.Series, t: np.ndarray) -> np.ndarray:
    values = finite_numbers(outcome, "outcome")
    who = subject(outcome, "outcome")
    if values.min() == values.max():
        raise InputError(
            f"{who} is {wording.show(values[0])} in every row, so there is no effect to estimate. "
            "Check that it is the right column."
        )
    _check_scale(values, who)
    if len(t) > 20 and np.array_equal(values, t):
        raise InputError(f"{who} equals the treatment in every row. Pass two different columns.")
    return values


def _check_scale(values: np.ndarray, who: str) -> None:
    if np.abs(values).max() > 1e100 or np.ptp(values) < 1e-100:
        raise InputError(
            f"{who} runs from {values.min():.3g} to {values.max():.3g}, too extreme a scale to "
            "compute variances on. Express it in another unit."
        )
