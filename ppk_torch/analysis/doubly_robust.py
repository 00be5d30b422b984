"""Doubly robust (AIPW) scores: one noisy, nearly unbiased reading of the effect for each row."""

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from ppk_torch.errors import InputError

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

CLIP = 0.01
TARGETS = ("all", "treated", "control", "overlap")


def check_target(target: str) -> None:
    if not isinstance(target, str) or target not in TARGETS:
        raise InputError(
            f"target is {target!r}, but it must be 'all', 'treated', 'control' or 'overlap'."
        )


@dataclass(frozen=True)
class Scores:
    """The terms of one population's estimating equation, Σ (signal − membership × effect) = 0."""

    signal: np.ndarray
    membership: np.ndarray
    clipped: np.ndarray
    control: np.ndarray  # the signal of the mean outcome without treatment


@dataclass(frozen=True)
class Evidence:
    """Observed rows, each (n,), beside predictions that did not use the row's own outcome."""

    y: np.ndarray
    t: np.ndarray
    propensity: np.ndarray
    control_outcome: np.ndarray
    effect: np.ndarray

    @classmethod
    def leave_one_out(cls, state: "FittedState") -> "Evidence":
        control_outcome, effect = state.leave_one_out
        t = np.asarray(state.sample.t, dtype=float)
        return cls(state.sample.y, t, state.scores, control_outcome, effect)

    def take(self, rows: np.ndarray) -> "Evidence":
        return Evidence(**{name: values[rows] for name, values in vars(self).items()})

    @property
    def centred_treatment(self) -> np.ndarray:
        return self.t - self.propensity

    @property
    def centred_outcome(self) -> np.ndarray:
        """y − E[y | x], which is centred_treatment × effect plus noise."""
        return self.y - self.control_outcome - self.propensity * self.effect

    def scores(self, target: str = "all", clip: float = CLIP) -> Scores:
        """The efficient scores of the population that tilts the covariates by h(e).

        h is 1, e, 1 − e or e (1 − e). With r the residual of the row's own arm,

            membership = h(e) + h′(e) (t − e)
            signal = membership × effect + h(e) (t − e) / (e (1 − e)) × r

        A score is clipped only on the side where the target divides by it.
        """
        check_target(target)
        if not isinstance(clip, Real) or not 0 <= clip < 0.5:
            raise InputError(
                f"clip is {clip!r}, but it must be at least 0 and below 0.5. "
                "clip=0.01 keeps propensity scores between 0.01 and 0.99."
            )
        floor = clip if target in ("all", "control") else 0
        ceiling = 1 - clip if target in ("all", "treated") else 1
        e, t = np.clip(self.propensity, floor, ceiling), self.t
        if target == "overlap":
            membership, multiplier = (t - e) ** 2, t - e
        else:
            membership = {"all": np.ones_like(t), "treated": t, "control": 1 - t}[target]
            multiplier = _inverse_weights(t, e, target)
        residual = self.y - self.control_outcome - t * self.effect
        signal = membership * self.effect + multiplier * residual
        control = membership * self.control_outcome - (1 - t) * multiplier * residual
        return Scores(signal, membership, e != self.propensity, control)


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
