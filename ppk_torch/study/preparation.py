"""The one path from what a user passes to what the model is fitted on."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.frames import as_series, blank_frame, shared_index
from ppk_torch.data.learning import LearnedColumn, with_calendar
from ppk_torch.data.sampling import INDEPENDENT, Sampling
from ppk_torch.data.vectors import (
    finite_numbers,
    outcome_numbers,
    read_weights,
    split_columns,
    subject,
)
from ppk_torch.errors import DataWarning, InputError, OverlapWarning
from ppk_torch.families.protocol import Family, Outcomes
from ppk_torch.runtime.reuse import reused
from ppk_torch.runtime.shards import ALONE, Shards
from ppk_torch.runtime.warning import process_settings, warn
from ppk_torch.study.censoring import with_imputed_times
from ppk_torch.study.cluster_levels import with_cluster_levels
from ppk_torch.study.design import covariate_frame, design_matrix, learn_columns, modifier_names
from ppk_torch.study.kind_columns import KindColumns, with_period
from ppk_torch.study.levels import has_many_levels
from ppk_torch.study.other_rows import with_other_rows
from ppk_torch.study.sample import RegressionSample, Sample
from ppk_torch.study.slips import find_slips, wild_columns
from ppk_torch.treatments.protocol import Assigned, Treatment
from ppk_torch.treatments.reading import instrumented_kind, read_treatment, swap_warnings


@process_settings()
def prepare(
    X: Any,
    y: Any,
    treatment: Any,
    *,
    propensity_score: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    instrument: Any = None,
    event: Any = None,
    unit: Any = None,
    period: Any = None,
    horizon: Any = None,
    categorical: Any = None,
    treated: Any = None,
    control: Any = None,
    treatment_kind: str | Treatment = "auto",
    family: str | Family = "auto",
    effect_modifiers: Any = None,
    randomized: bool = False,
    derived_columns: bool = False,
    shards: Shards,
) -> Sample:
    """Check and encode training data. The estimator's arguments are left as they were.

    With ``derived_columns``, the design matrix gains each date's hour, weekday and day of the year,
    and each cluster's level of treatment.
    """
    frame, named = (blank_frame(y), False) if X is None else covariate_frame(X, shards)
    n_rows = len(frame)
    outcome, further_y = _columns(y, "outcome", family, frame.index, shards)
    assigned, further = _columns(treatment, "treatment", treatment_kind, frame.index, shards)
    beside = {
        "propensity_score": propensity_score,
        "sample_weight": sample_weight,
        "cluster": cluster,
    }
    kinds = KindColumns(instrument, event, unit, period)
    kinds.check(family, treatment_kind, horizon, randomized, shards)
    index = shared_index(n_rows, X=X, y=y, treatment=treatment, **beside, **kinds._asdict())
    kinds = kinds.as_columns(index, shards)
    if instrument is not None and treatment_kind == "auto":
        treatment_kind = instrumented_kind(assigned, shards)
    frame.index = outcome.index = assigned.index = index

    _, outcome.name, assigned.name = max(shards.gather((n_rows, outcome.name, assigned.name)))
    if X is None and not shards.count(index):
        raise InputError("y has no rows. Pass an outcome and a treatment for each.")
    found, assumed = read_treatment(assigned, treatment_kind, treated, control, shards)
    t = found.encode(assigned, n_rows)
    sampling = Sampling.read(sample_weight, cluster, index, shards)
    values, counted = outcome_numbers(outcome, shards), sampling.row_weights(n_rows) > 0
    in_fit = counted & ~np.isnan(values)
    _require_each_arm(sampling, t, found.labels, in_fit)
    if not shards.any(in_fit):
        raise InputError("No row has both an outcome and a weight above 0. Check those columns.")
    if not shards.all(counted):
        kind = found.nouns.kind if treatment_kind == "auto" else treatment_kind
        found = read_treatment(assigned[counted], kind, treated, control, shards)[0]
        t = found.encode(assigned, n_rows)
    rows = Assigned(np.empty((n_rows, 0)), t, values, None, sampling, further)
    found, rows, frame, remarks = kinds.with_treatment(found, rows, frame)
    in_fit = (rows.sampling.row_weights(n_rows) > 0) & ~np.isnan(rows.y)
    if propensity_score is not None:
        found.require("propensity_score")
        rows = rows._replace(known_scores=found.read_known_scores(propensity_score, index))
    if event is not None:
        family, further_y = kinds.family_of_times(found, rows, outcome, horizon, frame)

    own = slice(None) if shards.all(in_fit) else in_fit
    own_frame, own_rows = frame.iloc[own], rows.at(own)
    read = Outcomes(own_rows.y)
    if isinstance(family, Family):
        read = family.read(read.y, None if further_y is None else further_y[own], own_rows.sampling)
    _check_outcome(read.y, subject(outcome.name, "outcome"), own_rows.t, shards)
    assumed += swap_warnings(found, treatment_kind, read.y, shards) + remarks

    learn = partial(_learn_columns, own_frame, categorical, derived_columns, shards)
    learned, table = reused("columns", [in_fit], shards, learn)
    given = read.y, found.columns(own_rows.t), own_rows.sampling
    encode = partial(design_matrix, own_frame, learned, named, *given)
    summarised = read.y if any(map(has_many_levels, learned)) else None
    learned, encoder, x = reused("design", [in_fit, summarised], shards, encode)
    sample = Sample(
        encoder,
        x,
        read.y,
        str(outcome.name),
        notes=(),
        treatment=found,
        t=own_rows.t,
        known_scores=own_rows.known_scores,
        table=table,
        sampling=own_rows.sampling,
        n_rows=shards.count(x),
        further=own_rows.further,
        working=read.working,
        randomized=bool(randomized),
        family=family if isinstance(family, Family) and event is not None else None,
        measured=read.measured,
    )
    slips, separated = find_slips(sample, own_frame, independent=cluster is None and unit is None)
    slips += filter(None, [found.unlikely_scores(rows)])
    if not shards.all(in_fit):
        sample = with_other_rows(sample, in_fit, frame, rows)
    modifiers = modifier_names(effect_modifiers, encoder)
    told = [*sample.notes, *slips, *assumed]
    threats = [*separated, *(note for note in told if not isinstance(note, wording.Remark))]
    notes = tuple(dict.fromkeys(map(str, [*threats, *_tell(learned, told)])))
    sample = replace(sample, notes=notes, n_threats=len(set(threats)))
    for message in separated:
        warn(message, OverlapWarning)
    labels = None if index.equals(pd.RangeIndex(n_rows)) and index.name is None else index
    usual = float(shards.mean(read_weights(sample_weight, n_rows, shards)))
    sample = replace(sample, modifiers=modifiers, index=labels, weight_unit=usual)
    sample = with_cluster_levels(sample) if derived_columns else sample
    return with_imputed_times(with_period(sample))


@process_settings()
def prepare_regression(
    X: Any, y: Any, sample_weight: Any = None, *, categorical: Any = None
) -> tuple[RegressionSample, np.ndarray]:
    """The rows of positive weight, and their weights, with mean 1."""
    frame, named = covariate_frame(X, ALONE)
    outcome = as_series(y, "outcome", len(frame))
    frame.index = outcome.index = shared_index(len(frame), X=X, y=y, sample_weight=sample_weight)
    weights = read_weights(sample_weight, len(frame), ALONE)
    if not weights.all():
        frame, outcome, weights = frame[weights > 0], outcome[weights > 0], weights[weights > 0]
    outcomes, who = finite_numbers(outcome, "outcome", ALONE), subject(outcome.name, "outcome")
    if np.ptp(outcomes):
        _check_scale(outcomes.min(), outcomes.max(), who)
    learned, table = learn_columns(frame, categorical, ALONE)
    learned, encoder, x = design_matrix(frame, learned, named, outcomes, None, INDEPENDENT)
    sample = RegressionSample(encoder, x, outcomes, str(outcome.name), notes=())
    sample = replace(sample, notes=_tell(learned, wild_columns(sample, table, frame.index)))
    return sample, weights / weights.mean()


def unnamed_kinds(parameters: Mapping[str, Any]) -> list[str]:
    """In words, each kind among an estimator's parameters that is an object, and not a name."""
    kinds = {"treatment": parameters["treatment_kind"], "family": parameters["family"]}
    return [
        f"the {role} {type(kind).__name__}"
        for role, kind in kinds.items()
        if not isinstance(kind, str)
    ]


