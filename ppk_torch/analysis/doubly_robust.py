"""Doubly robust (AIPW) scores: one noisy, nearly unbiased reading of the effect for each row."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ppk_torch.data import Sampling
from ppk_torch.errors import InputError
from ppk_torch.treatments.doses import DoseModel

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

CLIP = 0.01
TARGETS = ("all", "treated", "control", "overlap")


def check_target(target: str, dose: bool = False) -> None:
    if not isinstance(target, str) or target not in TARGETS:
        raise InputError(
            f"target is {target!r}, but it must be 'all', 'treated', 'control' or 'overlap'."
        )
    if dose and target != "all":
        raise InputError(
            f"target is {target!r}, which cannot be combined with a dose: no rows are the treated "
            "or the controls. Use target='all', and choose rows with by= or weights=."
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
    """Observed rows, each (n,), beside predictions that did not use the row's own outcome.

    Among several arms, ``t`` is −1 in those that are not compared, ``either`` is the chance of the
    two that are, and ``propensity`` is the chance of the treated one given that.
    """

    y: np.ndarray
    t: np.ndarray
    propensity: np.ndarray
    control_outcome: np.ndarray
    effect: np.ndarray
    sampling: Sampling = field(default_factory=Sampling)
    either: np.ndarray | float = 1.0

    @staticmethod
    def leave_one_out(state: "FittedState") -> "Evidence":
        sample = state.sample
        evidence = Evidence(
            sample.y, state.side, state.propensities, *state.leave_one_out, sample.sampling
        )
        if not sample.n_arms:
            return DoseEvidence.of(
                evidence, state, sample.x, sample.t, *state.held_out_outcomes(sample.t)
            )
        return replace(evidence, either=state.chances(sample.x, state.scores)[1])

    def take(self, rows: np.ndarray) -> "Evidence":
        arrays: dict[str, Any] = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, sampling=self.sampling.take(rows), **arrays)

    @property
    def weights(self) -> np.ndarray:
        return self.sampling.row_weights(len(self.y))

    def mean(self, values: np.ndarray) -> float:
        """Over the population that the rows stand for."""
        return self.sampling.shards.mean(self.weights * values)

    @property
    def residual(self) -> np.ndarray:
        return (self.y - self.control_outcome - self.t * self.effect) * (self.t >= 0)

    @property
    def centred_treatment(self) -> np.ndarray:
        return (self.t - self.propensity) * (self.t >= 0)

    @property
    def centred_outcome(self) -> np.ndarray:
        """y − E[y | x], which is centred_treatment × effect plus noise."""
        return self.residual + self.centred_treatment * self.effect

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
        e, t, compared = np.clip(self.propensity, floor, ceiling), self.t.clip(0), self.t >= 0
        clipped = e != self.propensity
        if target == "overlap":
            membership, multiplier = compared * (t - e) ** 2, t - e
        elif target == "all":
            membership = np.ones_like(t)
            multiplier = _inverse_weights(t, e, target) / np.maximum(self.either, clip)
            clipped |= self.either < clip
        else:
            membership, multiplier = (
                1.0 * (self.t == (target == "treated")),
                _inverse_weights(t, e, target),
            )
        correction = multiplier * self.residual
        control = membership * self.control_outcome - (1 - t) * correction
        return Scores(membership * self.effect + correction, membership, clipped, control)


@dataclass(frozen=True, kw_only=True)
class DoseEvidence(Evidence):
    """With W a row's centred shapes and C their covariance, a change d in the shapes is read off
    the residuals with the weights dᵀC⁻¹W. Those take the place of inverse propensities.
    """

    own_outcome: np.ndarray
    effect_weight: np.ndarray
    control_weight: np.ndarray

    @classmethod
    def of(
        cls,
        given: Evidence,
        state: "FittedState",
        x: np.ndarray,
        doses: np.ndarray,
        own: np.ndarray,
    ) -> "DoseEvidence":
        model = state.input_map.treatments
        assert isinstance(model, DoseModel)
        usual, (before, after) = model.mean_basis(state.index(x)), model.basis(np.array(state.ends))
        shapes = model.basis(doses) - usual
        shards = given.sampling.shards
        spread = shards.sum(shapes.T @ (shapes * given.weights[:, None])) / shards.count(x)
        pulls = shapes @ np.linalg.inv(
            spread + 1e-6 * np.eye(len(spread))
        )  # mixtures make C singular
        return cls(
            **vars(given),
            own_outcome=own,
            effect_weight=pulls @ (after - before),
            control_weight=1 + np.einsum("ij,ij->i", pulls, before - usual),
        )

    @property
    def residual(self) -> np.ndarray:
        return self.y - self.own_outcome

    @property
    def centred_treatment(self) -> np.ndarray:
        return self.effect_weight / self.mean(self.effect_weight**2)

    def scores(self, target: str = "all", clip: float = CLIP) -> Scores:
        check_target(target, dose=True)
        signal = self.effect + self.effect_weight * self.residual
        control = self.control_outcome + self.control_weight * self.residual
        return Scores(signal, np.ones_like(signal), np.zeros(len(signal), dtype=bool), control)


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
