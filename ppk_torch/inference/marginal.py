"""The mean of the effects for a unit of treatment, in the form that EconML's interpreters read."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class MarginalSummary:
    """Of some rows' marginal ``effects`` (n, J). ``average`` gives their mean's table at an α."""

    effects: np.ndarray
    average: Callable[..., pd.DataFrame]
    per_unit: np.ndarray  # (J,), by which an effect becomes a marginal one

    @property
    def mean_point(self) -> np.ndarray:
        return self.effects.mean(0)

    @property
    def std_point(self) -> np.ndarray:
        """How much the rows' effects differ."""
        return self.effects.std(0)

    @property
    def stderr_mean(self) -> np.ndarray:
        return self.average()["std_error"].to_numpy() * np.abs(self.per_unit)

    def conf_int_mean(self, *, alpha: float = 0.05) -> tuple[np.ndarray, np.ndarray]:
        ends = self.average(alpha=alpha)[["lower", "upper"]].to_numpy().T * self.per_unit
        return ends.min(0), ends.max(0)
