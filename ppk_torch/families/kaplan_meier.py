"""The product-limit curve of weighted rows, without covariates."""

from typing import NamedTuple, Self

import numpy as np


class KaplanMeier(NamedTuple):
    """At each of the distinct ``times``: the weight at risk, and the share of it with an event."""

    times: np.ndarray
    at_risk: np.ndarray
    hazards: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray, event: np.ndarray, weights: np.ndarray) -> Self:
        times, place = np.unique(time, return_inverse=True)
        at_risk = np.bincount(place, weights)[::-1].cumsum()[::-1]
        return cls(times, at_risk, np.bincount(place, weights * event) / at_risk)

    @property
    def curve(self) -> np.ndarray:
        return np.cumprod(1 - self.hazards)

    def before(self, time: float) -> tuple[float, float]:
        """The chance of living to this time, and that of being followed to it if so."""
        place = int(self.times.searchsorted(time))
        alive = float(np.r_[1, self.curve][place])
        return alive, float(np.r_[self.at_risk, 0][place] / self.at_risk[0] / max(alive, 1e-300))

    def lifetime(
        self, horizon: float, time: np.ndarray, event: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The area up to the ``horizon``, and the influence on it of the curve's own rows."""
        ends = np.minimum(self.times, horizon)
        later = (self.curve * np.diff(ends, append=horizon))[::-1].cumsum()[::-1]
        pull = later / (self.at_risk * (1 - self.hazards)).clip(1e-300)
        place = self.times.searchsorted(time)
        expected = (pull * self.hazards).cumsum()[place]
        return float(ends[0] + later[0]), weights * (expected - event * pull[place])
