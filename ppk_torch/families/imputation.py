"""What rows would have shown had none been lost: the doubly robust transform of censored times.

A row's value starts at its expectation. Each interval in which it is at risk adds the news of that
interval, over the chance of having been followed so far (Rubin and van der Laan, 2007). The mean is
right if the hazards of the event are, or those of being lost. Without loss it is the value itself.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ppk_torch.data.ordering import spread
from ppk_torch.data.sampling import Sampling
from ppk_torch.families.hazards import Hazards, Intervals
from ppk_torch.runtime.pieces import by_pieces

_MOST_ROWS = 30_000
# No row stands for more than this many that were lost.
_MOST_WEIGHT = 20.0


class Followed(NamedTuple):
    """Rows with their covariates, treatment (n, J), time, and whether an event ended it."""

    x: np.ndarray
    had: np.ndarray
    time: np.ndarray
    event: np.ndarray


@dataclass(frozen=True)
class Imputation:
    """The two regressions, which take a treatment less its ``centre`` and over its ``scale``."""

    intervals: Intervals
    events: Hazards
    losses: Hazards
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def fit(cls, rows: Followed, horizon: float, sampling: Sampling) -> Self:
        """On a subsample, which every process gets."""
        picked = spread(rows.x, _MOST_ROWS, rows.time, rows.event, shards=sampling.shards)
        x, had, time, event = map(picked, rows)
        sampled = sampling.gathered(picked)
        intervals = Intervals.of(time, event, horizon)
        centre, scale = had.mean(0), 2 * had.std(0).clip(1e-300)
        follow_up, had = intervals.follow_up(time, event), (had - centre) / scale
        risks = follow_up.events(), follow_up.losses()
        events, losses = (Hazards.fit(x, had, risk, sampled) for risk in risks)
        return cls(intervals, events, losses, centre, scale)

    def scaled(self, had: np.ndarray) -> np.ndarray:
        return (had - self.centre) / self.scale

    def curves(self, *rows: np.ndarray) -> np.ndarray:
        """(n, K), whether each of the `Followed` rows outlived each edge."""
        return self._transform(Followed(*rows))[0]

    def lifetimes(self, rows: Followed) -> np.ndarray:
        """(n,), each row's time, or the horizon if that is less."""

        def of(*part: np.ndarray) -> np.ndarray:
            own = Followed(*part)
            curves, seen = self._transform(own)
            within = seen.sum(1) * own.time - seen @ self.intervals.mean
            return self.intervals.lifetimes(curves) + within

        return by_pieces(of, *rows)

    def _transform(self, rows: Followed) -> tuple[np.ndarray, np.ndarray]:
        """The curves, and in the interval of each row's event the number that it stands for."""
        at_risk, ended = self.intervals.follow_up(rows.time, rows.event).events()
        had = self.scaled(rows.had)
        hazard, staying = self.events(rows.x, had), 1 - self.losses(rows.x, had)
        weight = at_risk / np.maximum(staying.cumprod(1) / staying, 1 / _MOST_WEIGHT)
        news = weight * (ended - hazard)
        curves, alive = np.empty_like(news), np.ones(len(news))
        for interval in range(news.shape[1]):
            alive = curves[:, interval] = alive * (1 - hazard[:, interval]) - news[:, interval]
        return curves, weight * ended
