"""Predicted effects beside outcomes that played no part in predicting them.

Leave-one-out effects will not do here. Among similar rows they differ mainly by which outcome
was left out, so ranking by them puts the rows with the lowest outcomes first.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppk_torch.data.ordering import shuffled_rows
from ppk_torch.data.sampling import Sampling, turns_by_treatment
from ppk_torch.data.vectors import read_outcome, split_columns
from ppk_torch.errors import InputError, PPKWarning
from ppk_torch.fitted.contrast import Contrast, chances
from ppk_torch.fitted.effects import effects, weighted_effects
from ppk_torch.fitted.fit import Fit
from ppk_torch.fitted.gaps import complete_rows
from ppk_torch.fitted.held_out import cross_fitted, leave_one_out
from ppk_torch.fitted.loss import outcome_chances
from ppk_torch.fitted.outcomes import outcomes_under
from ppk_torch.fitted.subsample import regions_for_share
from ppk_torch.fitting.procedure import refit
from ppk_torch.inference.averages import group_means
from ppk_torch.inference.estimates import Estimates
from ppk_torch.inference.events import unseen_events
from ppk_torch.inference.groups import Groups
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import arms_fall_short
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.shards import ALONE
from ppk_torch.runtime.warning import silenced
from ppk_torch.study.cluster_levels import in_their_clusters
from ppk_torch.study.levels import knowing_only
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.influence import CrossFitted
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

    @property
    def is_given(self) -> bool:
        return any(argument is not None for argument in self)


@dataclass(frozen=True)
class Judged:
    """Rows ``x`` on which a contrast is judged, with what was ``observed`` there."""

    contrast: Contrast
    x: np.ndarray
    observed: CrossFitted

    def unreached(self, weights: np.ndarray) -> np.ndarray:
        """The covariance of sums of effects with ``weights`` (m, q), beyond what outcomes show.

        That is the posterior's where overlap is too poor for influence values, and otherwise 0.
        """
        if not arms_fall_short(self.contrast):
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
    rows = half_fit(contrast.fit).judging
    observed = leave_one_out(contrast).take(rows)
    return Validation(contrast, contrast.sample.x[rows], observed, *_half_effects(contrast), rows)


@remembered
def half_fit(fit: Fit) -> HalfFit:
    """Refit on a random half of the training rows."""
    learning, judging = _halves(fit.sample)
    n_regions = regions_for_share(fit, len(learning) / len(fit.sample.y))
    x = knowing_only(fit.sample, learning)
    # The full fit has already warned about these rows.
    with silenced(PPKWarning):
        half = refit(fit, replace(fit.sample, x=x).take(learning), n_regions=n_regions)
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
    rows = Subjects.read(contrast, given.X)
    for name in ("propensity_score", "sample_weight", "cluster"):
        rows.check_index(getattr(given, name), name)
    index, known = pd.RangeIndex(len(rows)), given.propensity_score
    sampling = Sampling.read(given.sample_weight, given.cluster, index, ALONE)
    observed = read_observed(rows, given.y, given.treatment, sampling)
    side = rows.sample.treatment.sides(observed.t, contrast.pair)
    if min(sizes := [np.sum(side[~np.isnan(observed.y)] == arm) for arm in (1, 0)]) < 2:
        raise InputError(
            f"The held-out rows hold {sizes[0]} treated and {sizes[1]} control rows, "
            "but a comparison needs at least 2 of each. Hold out more rows."
        )
    if known is not None:
        known = rows.column(known, "propensity_score") if isinstance(known, str) else known
        known = rows.sample.treatment.read_known_scores(known, index)
    x = in_their_clusters(rows.sample, rows.x, observed.t, sampling)
    predicted = outcomes_under(contrast, x, (*contrast.pair, observed.t)).T
    observed = observed._replace(x=x, known_scores=known)
    of_an_outcome = outcome_chances(rows.sample, observed)
    judged = cross_fitted(contrast, observed, chances(contrast, x, known), predicted, of_an_outcome)
    return Validation(contrast, rows.x, judged, *rows.effects(), np.arange(len(rows)))


def read_observed(rows: Subjects, y: Any, treatment: Any, sampling: Sampling) -> Assigned:
    """New rows with their outcomes and treatments, coded as in the fit."""
    rows.require_every_covariate("Judging a model on outcomes")
    rows.check_index(y, "y")
    rows.check_index(treatment, "treatment")
    kind, family = rows.sample.treatment, rows.contrast.fit.link.family
    index = pd.RangeIndex(len(rows))
    treatment, further = split_columns(treatment, "treatment", kind.further_columns, index, ALONE)
    t = np.asarray(kind.encode(treatment, len(rows)), dtype=float)
    y, further_y = split_columns(y, "outcome", family.further_columns, index, ALONE)
    outcomes = family.read(read_outcome(y, len(rows)), further_y, sampling)
    return Assigned(rows.x, t, outcomes.y, None, sampling, further)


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
