"""The one path from what a user passes to what the model is fitted on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import checks, leaks, wording
from ppk_torch.data.arms import Arms
from ppk_torch.data.design import covariate_frame, design_matrix, learn_columns, wild_values
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.frames import as_series, shared_index
from ppk_torch.data.vectors import finite_numbers, read_scores, subject
from ppk_torch.errors import DataWarning, InputError, OverlapWarning
from ppk_torch.runtime.warning import process_settings, warn


@dataclass(frozen=True, eq=False)
class Sample:
    """Checked training rows.

    Attributes:
        encoder: encodes further rows the same way.
        x: (n, p) float64, each column with mean 0 and variance 1.
        y: (n,) float64, in the user's units.
        t: (n,) float64, 1 for treated and 0 for control.
        known_score: (n,) the propensity scores that the user gave, if any.
        table: the covariates as read, in the user's units.
        arms: the treatment's labels.
        notes: sentences on what was left out or changed.
    """

    encoder: Encoder
    x: np.ndarray
    y: np.ndarray
    t: np.ndarray
    known_score: np.ndarray | None
    table: pd.DataFrame
    arms: Arms
    outcome_name: str
    treatment_name: str
    notes: tuple[str, ...]


@process_settings()
def prepare(
    X: Any,
    y: Any,
    treatment: Any,
    *,
    propensity_score: Any = None,
    categorical: Any = None,
    treated: Any = None,
) -> Sample:
    """Check and encode training data. The arguments are left as they were.

    Args:
        categorical: names or positions of columns to read as labels whatever they hold.
        treated: the value of ``treatment`` that means treated, where that is not plain.
    """
    frame, named = covariate_frame(X)
    n_rows = len(frame)
    outcome = as_series(y, "outcome", n_rows)
    assigned = as_series(treatment, "treatment", n_rows)
    scores = None
    if propensity_score is not None:
        if isinstance(propensity_score, float):  # a trial with one chance for all
            propensity_score = np.full(n_rows, propensity_score)
        scores = as_series(propensity_score, "propensity score", n_rows)
    index = shared_index(n_rows, X=X, y=y, treatment=treatment, propensity_score=propensity_score)
    frame.index = outcome.index = assigned.index = index

    arms = Arms.learn(assigned, treated)
    t = arms.encode(assigned, n_rows)
    outcomes = _varying_outcome(outcome, t)
    known_score = None if scores is None else read_scores(scores)

    learned, table = learn_columns(frame, categorical)
    banded = leaks.outcome_among_covariates(table, outcomes, str(outcome.name))
    learned, encoder, x = design_matrix(frame, learned, named, outcomes, t)
    leaks.refuse_treatment_among_covariates(encoder, x, table, t, str(assigned.name), arms)

    doubts = [each.notes[0] for each in learned if each.warn]
    found = [
        *wild_values(encoder, table, outcomes, subject(outcome, "outcome"), index),
        checks.repeated_rows(x, outcomes, t, index),
        checks.assumed_arms(arms, subject(assigned, "treatment")) if treated is None else None,
    ]
    slips = [*banded, *filter(None, found)]
    separated = checks.separation(encoder, x, t)
    for message in doubts + slips:
        warn(message, DataWarning)
    for message in separated:
        warn(message, OverlapWarning)

    notes = (*separated, *slips, *(note for each in learned for note in each.notes))
    names = str(outcome.name), str(assigned.name)
    return Sample(encoder, x, outcomes, t, known_score, table, arms, *names, notes)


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
    learned, encoder, x = design_matrix(frame, learned, named, outcomes, None)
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
