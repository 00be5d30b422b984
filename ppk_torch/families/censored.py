"""A time until an event, which may be cut short. The outcome is the time lived up to a horizon.

The model is fitted to the doubly robust transform of that time, whose mean is the same with loss as
without. So every average, check and rule allows for loss that depends on the covariates.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from ppk_torch.data import wording
from ppk_torch.data.sampling import Sampling
from ppk_torch.data.vectors import refuse_gaps, subject
from ppk_torch.errors import InputError
from ppk_torch.families.imputation import Followed, Imputation
from ppk_torch.families.nonnegative import Nonnegative
from ppk_torch.families.protocol import LARGEST_ETA, Outcomes
from ppk_torch.runtime.shards import Shards

# Unasked, the horizon is a time that this share of each arm is still followed at.
_STILL_FOLLOWED = 0.1
_FEWEST_EVENTS = 5
# The unit of the log odds in which priors are stated is at most that of a yes/no outcome.
_WIDEST = 2.0


@dataclass(frozen=True)
class Censored(Nonnegative):
    """η is the log odds of the share of the ``horizon`` that is lived.

    So a short life is multiplied by an effect, as is a short loss of life.
    """

    horizon: float

    name, further_columns, least = "censored", ("event",), 0.0
    description = (
        "The outcome is modelled as a time that may be cut short, {reason}. An effect is a change "
        "in the mean time until the event, up to the horizon."
    )
    assumption = (
        "Rows that were cut short must have had the same prospects as others with their covariates "
        "and treatment. The data cannot show that either."
    )

    @classmethod
    def learn(
        cls, time: np.ndarray, event: np.ndarray, strata: np.ndarray, horizon: Any, shards: Shards
    ) -> Self:
        """With the ``horizon``, or else a round time to which all the ``strata`` are followed."""
        if horizon is None:
            numbers = range(int(shards.ends(strata)[1]) + 1)
            level = 1 - _STILL_FOLLOWED
            reach = min(shards.quantile(time[strata == j], level, "lower") for j in numbers)
            reach = reach or shards.ends(time)[1] or 1.0
            step = 10.0 ** (math.floor(math.log10(reach)) - 1)
            horizon = float(f"{math.floor(reach / step + 1e-9) * step:.2g}")
        is_number = isinstance(horizon, Real) and not isinstance(horizon, bool)
        if not (is_number and 0 < horizon < math.inf):
            raise InputError(f"horizon is {horizon!r}. Use a time above 0, in the outcome's units.")
        if (n_events := shards.sum((event & (time < horizon)).sum())) < _FEWEST_EVENTS:
            raise InputError(
                f"Before the horizon of {horizon:g} there are {wording.count(n_events, 'event')}, "
                f"and a fit needs {_FEWEST_EVENTS}. Choose a later horizon, and check that event "
                "is 1 where the event happened and 0 where the time was cut short."
            )
        return cls(float(horizon))

    @property
    def effect_range(self) -> tuple[float, float]:  # type: ignore[override]
        return -self.horizon, self.horizon

    @property
    def time_limit(self) -> float:
        return self.horizon

    def read(self, first: np.ndarray, further: np.ndarray | None, sampling: Sampling) -> Outcomes:
        assert further is not None
        return Outcomes(np.minimum(first, self.horizon), measured=np.column_stack([first, further]))

    def imputation(self, rows: Followed, sampling: Sampling) -> Imputation:
        return Imputation.fit(rows, self.horizon, sampling)

    def outcome_name(self, column: str) -> str:
        return f"{column} (capped at {self.horizon:,.10g})"

    def standardise(self, y: np.ndarray, shards: Shards) -> tuple[float, float]:
        share = float(np.clip(shards.mean(y) / self.horizon, 1e-6, 1 - 1e-6))
        spread = float(shards.std(y)) / self.horizon / (share * (1 - share))
        return math.log(share / (1 - share)), min(spread, _WIDEST)

    def mean(self, eta: Tensor, centre: float) -> Tensor:
        return self.horizon * eta.clamp(-LARGEST_ETA, LARGEST_ETA).sigmoid()

    def slope(self, mean: Tensor) -> Tensor:
        return mean * (1 - mean / self.horizon)

    def bend(self, mean: Tensor) -> Tensor:
        return 1 - 2 * mean / self.horizon

    def variance_function(
        self, squares: Tensor, counts: Tensor, mean: Tensor, central: float, shards: Shards
    ) -> tuple[float, float]:
        return super().variance_function(squares, counts, self.slope(mean), central, shards)


def check_times(time: np.ndarray, event: np.ndarray, times: pd.Series, events: pd.Series) -> None:
    """Refuse what is not a time and a yes or no. ``times`` and ``events`` are the columns."""
    if (negative := time < 0).any():
        raise InputError(
            f"{subject(times.name, 'outcome')} is a time, but is negative in "
            f"{wording.rows(times.index, negative)}. Count each time from the start of treatment."
        )
    refuse_gaps(events, np.isnan(event) & ~np.isnan(time), "event")
    if len(others := np.setdiff1d(event[~np.isnan(event)], (0, 1))):
        raise InputError(
            f"{subject(events.name, 'event')} has values other than 0 and 1, such as "
            f"{wording.listing(others[:3])}. It must be 1 where the event happened, and 0 where "
            "the time was cut short. Competing events are not supported: count them all as the "
            "event, or as cut short if they say nothing about it."
        )