def _learn_columns(
    frame: pd.DataFrame, categorical: Any, with_cycles: bool, shards: Shards
) -> tuple[list[LearnedColumn], pd.DataFrame]:
    learned, table = learn_columns(frame, categorical, shards)
    if with_cycles:
        learned = [with_calendar(each, frame[each.covariate.name], shards) for each in learned]
    return learned, table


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


def _require_each_arm(
    sampling: Sampling, t: np.ndarray, labels: tuple[Any, ...], in_fit: np.ndarray
) -> None:
    """Every arm needs rows with weight and an outcome, in two clusters or more."""
    used, shards = sampling.row_weights(len(t)) > 0, sampling.shards
    for arm, label in enumerate(labels):
        if not shards.any(used & (t == arm)):
            raise InputError(
                f"Every row of the arm {label!r} has weight 0, so there is nothing to compare. "
                "Check the weights, or leave that arm out."
            )
        if not shards.any(own := in_fit & (t == arm)):
            raise InputError(
                f"No row of the arm {label!r} has an outcome, so there is nothing to compare. "
                "Check the outcome's column, or leave that arm out."
            )
        if sampling.clusters is not None and not shards.varies(sampling.clusters[own]):
            raise InputError(
                f"Every row of the arm {label!r} is in one cluster, so its effect cannot be told "
                "from that cluster's own. Each arm needs rows in at least 2 clusters."
            )
