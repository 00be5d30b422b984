"""A monotone squeeze of covariates whose deviation is set by a few wild values.

Standardising such a column crushes all its other rows together, and the model goes blind to it.
An ordinary long tail is left alone: squeezing it costs more on straight effects than it gains.
"""

from dataclasses import dataclass

import numpy as np

# The typical row's distance from the median, in standard deviations, below which to squeeze.
_CRUSHED = 1e-3


@dataclass(frozen=True)
class Warp:
    """(asinh((x − centre) / width) − mean) / spread on ``columns``. Other columns pass through."""

    columns: np.ndarray
    centre: np.ndarray
    width: np.ndarray
    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def identity(cls) -> "Warp":
        return cls(np.empty(0, dtype=np.int64), *(np.empty(0) for _ in range(4)))

    @classmethod
    def fit(cls, x: np.ndarray, continuous: np.ndarray) -> "Warp":
        """``x`` is standardised. The squeeze starts about one typical deviation from the median."""
        columns, centres, widths = [], [], []
        for j in np.flatnonzero(continuous):
            centre = np.median(x[:, j])
            distances = np.abs(x[:, j] - centre)
            if distances.any() and (typical := np.median(distances[distances > 0])) < _CRUSHED:
                columns.append(j)
                centres.append(centre)
                widths.append(1.5 * typical)
        squeezed = np.arcsinh((x[:, columns] - centres) / widths)
        return cls(
            np.array(columns, dtype=np.int64),
            np.array(centres),
            np.array(widths),
            squeezed.mean(0),
            squeezed.std(0),
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not len(self.columns):
            return x
        out = x.copy()
        squeezed = np.arcsinh((x[..., self.columns] - self.centre) / self.width)
        out[..., self.columns] = (squeezed - self.mean) / self.spread
        return out

    def invert(self, warped: np.ndarray) -> np.ndarray:
        out = warped.copy()
        squeezed = warped[..., self.columns] * self.spread + self.mean
        out[..., self.columns] = np.sinh(squeezed.clip(-300, 300)) * self.width + self.centre
        return out
