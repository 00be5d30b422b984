"""Units that are seen over periods, start the treatment in turn, and never stop.

A row's outcome is its change for each period since the unit was last seen, so the unit's level is
gone. The baseline is the untreated trend, in the covariates and the period. The effect after k
periods is a sum of shapes in k, and a row loads on each shape's own change. Two shapes vary with
the covariates: a flat one, and one that builds up evenly.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import expit

from ppk_torch.data.wording import count
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import Shards
from ppk_torch.treatments.arms import Arms
from ppk_torch.treatments.cohorts import UNITS_PER_FEATURE, cohort_comparison
from ppk_torch.treatments.histories import Histories, Imputed, Steps, UnitRows
from ppk_torch.treatments.influence import Chances, CrossFitted
from ppk_torch.treatments.protocol import (
    Assigned,
    Assignment,
    Classical,
    Label,
    Lazy,
    Nouns,
    Nuisance,
    Pair,
    Regressed,
    RowPair,
    Timing,
)
from ppk_torch.treatments.rollout import Places
from ppk_torch.treatments.two_arms import TwoArms

if TYPE_CHECKING:
    from torch import Tensor

# Code 1 is the treatment as the treated rows had it. This code and k more is k periods into it.
_FIRST_PERIOD = 2
_MOST_SHAPES = 5
_KNOTS = (0.25, 0.5, 0.75)
_ONE_ROW = ("doubly_robust_scores", "calibration", "calibration_curve", "score", "policy_value")
_RANKING = ("targeting_curve", "targeting_area", "policy_tree")


@dataclass(frozen=True)
class Panel(TwoArms):
    """``periods`` are the labels of the periods, in order. `Places` are the further columns."""

    unit: str
    period: str
    periods: tuple[Label, ...]
    n_elapsed: int  # how many periods the longest treated unit is followed for

    further_columns = Places._fields
    offers = ("event_study",)
    nouns: ClassVar[Nouns] = Arms.nouns._replace(
        average="the average effect on the treated",
        population="the treated",
        chance="How early units of its kind start, from 0 to 1",
        method="Each treated row is set against a forecast from its unit's own past and from the "
        "trend of like units that were still untreated.",
        order="earliness of treatment",
        introduction=", one for each {unit} and {period}; {counts.n_treated:,} were "
        "treated: “{after}” against “{before}”.",
        beyond_paper="a panel",
        assumption="These are effects on the treated. They are causal only if, without treatment, "
        "units with the same covariates would have followed parallel trends whenever they started, "
        "and none responded before its start. Trends before treatment can speak against that, but "
        "cannot prove it.",
    )
    refusals: ClassVar[Mapping[str, str]] = {
        **Arms.refusals,
        **dict.fromkeys(
            (*_ONE_ROW, *_RANKING),
            "{what} cannot be combined with a panel, where no row can be judged alone and only "
            "the treated units' effects show. Use event_study, or average_effect(by=).",
        ),
        **dict.fromkeys(
            ("overlap", "balance", "confounding_bounds", "propensity", "propensity_score"),
            "{what} cannot be combined with a panel, which compares each unit with its own past "
            "and lets the units differ. See the trends before treatment in event_study().",
        ),
        "target": "target is {target!r}, but a panel shows the effect on the treated alone. Leave "
        "target out, and choose rows with by= or weights=.",
        "outcomes": "{what} cannot be combined with a panel, where each unit's level is "
        "differenced out. Use effect, average_effect or event_study.",
        "family": "family is {family!r}, but a panel is modelled by its changes, which may be any "
        "number. Leave family out, or pass the outcome's log for trends that are parallel in that.",
        "arm_means": "arm_means cannot be combined with a panel, where each unit's level is "
        "differenced out. Use average_effect or event_study.",
        "cluster_levels": "Differences remove whatever a cluster adds.",
        "partial_fit": "partial_fit cannot be combined with a panel, as a new period's rows need "
        "their units' earlier ones. Fit on all the rows.",
    }

    @property
    def roles(self) -> dict[str, str]:
        return {"unit": self.unit, "period": self.period}

    def check_target(self, target: str) -> None:
        super().check_target("all" if isinstance(target, str) and target == "treated" else target)

    def decode(self, t: float) -> Label:
        return self.labels[min(int(t), 1)]

    def label(self, t: float) -> Label:
        if t < _FIRST_PERIOD:
            return self.decode(t)
        return f"{self.decode(t)}, {count(int(t) - _FIRST_PERIOD, 'period')} in"

    def levels(self, t: np.ndarray) -> np.ndarray:
        return np.arange(float(_FIRST_PERIOD + self.n_elapsed))

    def after(self, elapsed: Any) -> float:
        is_whole = isinstance(elapsed, Integral) and not isinstance(elapsed, bool)
        if not (is_whole and 0 <= elapsed < self.n_elapsed):
            raise InputError(
                f"elapsed is {elapsed!r}, but it must be a whole number from 0, the first treated "
                f"period, to {self.n_elapsed - 1}, the longest that any unit was followed."
            )
        return float(_FIRST_PERIOD + elapsed)

    def own_pair(self, pair: Pair, further: np.ndarray | None) -> RowPair:
        elapsed = self.timing(further).elapsed
        is_own = (pair == (0, 1)) & (elapsed >= 0) & (elapsed < self.n_elapsed)
        return pair[0], np.where(is_own, _FIRST_PERIOD + elapsed, pair[1])

    def timing(self, further: np.ndarray | None) -> Timing:
        places = Places.of(further)
        elapsed = _known_elapsed(places)
        return Timing(
            places.period - elapsed, elapsed, places.period - places.previous, self.periods
        )

    def sides(self, t: np.ndarray, pair: Pair, further: np.ndarray | None) -> np.ndarray:
        return t

    def poor_overlap(self, chance: np.ndarray, pair: Pair, shards: Shards) -> str | None:
        return None

    def baseline_column(self, further: np.ndarray | None) -> np.ndarray | None:
        return Places.of(further).period

    def regressions(self, rows: Assigned) -> list[Nuisance]:
        """How early the unit starts, from 0 for never to 1."""
        left = (len(self.periods) - Places.of(rows.further).start).clip(0)
        target = left / left.max()
        if not np.ptp(target):
            return [Nuisance(slice(None), target / 2, smooth=True)]
        dispersion = target.var() / (target.mean() * (1 - target.mean()))
        return [Nuisance(slice(None), target, float(dispersion), smooth=True)]

    def assignment(
        self, rows: Assigned, regressed: Sequence[Regressed]
    ) -> tuple[Assignment, np.ndarray]:
        [(score, logits)] = regressed
        places, weights = Places.of(rows.further), rows.sampling.row_weights(len(rows.t))
        treated = rows.t == 1
        shapes = _shapes(places.elapsed(places.period)[treated], weights[treated], self.n_elapsed)
        loads, index = _changes(shapes, places), score(rows.x)
        terms = np.column_stack([np.ones(len(index)), expit(index)])
        seen, first, period = np.unique(places.period, return_index=True, return_inverse=True)
        root = np.sqrt(weights)[:, None]
        means = [
            np.linalg.lstsq((root * terms)[own], (root * loads)[own], rcond=1e-3)[0]
            for own in (period == j for j in range(len(seen)))
        ]
        model = PanelAssignment(score, shapes, rows.x[first, -1], np.array(means))
        return model, expit(logits).clip(1e-12, 1 - 1e-12)

    def classical(self, rows: Assigned, pair: Pair) -> Classical | None:
        places = Places.of(rows.further)
        x = rows.x[:, :-1] if np.ptp(places.period) else rows.x
        found = cohort_comparison(rows._replace(x=x), (rows.t == 1) & _counted(pair, places))
        if found is None:
            return None
        sign = np.sign(pair[1] - pair[0])
        return Classical("Callaway and Sant'Anna's method", sign * found[0], sign * found[1])


@dataclass(frozen=True)
class PanelAssignment(Assignment):
    """``score`` is the logit of how early a unit starts. The covariates end with the period."""

    shapes: np.ndarray  # (1 + E, L), the loads of each code from 1
    places: np.ndarray  # (P,), the periods as that last covariate has them
    means: np.ndarray  # (P, 2, L), in each period the expected loads as a line in the earliness

    has_arms = False

    @property
    def n_constant_loads(self) -> int:
        """The shapes in time. Only the flat one and the one that builds up vary by row."""
        return max(0, self.shapes.shape[1] - 2)

    def chances(self, pair: Pair, x: Lazy, given: np.ndarray | None) -> Chances:
        return Chances(self.propensities(x()) if given is None else given)

    def loads(self, t: np.ndarray) -> np.ndarray:
        return np.pad(self.shapes, [(1, 0), (0, 0)])[t.astype(int)]

    def observed_loads(self, x: Lazy, t: np.ndarray, further: np.ndarray | None) -> np.ndarray:
        return _changes(self.shapes, Places.of(further))

    def mean_loads(self, x: np.ndarray, index: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        own = self.means[((self.places[1:] + self.places[:-1]) / 2).searchsorted(x[:, -1])]
        return own[:, 0] + expit(index)[:, None] * own[:, 1]

    def tracked_mean_loads(self, logits: "Tensor", index: "Tensor") -> list["Tensor"]:
        return [0 * index] * self.shapes.shape[1]  # they cancel in an effect

    def membership(self, x: Lazy, t: np.ndarray | None) -> np.ndarray | None:
        return t

    def cross_fitted(
        self, rows: CrossFitted, pair: Pair, x: Lazy, observed: Assigned, own: np.ndarray
    ) -> CrossFitted:
        places, warped = Places.of(observed.further), x()
        used = rows.weights > 0
        untreated = rows.control_outcome + rows.effect * (pair[1] == 0)
        left = rows.y - untreated
        imputed = self._imputed(left, warped, observed, np.sign(pair[1] - pair[0]))
        loads = _changes(self.shapes, places)
        centred = (loads - self.mean_loads(warped, self.score(warped), None)) * used[:, None]
        solved = centred @ np.linalg.pinv((centred.T * rows.weights) @ centred, rcond=1e-9)
        common = (left * rows.weights) @ solved
        return UnitRows(
            **vars(rows),
            own_outcome=untreated + loads @ common,
            effect_weight=solved @ self.loads(np.ones(1))[0],
            counted=used & (observed.t == 1) & _counted(pair, places),
            gap=imputed.spread(imputed.regression.errors[:, 0], len(used)) * imputed.sign,
            imputed=imputed,
        )

    def _imputed(self, left: np.ndarray, x: np.ndarray, rows: Assigned, sign: float) -> Imputed:
        """The untreated rows' regression of what the baseline has ``left`` of the outcomes."""
        places, weights = Places.of(rows.further), rows.sampling.row_weights(len(left))
        used = weights > 0
        order = np.flatnonzero(used)[np.lexsort((places.period[used], places.unit[used]))]
        unit, period, previous = (part[order].astype(int) for part in places[:3])
        steps = Steps(unit, period, previous, rows.t[order] == 1, weights[order])
        of_units = x[order[steps.starts]]
        width = x.shape[1] - (len(self.places) > 1)
        of_units[:, width:] = 0  # the period
        room = np.bincount(period, ~steps.treated) // UNITS_PER_FEATURE
        features, ends = _features(self.score(of_units), of_units[:, :width], room.max())
        widths = ends[ends.searchsorted(room, "right") - 1]
        sizes = np.diff(steps.starts, append=len(order))
        histories = Histories(steps, features.repeat(sizes, 0), widths)
        changes = left[order] * (period - previous)
        return Imputed(order, changes, histories.tuned(changes).regression(changes[:, None]), sign)


