"""A treatment beside an instrument z, which moves the outcome only through the treatment.

With the compliance c(x) the slope of the treatment on z, and the push c(x) (z − E[z | x]),

    y = f(x) + θ(x) push + γ (t − E[t | x] − push) + noise

So θ is learned only from what the instrument moves, and γ takes up the hidden confounding. The two
sides that are compared are those of the instrument: its lower values and its higher ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import expit

from ppk_torch.data.sampling import effective_counts
from ppk_torch.data.vectors import subject
from ppk_torch.data.wording import show
from ppk_torch.errors import InputError
from ppk_torch.runtime.pieces import by_pieces
from ppk_torch.runtime.shards import Shards
from ppk_torch.treatments.arms import Arms, poor_chances
from ppk_torch.treatments.compliers import ComplierRows
from ppk_torch.treatments.dose import Dose
from ppk_torch.treatments.influence import CLIP, Chances, CrossFitted
from ppk_torch.treatments.protocol import (
    Assigned,
    Assignment,
    Classical,
    Lazy,
    Nouns,
    Nuisance,
    Pair,
    Push,
    Regressed,
    Score,
    Treatment,
)
from ppk_torch.treatments.two_arms import TwoArms

if TYPE_CHECKING:
    from torch import Tensor

_FEWEST_ON_A_SIDE = 10
# Standard errors by which compliance must differ between rows before any of that is believed.
_CLEAR = 2.0
# Keeps an interval finite where the instrument moves nothing.
_FAINTEST = 1e-6

_WORDS = {
    "average": "the average effect among compliers",
    "population": "compliers",
    "method": "Compliers are the rows whose treatment the instrument moves. The estimate is the "
    "instrument's effect on the outcome over its effect on the treatment, each doubly robust. Its "
    "interval holds even if the instrument is weak.",
    "chance": "Chance of a higher instrument",
    "sides": ("lower instrument", "higher instrument"),
    "base_rows": "the rows with a lower instrument",
    "overlap_remedy": "Keep only the kinds of row that occur with both values of the instrument.",
    "order": "chance of a higher instrument",
    "extent": "{instrument} as the instrument",
    "beyond_paper": "an instrument",
    "assumption": "These are causal effects among compliers, the rows whose treatment the "
    "instrument moves. They hold only if the instrument is as good as random given the covariates, "
    "reaches the outcome through the treatment alone, and moves nobody the opposite way. The first "
    "stage shows only that it moves the treatment.",
}
_REFUSALS: dict[str, str] = {
    "target": "target is {target!r}, which cannot be combined with an instrument: averages are "
    "among compliers. Use target='all', and choose rows with by= or weights=.",
    "propensity": "propensity is a classifier of the treatment, and cannot be combined with an "
    "instrument. Leave it out.",
    "propensity_score": "propensity_score cannot be combined with an instrument: were the chances "
    "of treatment known, none would be needed. Leave one of the two out.",
    "confounding_bounds": "confounding_bounds cannot be combined with an instrument, which already "
    "allows for hidden confounders of {name!r}. See first_stage().",
    "score": "score cannot be combined with an instrument, as the R-loss assumes no hidden "
    "confounder. Use calibration or targeting_area.",
    "outcomes": "{what} cannot be combined with an instrument, which shows effects among compliers "
    "but not the level of their outcomes. Use effect or average_effect.",
    "arm_means": "arm_means cannot be combined with an instrument, which shows effects among "
    "compliers but not the level of their outcomes. Use average_effect.",
    "cluster_levels": "A cluster's mean treatment would carry the instrument and the confounding.",
    "family": "family is {family!r}, but with an instrument only a Gaussian model gives effects "
    "that are right. It serves yes/no outcomes and counts too, so leave family out.",
    "partial_fit": "partial_fit cannot be combined with an instrument. Fit on all the rows.",
}


class Scale(NamedTuple):
    """The values for which a logistic regression's 0 and 1 stand."""

    low: float
    high: float

    @classmethod
    def of(cls, values: np.ndarray, shards: Shards) -> Self:
        least, most = shards.ends(values)
        if shards.all((values == least) | (values == most)):
            return cls(least, most)
        low, high = (shards.quantile(values, level) for level in (0.005, 0.995))
        low, high = (low, high) if high > low else (least, most)
        return cls(low - (high - low) / 8, high + (high - low) / 8)

    def regression(self, values: np.ndarray, rows: np.ndarray | slice, shards: Shards) -> Nuisance:
        target = ((values[rows] - self.low) / (self.high - self.low)).clip(0, 1)
        if not shards.varies(target):  # as where nobody is treated without the instrument
            return Nuisance(rows, target.clip(1e-6, 1 - 1e-6), smooth=True)
        mean, is_yes_no = shards.mean(target), shards.all(np.isin(target, (0, 1)))
        dispersion = None if is_yes_no else float(shards.std(target) ** 2 / (mean * (1 - mean)))
        return Nuisance(rows, target, dispersion, smooth=True)

    def __call__(self, logits: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * expit(logits)


@dataclass(frozen=True, kw_only=True)
class Instrumented(Treatment):
    """Rows whose ``instrument`` is above the ``cut`` are on side 1."""

    instrument: str
    cut: float
    is_yes_no: bool

    further_columns = ("instrument",)
    offers = ("first_stage",)
    least_reach = Arms.least_reach

    @property
    def roles(self) -> dict[str, str]:
        return {"instrument": self.instrument}

    def sides(self, t: np.ndarray, pair: Pair, further: np.ndarray | None) -> np.ndarray:
        assert further is not None
        return 1.0 * (further[:, 0] > self.cut)

    def poor_overlap(self, chance: np.ndarray, pair: Pair, shards: Shards) -> str | None:
        # A numeric instrument also varies within each of its sides.
        event = f"a higher {self.instrument!r}"
        return poor_chances(chance, event, shards) if self.is_yes_no else None

    def regressions(self, rows: Assigned) -> list[Nuisance]:
        """Of the side, the treatment, the treatment on each side, and a numeric instrument."""
        shards, side, z = rows.sampling.shards, self._side(rows), _instrument(rows)
        scale, every = Scale.of(rows.t, shards), slice(None)
        found = [Nuisance(every, side)]
        found += [scale.regression(rows.t, own, shards) for own in (every, side == 0, side == 1)]
        if not self.is_yes_no:
            found.append(Scale.of(z, shards).regression(z, every, shards))
        return found

    def assignment(
        self, rows: Assigned, regressed: Sequence[Regressed]
    ) -> tuple[Assignment, np.ndarray]:
        shards, side, z = rows.sampling.shards, self._side(rows), _instrument(rows)
        (score, logits), (taken, taken_logits), *others = regressed
        level, level_logits = regressed[0 if self.is_yes_no else -1]
        t_scale, z_scale = Scale.of(rows.t, shards), Scale.of(z, shards)
        by_side = [by_pieces(model, rows.x) for model, _ in others[:2]]
        for value, (_, held_out) in enumerate(others[:2]):
            by_side[value][side == value] = held_out
        gap = expit(by_side[1]) - expit(by_side[0])
        z_left, t_left = z - z_scale(level_logits), rows.t - t_scale(taken_logits)
        weights = rows.sampling.row_weights(len(z))
        line = _compliance_line(gap, z_left, t_left, weights, shards)
        push = (line[0] + line[1] * gap) * z_left
        moments = shards.mean(weights[:, None] * np.c_[z_left, push, t_left - push] ** 2)
        model = InstrumentedAssignment(
            score,
            (taken, others[0][0], others[1][0], level),
            t_scale,
            z_scale,
            line,
            is_yes_no=self.is_yes_no,
            unit=2 * float(shards.std(rows.t)),
            variances=tuple(moments.tolist()),
            n_rows=float(shards.sum(effective_counts(weights, shards).sum())),
        )
        return model, expit(logits).clip(1e-12, 1 - 1e-12)

    def classical(self, rows: Assigned, pair: Pair) -> Classical:
        """Two-stage least squares, with a line in each covariate."""
        root = np.sqrt(rows.sampling.row_weights(len(rows.t)))[:, None]
        design = root * np.column_stack([np.ones(len(rows.t)), rows.x])
        given = root * np.column_stack([rows.y, rows.t, _instrument(rows)])
        y, t, z = (given - design @ np.linalg.lstsq(design, given)[0]).T
        slope, distance = z @ y / (z @ t), pair[1] - pair[0]
        influence = distance * z * (y - slope * t) / (z @ t)
        return Classical("two-stage least squares", distance * slope, influence)

    def _side(self, rows: Assigned) -> np.ndarray:
        return self.sides(rows.t, self.pairs[0], rows.further)


class InstrumentedArms(Instrumented, TwoArms):
    """A treatment that each row has or has not."""

    nouns = Arms.nouns._replace(
        **_WORDS,  # type: ignore[arg-type]
        introduction=", with {instrument} as the instrument. An effect is that of "
        "“{after}” against “{before}”.",
    )
    refusals: ClassVar[Mapping[str, str]] = {**Arms.refusals, **_REFUSALS}


@dataclass(frozen=True)
class InstrumentedDose(Instrumented, Dose):
    """An amount. One instrument shows only a slope, so each row's response is a line."""

    nouns: ClassVar[Nouns] = Dose.nouns._replace(
        **_WORDS,  # type: ignore[arg-type]
        introduction=", with {instrument} as the instrument. An effect is that of going "
        "from {before} to {after}.",
    )
    refusals: ClassVar[Mapping[str, str]] = {
        **Dose.refusals,
        **_REFUSALS,
        "dose_response": "dose_response cannot be combined with an instrument, which shows only a "
        "slope. Use average_effect(T0=, T1=).",
    }


def with_instrument(treatment: Treatment, name: str, z: np.ndarray, shards: Shards) -> Treatment:
    """The ``treatment`` beside an instrument with the values ``z``."""
    who, (least, most) = subject(name, "instrument"), shards.ends(z)
    if least == most:
        raise InputError(
            f"{who} is {show(least)} in every row, so it moves nothing. Check that it is the right "
            "column."
        )
    median = shards.quantile(z, 0.5, "lower")
    cut = median if median < most else shards.ends(z[z < most])[1]
    fewest = shards.bincount(z > cut, size=2).min()
    if fewest < _FEWEST_ON_A_SIDE:
        raise InputError(
            f"{who} has one value in all but {fewest} of the rows, and at least "
            f"{_FEWEST_ON_A_SIDE} must differ. Use more rows, or another instrument."
        )
    is_yes_no = shards.all((z == least) | (z == most))
    if isinstance(treatment, Dose):
        low, high = treatment.usual
        usual = low, min(high, low + 1)  # a slope is stated for one unit
        return InstrumentedDose(
            treatment.name, (), usual, instrument=name, cut=cut, is_yes_no=is_yes_no
        )
    if not isinstance(treatment, TwoArms):
        raise InputError(
            f"{subject(treatment.name, 'treatment')} has {len(treatment.labels)} arms, but one "
            "instrument can show only one effect. Keep two arms, or use treatment_kind='dose' if "
            "they are amounts."
        )
    return InstrumentedArms(
        treatment.name, treatment.labels, instrument=name, cut=cut, is_yes_no=is_yes_no
    )


@dataclass(frozen=True)
class InstrumentedAssignment(Assignment):
    """``score`` is the logit of side 1. Loads are in ``unit``s of the treatment."""

    means: tuple[Score, ...]  # of the treatment, of that on side 0 and on side 1, and of z
    t_scale: Scale
    z_scale: Scale
    line: tuple[float, ...]  # the compliance, in the gap between the sides' models; its usual value
    is_yes_no: bool
    unit: float
    variances: tuple[float, ...]  # given x: of z, of the push, and of the rest of the treatment
    n_rows: float

    has_arms, cuts_on_chance = False, True

    @property
    def n_constant_loads(self) -> int:
        return 1

    def compliance(self, x: np.ndarray) -> np.ndarray:
        """(n,), the slope of the treatment on the instrument."""
        if not self.line[1]:
            return np.full(len(x), self.line[0])
        lower, higher = (expit(by_pieces(model, x)) for model in self.means[1:3])
        return self.line[0] + self.line[1] * (higher - lower)

    def _expected(self, x: np.ndarray) -> np.ndarray:
        return self.t_scale(by_pieces(self.means[0], x))

    def _left(self, x: np.ndarray, further: np.ndarray | None) -> np.ndarray:
        """z − E[z | x]."""
        assert further is not None
        return further[:, 0] - self.z_scale(by_pieces(self.means[3], x))

    def chances(self, pair: Pair, x: Lazy, given: np.ndarray | None) -> Chances:
        return Chances(self.propensities(x()) if given is None else given)

    def loads(self, t: np.ndarray) -> np.ndarray:
        return np.column_stack([t, 0 * t]) / self.unit

    def observed_loads(self, x: Lazy, t: np.ndarray, further: np.ndarray | None) -> np.ndarray:
        rows = x()
        moved = self._expected(rows) + self.compliance(rows) * self._left(rows, further)
        return np.column_stack([moved, t - moved]) / self.unit

    def mean_loads(self, x: np.ndarray, index: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        return self.loads(self._expected(x))

    def tracked_mean_loads(self, logits: "Tensor", index: "Tensor") -> list["Tensor"]:
        return [0 * index, 0 * index]  # they cancel in an effect, and outcomes are refused

    def membership(self, x: Lazy, t: np.ndarray | None) -> np.ndarray:
        """Rows count by their compliance."""
        return (self.compliance(x()) * self._direction).clip(_FAINTEST * abs(self.line[2]))

    @property
    def _direction(self) -> float:
        """Whether a higher instrument raises the treatment, 1, or lowers it, −1."""
        return 1.0 if self.line[2] >= 0 else -1.0

    def push(self, x: Lazy) -> Push:
        rows, (spread, usual, rest) = x(), self.variances
        if self.is_yes_no:
            chance = self.propensities(rows)
            spread = chance * (1 - chance) * (self.z_scale.high - self.z_scale.low) ** 2
        size = self.n_rows / self.unit**2
        slip = np.sqrt(rest) / self.unit * np.array([1.0, -1.0])
        typical = usual / self.variances[0]
        squares = np.square(self.compliance(rows)).clip(_FAINTEST * typical + 1e-300)
        shortfall = typical / squares if self.line[1] else np.ones(len(rows))
        return Push(size * spread * squares, size * usual, shortfall, slip)

    def first_stage(
        self, x: Lazy, observed: Assigned, chance: np.ndarray, codes: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        side, none = 1.0 * (_instrument(observed) == self.z_scale.high), np.zeros(len(chance))
        rows = CrossFitted(observed.y, side, chance, none, none, observed.sampling)
        found = self.cross_fitted(rows, (0, 1), x, observed, none)
        if codes is not None:
            n_groups = 1 + int(observed.sampling.shards.ends(codes)[1])
            found = found.within(codes, n_groups, found.weights, "all", CLIP)
        return found.uptake(CLIP) * self._direction, found.leverage()

    def cross_fitted(
        self, rows: CrossFitted, pair: Pair, x: Lazy, observed: Assigned, own: np.ndarray
    ) -> ComplierRows:
        warped, span = x(), self.z_scale.high - self.z_scale.low
        return ComplierRows(
            **vars(rows),
            own_outcome=own,
            treatment_left=observed.t - self._expected(warped),
            instrument_left=self._direction * self._left(warped, observed.further),
            compliance=self._direction * self.compliance(warped),
            variance=self.variances[0],
            span=self._direction * span if self.is_yes_no else None,
            distance=pair[1] - pair[0],
        )


def _instrument(rows: Assigned) -> np.ndarray:
    assert rows.further is not None
    return rows.further[:, 0]


def _compliance_line(
    gap: np.ndarray, z: np.ndarray, t: np.ndarray, weights: np.ndarray, shards: Shards
) -> tuple[float, float, float]:
    """The compliance as a line in the held-out ``gap``, and its usual value. z and t are centred.

    A gap that is mostly noise would pass some of the treatment's own variation for the push.
    """

    def total(values: np.ndarray) -> float:
        return float(shards.sum(weights @ values))

    information = total(z * z)
    usual, centre = total(z * t) / information, total(z * z * gap) / information
    term = z * (gap - centre)
    gradient = term * (t - usual * z)
    clearness = max(total(gradient), 0) ** 2 / (total(weights * gradient**2) + 1e-300)
    slope = 0.0
    if clearness > _CLEAR**2:
        slope = (1 - _CLEAR**2 / clearness) * total(gradient) / total(term * term)
    return usual - slope * centre, slope, usual
