"""Predicted effects beside outcomes that played no part in predicting them.

Leave-one-out effects will not do here. Among similar rows they differ mainly by which outcome
was left out, so ranking by them puts the rows with the lowest outcomes first.
"""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppk_torch.data.frames import as_series
from ppk_torch.data.ordering import shuffled_rows
from ppk_torch.data.sampling import Sampling, turns_by_treatment
from ppk_torch.data.vectors import finite_numbers, read_outcome, split_columns
from ppk_torch.data.wording import listing
from ppk_torch.errors import DataWarning, InputError, PPKWarning
from ppk_torch.families.choice import read_events
from ppk_torch.fitted.contrast import Contrast, Contrasts, chances
from ppk_torch.fitted.effects import effects, weighted_effects
from ppk_torch.fitted.fit import Fit, require_rows
from ppk_torch.fitted.gaps import complete_rows
from ppk_torch.fitted.held_out import cross_fitted, leave_one_out
from ppk_torch.fitted.loss import outcome_chances
from ppk_torch.fitted.outcomes import outcomes_under
from ppk_torch.fitted.subsample import regions_for_share
from ppk_torch.fitting.later_assignment import MISFIT, baseline_shift, own_assignment, scores_fit
from ppk_torch.fitting.procedure import refit
from ppk_torch.inference.averages import group_means
from ppk_torch.inference.estimates import Estimates
from ppk_torch.inference.events import unseen_events
from ppk_torch.inference.groups import Groups
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import arms_fall_short
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.shards import ALONE
from ppk_torch.runtime.warning import silenced, warn
from ppk_torch.study.censoring import imputed_outcomes
from ppk_torch.study.cluster_levels import in_their_clusters
from ppk_torch.study.levels import knowing_only
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.influence import CLIP, CrossFitted
from ppk_torch.treatments.protocol import Assigned

MOST_ROWS = 20_000
FEWEST_IN_ARM, _MANY_CLUSTERS = 20, 400


class HeldOut(NamedTuple):
    """Rows that the user kept out of the fit, as they were passed. All may be None."""

    X: Any = None
    y: Any = None
    treatment: Any = None
    propensity_score: Any = None
    sample_weight: Any = None
    cluster: Any = None
    effects: Any = None  # another model's
    instrument: Any = None
    event: Any = None

    @property
    def is_given(self) -> bool:
        return any(argument is not None for argument in self)


@dataclass(frozen=True)
class Judged:
    """Rows ``x`` on which a contrast is judged, with what was ``observed`` there."""

    contrast: Contrast
    x: np.ndarray
    observed: CrossFitted
    # Whether the training rows' chances, and so their overlap, are these rows' too.
    as_in_training: bool = field(default=True, kw_only=True)

    def unreached(self, weights: np.ndarray) -> np.ndarray:
        """The covariance of sums of effects with ``weights`` (m, q), beyond what outcomes show.

        That is the posterior's where overlap is too poor for influence values, and otherwise 0.
        """
        if self.as_in_training:
            falls_short = arms_fall_short(self.contrast)
        else:
            falls_short = _sides_fall_short(self.contrast, self.observed)
        if not falls_short:
            return np.zeros((weights.shape[1],) * 2)
        return np.nan_to_num(weighted_effects(self.contrast, self.x, weights)[1])

    def extra_covariance(self, weights: np.ndarray, clip: float) -> np.ndarray:
        """All that the sandwich leaves out, of sums of doubly robust signals with ``weights``."""
        slopes = self.observed.slopes("all", clip)[0]
        return self.unreached(weights) + unseen_events(self.observed, weights * slopes[:, None])

    def group_effects(self, groups: Groups, clip: float) -> Estimates:
        """The doubly robust average effect in each group of the rows."""
        weights = self.observed.weights
        found = group_means(self.observed, Request(clip=clip), groups, weights)
        return found.widened(self.unreached(groups.shares(weights).toarray()))


@dataclass(frozen=True)
class Validation(Judged):
    """Judged rows, with their positions ``rows`` and the predicted ``effect`` and ``variance``."""

    effect: np.ndarray
    variance: np.ndarray
    rows: np.ndarray
    other: np.ndarray | None = None  # the effects that another model predicts

    def without_other(self) -> "Validation":
        return replace(self, other=None)


class HalfFit(NamedTuple):
    """A refit on the ``learning`` rows, which leaves the ``judging`` ones unseen."""

    fit: Fit
    learning: np.ndarray
    judging: np.ndarray
    x: np.ndarray  # every training row, as this fit takes it


def validate(contrast: Contrast, held_out: HeldOut) -> Validation:
    """Predictions beside outcomes, on the user's held-out rows or half of the training rows."""
    if held_out.is_given:
        return _on_held_out_rows(contrast, held_out)
    require_rows(contrast.fit, "A check without held-out X, y and treatment")
    rows = half_fit(contrast.fit).judging
    observed = leave_one_out(contrast).take(rows)
    return Validation(contrast, contrast.sample.x[rows], observed, *_half_effects(contrast), rows)


