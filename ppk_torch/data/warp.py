"""A monotone squeeze of long-tailed covariates, so that a few far rows do not set every scale."""

from dataclasses import dataclass

import numpy as np

_SKEWNESS, _KURTOSIS = 1.0, 8.0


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
            squares = np.square(x[:, j])
            if abs(np.mean(squares * x[:, j])) > _SKEWNESS or np.mean(squares**2) > _KURTOSIS:
                centre = np.median(x[:, j])
                distances = np.abs(x[:, j] - centre)
                columns.append(j)
                centres.append(centre)
                widths.append(1.5 * np.median(distances[distances > 0]))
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