def _known_elapsed(places: Places) -> np.ndarray:
    is_known = np.isfinite(places.start) & (places.slack == 0)
    return np.where(is_known, places.period - places.start, np.nan)


def _counted(pair: Pair, places: Places) -> np.ndarray:
    """(n,), true at the rows that are as long into the treatment as the ``pair`` asks."""
    code = max(pair)
    return (code < _FIRST_PERIOD) | (_known_elapsed(places) == code - _FIRST_PERIOD)


def _shapes(elapsed: np.ndarray, weights: np.ndarray, n_elapsed: int) -> np.ndarray:
    """(1 + E, L): their mean over the treated rows, and then their values after each period.

    They are 1, the periods had so far, and polynomials that start from 0. The priors are for one
    period's change, so all but the first grow with the periods as a random walk would.
    """
    counts = np.bincount(elapsed.astype(int), weights, n_elapsed)
    degree = min(_MOST_SHAPES, int(np.count_nonzero(counts)) - 1)
    terms, had = legvander(np.linspace(-1, 1, n_elapsed), degree), 1 + np.arange(n_elapsed)
    growth = [had / np.sqrt(np.average(had, weights=counts))] * (degree > 0)
    shapes = np.column_stack([terms[:, 0], *growth, (terms - terms[0])[:, 1:] * np.sqrt(n_elapsed)])
    return np.vstack([counts @ shapes / counts.sum(), shapes])