def validate_each(contrasts: Contrasts, held_out: HeldOut) -> list[Validation]:
    return [validate(*pair) for pair in zip(contrasts, for_each(contrasts, held_out), strict=True)]


def for_each(contrasts: Contrasts, held_out: HeldOut) -> list[HeldOut]:
    """The held-out rows for each contrast, with its own column of any other model's effects."""
    effects, labels = held_out.effects, [contrast.treated for contrast in contrasts]
    if effects is None or len(contrasts) == 1:
        return [held_out] * len(contrasts)
    if isinstance(effects, list | tuple) and all(isinstance(name, str) for name in effects):
        columns = list(effects)
    elif np.ndim(effects) == 2:
        table = effects if isinstance(effects, pd.DataFrame) else pd.DataFrame(np.asarray(effects))
        table = table[labels] if set(labels) == set(table.columns) else table
        columns = [column for _, column in table.items()]
        columns = columns if table is effects else [column.to_numpy() for column in columns]
    else:
        columns = []
    if len(columns) != len(labels):
        raise InputError(
            f"effects needs a column for each of the arms {listing(labels)}, against the control. "
            "Pass those, or judge one on model.contrast(T1=...)."
        )
    return [held_out._replace(effects=column) for column in columns]


@remembered
def half_fit(fit: Fit) -> HalfFit:
    """Refit on a random half of the training rows."""
    return _refit_on(fit, *_halves(fit.sample))


@remembered
def other_half_fit(fit: Fit) -> HalfFit:
    return _refit_on(fit, *_halves(fit.sample)[::-1])


def _refit_on(fit: Fit, learning: np.ndarray, judging: np.ndarray) -> HalfFit:
    n_regions = regions_for_share(fit, len(learning) / len(fit.sample.y))
    x = knowing_only(fit.sample, learning)
    # The full fit has already warned about these rows.
    with silenced(PPKWarning):
        half = refit(
            fit, replace(fit.sample, x=x, offsets=None).take(learning), n_regions=n_regions
        )
    return HalfFit(half, learning, judging[complete_rows(fit)[judging]], x)


@remembered
def _half_effects(contrast: Contrast) -> tuple[np.ndarray, np.ndarray]:
    half = half_fit(contrast.fit)
    return effects(replace(contrast, fit=half.fit), half.x[half.judging])


def _on_held_out_rows(contrast: Contrast, given: HeldOut) -> Validation:
    if given.X is None or given.y is None or given.treatment is None:
        raise InputError(
            "Held-out rows need X, y and treatment together. "
            "Pass all three, or none to judge a refit on half of the training rows."
        )
    fit, rows = contrast.fit, Subjects.read(contrast, given.X)
    observed = read_held_out(rows, given)
    side = rows.sample.treatment.sides(observed.t, contrast.pair, observed.further)
    if min(sizes := [np.sum(side[~np.isnan(observed.y)] == arm) for arm in (1, 0)]) < 2:
        raise InputError(
            f"The held-out rows hold {sizes[0]} treated and {sizes[1]} control rows, "
            "but a comparison needs at least 2 of each. Hold out more rows."
        )
    other = None if given.effects is None else rows.numbers(given.effects, "effects")
    x = in_their_clusters(rows.sample, rows.x, observed.t, observed.sampling)
    observed = observed._replace(x=x)
    predicted = outcomes_under(contrast, x, (*contrast.pair, observed.t)).T
    # A later season's level is no effect, and would only add noise.
    predicted += baseline_shift(fit, observed.y - predicted[2], observed.sampling)
    assigned, scores, is_usual = contrast, observed.known_scores, scores_fit(fit, observed)
    if scores is None and not is_usual:
        warn_of_misfit(rows)
        model, scores = own_assignment(fit, observed)
        assigned = replace(
            contrast, fit=replace(fit, input_map=replace(fit.input_map, local=model))
        )
    of_an_outcome = outcome_chances(rows.sample, observed)
    judged = cross_fitted(
        assigned, observed, chances(assigned, x, scores), predicted, of_an_outcome
    )
    found = contrast, rows.x, judged, *rows.effects(), np.arange(len(rows)), other
    return Validation(*found, as_in_training=is_usual and not fit.digest)


def warn_of_misfit(rows: Subjects) -> None:
    can_give = rows.sample.treatment.allows("propensity_score")
    remedy = " If they are known, pass them as propensity_score." * can_give
    warn(f"{MISFIT}. Their chances were estimated on the rows themselves.{remedy}", DataWarning)


