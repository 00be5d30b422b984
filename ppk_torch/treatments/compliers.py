"""Doubly robust readings of the effect among compliers, the rows that an instrument moves.

An average is the instrument's effect on the outcome over its effect on the treatment.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ppk_torch.treatments.influence import CrossFitted, Equation, check_clip

# Single rows' readings divide by no compliance below this share of the usual one.
_LEAST_COMPLIANCE = 0.5


@dataclass(frozen=True, kw_only=True)
class ComplierRows(CrossFitted):
    """The instrument is turned so that it raises the treatment. ``side`` is its own, unturned."""

    own_outcome: np.ndarray
    treatment_left: np.ndarray  # t − E[t | x]
    instrument_left: np.ndarray  # z − E[z | x]
    compliance: np.ndarray
    variance: float  # of the instrument, given x
    span: float | None  # the step from side 0 to side 1, if the instrument is yes or no
    distance: float  # between the two treatments that are compared

    is_quotient = True

    @property
    def predicted(self) -> np.ndarray:
        return self.own_outcome

    def _weight(self, clip: float) -> np.ndarray:
        """(n,), which reads the slope on the instrument off a residual."""
        check_clip(clip)
        if self.span is None:
            return self.instrument_left / self.variance
        chance = self.propensity.clip(clip, 1 - clip)
        return (self.side - chance) / (chance * (1 - chance) * self.span)

    def uptake(self, clip: float) -> np.ndarray:
        """(n,), each row's doubly robust reading of its compliance."""
        if self.span is None:
            return self._weight(clip) * self.treatment_left
        unexplained = self.treatment_left - self.compliance * self.instrument_left
        return self.compliance + self._weight(clip) * unexplained

    def leverage(self) -> np.ndarray:
        """(n,), the multiple of its compliance that each row's `uptake` reads.

        A numeric instrument's reading grows with its square, whose mean may differ by group.
        """
        if self.span is None:
            return np.square(self.instrument_left) / self.variance
        return np.ones(len(self.y))

    def within(
        self, codes: np.ndarray, n_groups: int, weights: np.ndarray, target: str, clip: float
    ) -> Self:
        """Also with each group's own level of the instrument and of the treatment."""
        level = self._mean_residuals(codes, n_groups, weights * self.has_outcome)
        mean = partial(self.sampling.shards.own_group_mean, codes, weights=weights, size=n_groups)
        return replace(
            self,
            own_outcome=self.own_outcome + level,
            propensity=self.propensity + mean(self.side - self.propensity),
            instrument_left=self.instrument_left - mean(self.instrument_left),
            treatment_left=self.treatment_left - mean(self.treatment_left),
        )

    def centred_treatment(self) -> np.ndarray:
        """The push. A yes/no instrument is centred on its held-out chance."""
        left = self.instrument_left
        if self.span is not None:
            left = (self.side - self.propensity) * self.span
        return self.compliance * left / self.distance

    def equation(self, target: str, clip: float) -> Equation:
        uptake = self.uptake(clip)
        signal = uptake * self.effect + self.distance * self._weight(clip) * self.residual
        clipped = (self.span is not None) & (np.abs(self.propensity - 0.5) > 0.5 - clip)
        return Equation(signal, uptake, clipped, uptake * self.control_outcome)

    def signal(self, clip: float) -> np.ndarray:
        """Each row is read as a complier of its kind, so their mean is not the average."""
        squares = np.square(self.compliance)
        floor = _LEAST_COMPLIANCE**2 * self.mean(squares) + 1e-300
        gain = self.distance * self._weight(clip) * self.compliance / np.maximum(squares, floor)
        return self.effect + gain * self.residual