def _changes(shapes: np.ndarray, places: Places) -> np.ndarray:
    """(n, L), each shape's change for each period since the row before."""

    def level(period: np.ndarray) -> np.ndarray:
        elapsed, steps = places.elapsed(period), np.arange(len(shapes) - 1)
        values = np.column_stack([np.interp(elapsed, steps, shape) for shape in shapes[1:].T])
        return values * (period >= places.start)[:, None]

    span = (places.period - places.previous).clip(1)
    return (level(places.period) - level(places.previous)) / span[:, None]


def _features(index: np.ndarray, x: np.ndarray, room: float) -> tuple[np.ndarray, np.ndarray]:
    """What units are balanced on, and the columns at which its blocks end, from 0.

    The blocks are the earliness, x, and bends in the earliness, as far as they have ``room``.
    """
    bends = (index[:, None] - np.quantile(index, _KNOTS)).clip(0)
    features, ends = np.empty((len(x), 0)), [0]
    for block in (index[:, None], x, bends):
        spread = block.std(0)
        varies = spread > 1e-9 * spread.max(initial=1)
        if ends[-1] + varies.sum() <= room:
            features = np.hstack([features, (block - block.mean(0))[:, varies] / spread[varies]])
            ends.append(features.shape[1])
    return features, np.array(ends)
