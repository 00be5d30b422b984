"""The one path from what a user passes to what the model is fitted on."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.frames import as_series, shared_index
from ppk_torch.data.learning import LearnedColumn, with_calendar
from ppk_torch.data.sampling import INDEPENDENT, Sampling
from ppk_torch.data.vectors import finite_numbers, split_columns, subject
from ppk_torch.errors import DataWarning, InputError, OverlapWarning
from ppk_torch.families.protocol import Family, Outcomes
from ppk_torch.runtime.shards import ALONE, Shards
from ppk_torch.runtime.warning import process_settings, warn
from ppk_torch.study.design import covariate_frame, design_matrix, learn_columns, modifier_names
from ppk_torch.study.sample import RegressionSample, Sample
from ppk_torch.study.slips import find_slips, wild_columns
from ppk_torch.treatments.protocol import Treatment
from ppk_torch.treatments.reading import read_treatment, swap_warnings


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
    treatment_kind: str | Treatment = "auto",
    family: str | Family = "auto",
    effect_modifiers: Any = None,
    calendar: bool = False,
    shards: Shards,
) -> Sample:
    """Check and encode training data. The estimator's arguments are left as they were.

    With ``calendar``, a date is encoded by its hour, weekday and day of the year too.
    """
    frame, named = covariate_frame(X, shards)
    n_rows = len(frame)
    outcome, further_y = _columns(y, "outcome", family, frame.index, shards)
    assigned, further = _columns(treatment, "treatment", treatment_kind, frame.index, shards)
    beside = {
        "propensity_score": propensity_score,
        "sample_weight": sample_weight,
        "cluster": cluster,
    }
    index = shared_index(n_rows, X=X, y=y, treatment=treatment, **beside)
    frame.index = outcome.index = assigned.index = index

    _, outcome.name, assigned.name = max(shards.gather((n_rows, outcome.name, assigned.name)))
    found, assumed = read_treatment(assigned, treatment_kind, treated, control, shards)
    t = found.encode(assigned, n_rows)
    sampling = Sampling.read(sample_weight, cluster, index, shards)
    read = Outcomes(finite_numbers(outcome, "outcome", shards))
    if isinstance(family, Family):
        read = family.read(read.y, further_y, sampling)
        outcome.name = family.outcome_name(str(outcome.name))
    outcomes = read.y
    _check_outcome(outcomes, subject(outcome.name, "outcome"), t, shards)
    _require_each_arm(sampling, t, found.labels)
    known = None if propensity_score is None else found.read_known_scores(propensity_score, index)
    assumed += swap_warnings(found, treatment_kind, outcomes, shards)

    learned, table = learn_columns(frame, categorical, shards)
    if calendar:
        learned = [with_calendar(each, frame[each.covariate.name], shards) for each in learned]
    learned, encoder, x = design_matrix(frame, learned, named, outcomes, found.columns(t), sampling)
    sample = Sample(
        encoder,
        x,
        outcomes,
        str(outcome.name),
        notes=(),
        treatment=found,
        t=t,
        known_scores=known,
        table=table,
        sampling=sampling,
        n_rows=shards.count(t),
        further=further,
        working=read.working,
    )
    slips, separated = find_slips(sample, frame, independent=cluster is None)
    modifiers = modifier_names(effect_modifiers, encoder)
    notes = (*separated, *_tell(learned, slips + assumed))
    for message in separated:
        warn(message, OverlapWarning)
    labels = None if index.equals(pd.RangeIndex(n_rows)) and index.name is None else index
    return replace(sample, notes=notes, modifiers=modifiers, index=labels)


@process_settings()
def prepare_regression(X: Any, y: Any, *, categorical: Any = None) -> RegressionSample:
    frame, named = covariate_frame(X, ALONE)
    outcome = as_series(y, "outcome", len(frame))
    frame.index = outcome.index = shared_index(len(frame), X=X, y=y)
    outcomes, who = finite_numbers(outcome, "outcome", ALONE), subject(outcome.name, "outcome")
    if np.ptp(outcomes):
        _check_scale(outcomes.min(), outcomes.max(), who)
    learned, table = learn_columns(frame, categorical, ALONE)
    learned, encoder, x = design_matrix(frame, learned, named, outcomes, None, INDEPENDENT)
    sample = RegressionSample(encoder, x, outcomes, str(outcome.name), notes=())
    return replace(sample, notes=_tell(learned, wild_columns(sample, table, frame.index)))


def unnamed_kinds(parameters: Mapping[str, Any]) -> list[str]:
    """In words, each kind among an estimator's parameters that is an object, and not a name."""
    kinds = {"treatment": parameters["treatment_kind"], "family": parameters["family"]}
    return [
        f"the {role} {type(kind).__name__}"
        for role, kind in kinds.items()
        if not isinstance(kind, str)
    ]


def _tell(learned: list[LearnedColumn], slips: list[str]) -> tuple[str, ...]:
    """Warn of the slips and of doubtful columns. Returns those, and all the columns' notes."""
    for message in [each.notes[0] for each in learned if each.warn] + slips:
        warn(message, DataWarning)
    return *slips, *(note for each in learned for note in each.notes)


def _columns(
    given: Any, role: str, kind: str | Treatment | Family, index: pd.Index, shards: Shards
) -> tuple[pd.Series, np.ndarray | None]:
    further = () if isinstance(kind, str) else kind.further_columns
    first, numbers = split_columns(given, role, further, index, shards)
    return as_series(first, role, len(index)), numbers


def _check_outcome(values: np.ndarray, who: str, t: np.ndarray, shards: Shards) -> None:
    least, most = shards.ends(values)
    if least == most:
        raise InputError(
            f"{who} is {wording.show(least)} in every row, so there is no effect to estimate. "
            "Check that it is the right column."
        )
    _check_scale(least, most, who)
    if shards.count(t) > 20 and shards.all(values == t):
        raise InputError(f"{who} equals the treatment in every row. Pass two different columns.")


def _check_scale(least: float, most: float, who: str) -> None:
    if max(-least, most) > 1e100 or most - least < 1e-100:
        raise InputError(
            f"{who} runs from {least:.3g} to {most:.3g}, too extreme a scale to "
            "compute variances on. Express it in another unit."
        )


def _require_each_arm(sampling: Sampling, t: np.ndarray, labels: tuple[Any, ...]) -> None:
    """Every arm needs rows with weight, in two clusters or more."""
    used, shards = sampling.row_weights(len(t)) > 0, sampling.shards
    for arm, label in enumerate(labels):
        if not shards.any(own := used & (t == arm)):
            raise InputError(
                f"Every row of the arm {label!r} has weight 0, so there is nothing to compare. "
                "Check the weights, or leave that arm out."
            )
        if sampling.clusters is not None and not shards.varies(sampling.clusters[own]):
            raise InputError(
                f"Every row of the arm {label!r} is in one cluster, so its effect cannot be told "
                "from that cluster's own. Each arm needs rows in at least 2 clusters."
            )