def _sides_fall_short(contrast: Contrast, observed: CrossFitted) -> bool:
    """As `arms_fall_short`, of rows with chances of their own."""
    treatment = contrast.sample.treatment
    if treatment.poor_overlap(observed.propensity, contrast.pair, ALONE) is None:
        return False
    weights = np.abs(observed.slopes("all", CLIP)[0])
    reach = min(observed.mean(weights * (observed.side == side)) for side in (0, 1))
    return reach < treatment.least_reach


def read_held_out(rows: Subjects, given: HeldOut) -> Assigned:
    """New rows with their outcomes, treatments and design, coded as in the fit."""
    for name in ("propensity_score", "sample_weight", "cluster"):
        rows.check_index(getattr(given, name), name)
    index, known = pd.RangeIndex(len(rows)), given.propensity_score
    sampling = Sampling.read(given.sample_weight, given.cluster, index, ALONE)
    observed, treatment = (
        _read_observed(rows, given, sampling),
        rows.sample.treatment,
    )
    if known is not None:
        known = rows.column(known, "propensity_score") if isinstance(known, str) else known
        observed = observed._replace(known_scores=treatment.read_known_scores(known, index))
    if problem := treatment.unlikely_scores(observed):
        warn(problem, DataWarning)
    return observed


def _read_observed(rows: Subjects, given: HeldOut, sampling: Sampling) -> Assigned:
    y, treatment, sample = given.y, given.treatment, rows.sample
    rows.require_every_covariate("Judging a model on outcomes")
    rows.check_index(y, "y")
    rows.check_index(treatment, "treatment")
    kind, family = rows.sample.treatment, rows.contrast.fit.link.family
    index = pd.RangeIndex(len(rows))
    instrument = _own_column(rows, given.instrument, "instrument", kind.allows("first_stage"))
    event = _own_column(rows, given.event, "event", sample.family is not None)
    if instrument is None:
        treatment, further = split_columns(
            treatment, "treatment", kind.further_columns, index, ALONE
        )
    else:
        further = finite_numbers(instrument, "instrument", ALONE)[:, None]
    t = np.asarray(kind.encode(treatment, len(rows)), dtype=float)
    y, further_y = split_columns(
        y, "outcome", family.further_columns * (event is None), index, ALONE
    )
    values = read_outcome(y, len(rows))
    if event is not None:
        further_y = read_events(values, as_series(y, "outcome", len(rows)), event, ALONE)
    outcomes = family.read(values, further_y, sampling)
    observed = Assigned(rows.x, t, outcomes.y, None, sampling, further)
    return observed._replace(y=imputed_outcomes(sample, observed, outcomes.measured))


def _own_column(rows: Subjects, given: Any, role: str, is_needed: bool) -> pd.Series | None:
    """A column that held-out rows must have if the training rows had it, and otherwise must not."""
    named = f"{role}= (--{role})"
    if is_needed and given is None:
        raise InputError(f"The model was fitted with {named}, so the held-out rows need it too.")
    if given is not None and not is_needed:
        raise InputError(f"The model was fitted without {named}. Leave it out here too.")
    rows.check_index(given, role)
    return as_series(given, role, len(rows)) if is_needed else None


def _halves(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Two disjoint random sets of rows with weight, each with the sample's share of each arm."""
    if not (counted := sample.weights > 0).all():
        learning, judging = (np.flatnonzero(counted)[half] for half in _halves(sample.at(counted)))
        return learning, judging
    t = sample.treatment.strata(sample.t, ALONE)
    smaller_arm = int(np.bincount(t.astype(int), sample.in_fit).min())
    if smaller_arm < FEWEST_IN_ARM:
        raise InputError(
            f"The smaller arm has {smaller_arm} rows, but learning on one half and judging on the "
            f"other needs {FEWEST_IN_ARM}. Pass held-out rows as X, y and treatment."
        )
    shuffled = shuffled_rows(sample.x, t, sample.y)
    stride = -(-len(t) // (2 * MOST_ROWS)) * 2
    if sample.sampling.clusters is None:
        by_arm = shuffled[np.argsort(t[shuffled], kind="stable")]
        return by_arm[::stride], by_arm[1::stride]
    units = sample.sampling.units(shuffled)
    turns = turns_by_treatment(units, t)
    # A few large clusters are all used, and thinned instead.
    stride = min(stride, 2 * (1 + (units.max() + 1) // _MANY_CLUSTERS))
    learning, judging = (shuffled[turns[shuffled] % stride == k][:MOST_ROWS] for k in (0, 1))
    for half, arm in itertools.product((learning, judging), np.unique(t)):
        if len(np.unique(units[half][t[half] == arm])) < 2:
            raise InputError(
                "Learning on half of the clusters and judging on the others needs each arm in 2 "
                "clusters of each half. Pass held-out rows as X, y and treatment."
            )
    return learning, judging
