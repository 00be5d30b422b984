"""Jointly normal estimates, and the tables made from them."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import norm

from ppk_torch.errors import InputError

BAND_DRAWS = 20_000


def critical_value(alpha: float) -> float:
    """Half the width of a 1 − alpha normal interval, in standard errors."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise InputError(
            f"alpha is {alpha!r}, but it must lie between 0 and 1. Use 0.05 for a 95% interval."
        )
    return float(norm.isf(alpha / 2))


def interval_table(
    estimate: np.ndarray, std_error: np.ndarray, index: pd.Index, alpha: float
) -> pd.DataFrame:
    """The four columns that every table of estimates starts with."""
    half_width = critical_value(alpha) * std_error
    columns = {
        "estimate": estimate,
        "std_error": std_error,
        "lower": estimate - half_width,
        "upper": estimate + half_width,
    }
    return pd.DataFrame(columns, index=index)


def with_p_values(table: pd.DataFrame) -> pd.DataFrame:
    """Add the two-sided p-value of each estimate against zero."""
    return table.assign(p_value=2 * norm.sf((table["estimate"] / table["std_error"]).abs()))


def covariance_of(influence: Any) -> np.ndarray:
    """Of q estimates whose errors are the column sums of ``influence`` (n, q), maybe sparse.

    Every frequentist interval comes through here, so this is where rows are taken as independent.
    """
    covariance = influence.T @ influence
    return covariance.toarray() if sparse.issparse(covariance) else covariance


@dataclass(frozen=True)
class Estimates:
    """q labelled quantities, with `mean` (q,) and `covariance` (q, q)."""

    index: pd.Index
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def std_error(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def table(self, alpha: float) -> pd.DataFrame:
        return interval_table(self.mean, self.std_error, self.index, alpha)

    def widened(self, doubt: np.ndarray) -> "Estimates":
        """These estimates, with a further error of covariance `doubt` (q, q) where it is known."""
        return Estimates(self.index, self.mean, self.covariance + np.nan_to_num(doubt))

    def differences(self, reference: int) -> "Estimates":
        """Each other quantity minus the one at position `reference`."""
        others = np.delete(np.arange(len(self.mean)), reference)
        shared = self.covariance[others, reference]
        covariance = self.covariance[np.ix_(others, others)] - shared - shared[:, None]
        return Estimates(
            self.index[others],
            self.mean[others] - self.mean[reference],
            covariance + self.covariance[reference, reference],
        )

    def band(self, alpha: float) -> pd.DataFrame:
        """The table, with the sup-t band that holds all q quantities with probability 1 − alpha."""
        scale = np.where(self.std_error > 0, self.std_error, 1)
        values, vectors = np.linalg.eigh(self.covariance / scale / scale[:, None])
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        draws = np.random.default_rng(0).standard_normal((BAND_DRAWS, len(scale))) @ root
        # The floor keeps Monte Carlo error from making the band narrower than one interval.
        width = max(critical_value(alpha), np.quantile(np.abs(draws).max(axis=1), 1 - alpha))
        return self.table(alpha).assign(
            band_lower=self.mean - width * self.std_error,
            band_upper=self.mean + width * self.std_error,
        )
