"""Doubly robust (AIPW) influence values: a noisy, nearly unbiased reading of each row's effect.

These are the formulas for rows on two sides of a contrast. A kind that has others overrides them.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from ppk_torch.data.sampling import Sampling
from ppk_torch.errors import InputError
from ppk_torch.treatments.additive import AdditiveFit

CLIP, EXTREME = 0.01, 0.05
TARGETS = ("all", "treated", "control", "overlap")
_CHANCE_SHORTFALL, _SHUFFLES = 0.9, 16


class Chances(NamedTuple):
    """Each row's chance of side 1 given that it is on ``either`` side, and its chance of that."""

    after: np.ndarray
    either: np.ndarray | float = 1.0


@dataclass(frozen=True)
class Equation:
    """The terms of one population's estimating equation, Σ (signal − membership × effect) = 0."""

    signal: np.ndarray
    membership: np.ndarray
    clipped: np.ndarray
    control: np.ndarray  # the signal of the mean outcome without treatment


@dataclass(frozen=True)
class CrossFitted:
    """Observed rows, each (n,), beside predictions that did not use the row's own outcome.

    Among several arms, ``side`` is −1 in those that are not compared, ``either`` is the chance of
    the two that are, and ``propensity`` is the chance of the treated one given that. Where ``y``
    is NaN, other rows' residuals stand in, each for as many rows as ``standing_for`` says.
    """

    y: np.ndarray
    side: np.ndarray
    propensity: np.ndarray
    control_outcome: np.ndarray
    effect: np.ndarray
    sampling: Sampling
    either: np.ndarray | float = 1.0
    standing_for: np.ndarray | float = 1.0

    # Whether an `Equation`'s membership is so noisy that its mean may be 0.
    is_quotient: ClassVar[bool] = False
    # Whether every group's average draws on all the controls, and not on its own alone.
    shares_controls: ClassVar[bool] = False

    def with_borrowed(self, influence: Any, shares: Any) -> Any:
        """The ``influence`` (n, q) on sums of signals with ``shares``, and any shared controls'."""
        return influence

    def take(self, rows: np.ndarray) -> Self:
        arrays: Any = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, sampling=self.sampling.take(rows), **arrays)

    @property
    def weights(self) -> np.ndarray:
        return self.sampling.row_weights(len(self.y))

    def mean(self, values: np.ndarray) -> float:
        """The mean of the values over the population that the rows stand for."""
        return self.sampling.shards.mean(self.weights * values)

    @property
    def has_outcome(self) -> np.ndarray:
        """(n,), true at the rows that are compared and whose outcome is known."""
        return (self.side >= 0) & ~np.isnan(self.y)

    @property
    def predicted(self) -> np.ndarray:
        """The outcome that is expected under each row's own treatment."""
        return self.control_outcome + self.side * self.effect

    @property
    def raw_residual(self) -> np.ndarray:
        return np.where(self.has_outcome, self.y - self.predicted, 0)

    @property
    def residual(self) -> np.ndarray:
        return self.raw_residual * self.standing_for

    def slopes(self, target: str, clip: float) -> tuple[np.ndarray, np.ndarray]:
        """The weight of each row's outcome in its `Equation`'s signal, and in its control."""
        step = self.sampling.shards.mean(np.abs(self.predicted)) or 1.0  # in the outcome's units
        low, high = (replace(self, y=self.y + y).equation(target, clip) for y in (0, step))
        return (high.signal - low.signal) / step, (high.control - low.control) / step

    def within(
        self, codes: np.ndarray, n_groups: int, weights: np.ndarray, target: str, clip: float
    ) -> Self:
        """The rows with each group's own level on each side, which the predictions did not know.

        A group's weights are normalised as Hájek's are, so that its average is the difference of
        its two weighted means.
        """

        def totals(values: np.ndarray) -> np.ndarray:
            return self.sampling.shards.bincount(codes, values, n_groups)[codes]

        size = totals(weights * self.equation(target, clip).membership)
        on_outcomes = weights * np.abs(self.slopes(target, clip)[0])
        counts = [on_outcomes * (self.side == side) for side in (0, 1)]
        before, after = (self._mean_residuals(codes, n_groups, own) for own in counts)
        reach = np.where(self.side == 1, totals(counts[1]), totals(counts[0]))
        return replace(
            self,
            control_outcome=self.control_outcome + before,
            effect=self.effect + after - before,
            standing_for=self.standing_for * size / np.where(reach > 0, reach, np.inf),
        )

    def _mean_residuals(self, codes: np.ndarray, n_groups: int, counts: np.ndarray) -> np.ndarray:
        """(n,), the mean residual in each row's group, in which rows have these ``counts``."""
        return self.sampling.shards.own_group_mean(codes, self.raw_residual, counts, n_groups)

    def centred_treatment(self) -> np.ndarray:
        return (self.side - self.propensity) * (self.side >= 0)

    def centred_outcome(self) -> np.ndarray:
        """y − E[y | x], which is centred_treatment × effect plus noise."""
        return self.residual + self.centred_treatment() * self.effect

    def equation(self, target: str, clip: float) -> Equation:
        """The efficient estimating equation of the population that tilts the covariates by h(e).

        h is 1, e, 1 − e or e (1 − e). With r the residual of the row's own arm,

            membership = h(e) + h′(e) (t − e)
            signal = membership × effect + h(e) (t − e) / (e (1 − e)) × r

        A score is clipped only on the side where the target divides by it.
        """
        check_clip(clip)
        floor = clip if target in ("all", "control") else 0
        ceiling = 1 - clip if target in ("all", "treated") else 1
        e, t, compared = np.clip(self.propensity, floor, ceiling), self.side.clip(0), self.side >= 0
        clipped = e != self.propensity
        if target == "overlap":
            membership, multiplier = compared * (t - e) ** 2, t - e
        elif target == "all":
            membership = np.ones_like(t)
            multiplier = _inverse_weights(t, e, target) / np.maximum(self.either, clip)
            clipped |= self.either < clip
        else:
            membership = 1.0 * (self.side == (target == "treated"))
            multiplier = _inverse_weights(t, e, target)
        correction = multiplier * self.residual
        control = membership * self.control_outcome - (1 - t) * correction
        return Equation(membership * self.effect + correction, membership, clipped, control)

    def signal(self, clip: float) -> np.ndarray:
        """(n,), each row's doubly robust reading of its effect. Their mean is the average."""
        return self.equation("all", clip).signal

    def squared_weights(self, target: str, clip: float) -> np.ndarray:
        """(n,) estimates of the square of the weight on a residual, the Riesz representer.

        Small errors in the propensity model cancel in their mean.
        """
        mean, membership = self.mean, self.equation(target, clip).membership
        # A row whose residual is 1, and whose predictions are 0, has its weight for a signal.
        one, t = np.ones(len(membership)), self.side
        unit = replace(self, y=one, control_outcome=0 * one, effect=0 * one, standing_for=1.0)
        control, treated = (
            replace(unit, side=arm * one).equation(target, clip).signal for arm in (0, 1)
        )
        squares = (t == 0) * control**2 + (t == 1) * treated**2
        corrected = 2 * membership * (treated - control) - squares
        # No study has lower weights than a trial. A few huge ones can take the correction lower.
        least = mean(membership) ** 2 * sum(1 / mean(t == arm) for arm in (0, 1))
        return corrected if mean(corrected) >= _CHANCE_SHORTFALL * least else squares

    def strengths(
        self, additive: AdditiveFit, target: str, clip: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each covariate, what it explains of the outcome, and adds to the squared weights."""
        weights = self.weights / len(self.y)
        chances = np.column_stack([1 - self.propensity, self.propensity])
        chances = (chances * np.reshape(self.either, (-1, 1))).clip(1e-9, 1 - 1e-9)
        outcome = additive.explained(self.control_outcome, weights * chances[:, 0])
        outcome += additive.explained(self.control_outcome + self.effect, weights * chances[:, 1])
        logits = logit(chances)
        parts = additive.own_parts(logits, weights)
        gains = [_weight_gain(logits, own, weights, target, clip) for own in parts]
        return outcome, np.array(gains)


def check_clip(clip: float) -> None:
    if not isinstance(clip, Real) or not 0 <= clip < 0.5:
        raise InputError(
            f"clip is {clip!r}, but it must be at least 0 and below 0.5. "
            "clip=0.01 keeps propensity scores between 0.01 and 0.99."
        )


def is_extreme(chance: np.ndarray, limit: float = EXTREME) -> np.ndarray:
    return (chance < limit) | (chance > 1 - limit)


def _inverse_weights(t: np.ndarray, e: np.ndarray, target: str) -> np.ndarray:
    """Signed weights that make each arm resemble the target population."""
    own = np.where(t == 1, e, 1 - e)
    tilt = {"all": np.ones_like(e), "treated": e, "control": 1 - e}[target]
    if np.any((own == 0) & (tilt > 0)):
        raise InputError(
            "Some rows had no chance of the arm that they are in, so their weights are infinite. "
            "Pass a clip above 0, or use target='overlap'."
        )
    return (2 * t - 1) * np.divide(tilt, own, out=np.ones_like(e), where=own > 0)


def _weight_gain(
    logits: np.ndarray, own: np.ndarray, weights: np.ndarray, target: str, clip: float
) -> float:
    """The relative rise in the squared weights from knowing part ``own`` of ``logits`` (n, 2).

    Without it, a row's chances are their average over the parts of other rows.
    """
    places = (np.arange(len(own)) + np.arange(_SHUFFLES)[:, None]) % len(own)
    known, counts = expit(logits - own + own[places]), weights[places]  # (shuffles, n, ...)
    counts = counts / counts.sum(0)
    unknown = (counts[..., None] * known).sum(0)

    def mean_square(chances: np.ndarray, shares: np.ndarray) -> float:
        control, treated = np.moveaxis(chances, -1, 0)
        tilt = {
            "all": np.ones_like(control),
            "treated": treated,
            "control": control,
            "overlap": treated * control / (treated + control),
        }[target]
        floor = 0 if target == "overlap" else clip
        squares = tilt**2 * (1 / np.maximum(control, floor) + 1 / np.maximum(treated, floor))
        return np.sum(shares * squares) / np.sum(shares * tilt) ** 2

    gain = mean_square(known, counts * weights) / mean_square(unknown, weights) - 1
    # An average over a few rows keeps a share of their variation.
    return gain / (1 - weights @ (counts**2).sum(0))
