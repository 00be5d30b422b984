"""Jointly normal estimates, and the tables made from them."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import norm
from scipy.stats import t as student

from ppk_torch.data.sampling import Sampling
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import Shards

BAND_DRAWS = 20_000


def critical_value(alpha: float) -> float:
    """Half the width of a 1 − alpha normal interval, in standard errors."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise InputError(
            f"alpha is {alpha!r}, but it must lie between 0 and 1. Use 0.05 for a 95% interval."
        )
    return float(norm.isf(alpha / 2))


def gram(columns: Any, shards: Shards) -> np.ndarray:
    """The products of the ``columns`` (n, q), which may be sparse, summed over all the rows."""
    product = columns.T @ columns
    return shards.sum(product.toarray() if sparse.issparse(product) else product)


def sandwich(influence: Any, sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """The covariance and the degrees of freedom of q estimates whose errors are the column sums of
    ``influence`` (n, q), which may be sparse. Every frequentist interval comes through here.

    An estimate rests on fewer clusters than there are if they weigh unequally in it. That number,
    G, is Satterthwaite's. The variance is raised by G / (G − 1), with G − 1 degrees of freedom.
    """
    shards, total = sampling.shards, sampling.shards.sum
    covariance = gram(sampling.totals(influence), shards)
    if sampling.clusters is None:
        return covariance, np.full(len(covariance), np.inf)
    sizes = sampling.totals(abs(influence))
    sizes = sizes * (1 / np.sqrt(np.diag(gram(sizes, shards))).clip(1e-150))
    squares = sizes * sizes
    with np.errstate(divide="ignore", invalid="ignore"):
        count = total(squares.sum(0)) ** 2 / total((squares * squares).sum(0))
        count = np.nan_to_num(count, nan=np.inf, posinf=np.inf)
        freedom = np.where(count > 1 + 1e-9, np.maximum(count - 1, 1), np.nan)
    factor = np.sqrt(1 + 1 / freedom)
    return covariance * factor * factor[:, None], freedom


@dataclass(frozen=True)
class Estimates:
    """q labelled quantities, with `mean` (q,) and `covariance` (q, q), and Student's intervals.

    If the errors are known as column sums of an `influence` (n, q), that ties them to others.
    Quotients whose denominators may be 0 have a `leeway` (2, q): the covariance of each one's error
    with its denominator's relative error, and the variance of that. Their intervals and tests are
    those of Anderson and Rubin (1949), which hold however weak the denominator.
    """

    index: pd.Index
    mean: np.ndarray
    covariance: np.ndarray
    freedom: np.ndarray | float = np.inf
    influence: Any = None
    leeway: np.ndarray | None = None

    @property
    def std_error(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def _quantile(self, normal: float) -> np.ndarray:
        """Student's quantile, at the level where the normal distribution's is ``normal``."""
        return np.where(np.isinf(self.freedom), normal, student.isf(norm.sf(normal), self.freedom))

    def _reach(self, quantile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the intervals go below and above the estimates."""
        if self.leeway is None:
            return (quantile * self.std_error,) * 2
        skew, doubt = quantile**2 * self.leeway
        room = np.where(doubt < 1, 1 - doubt, np.nan)
        root = np.sqrt(skew**2 + room * np.square(quantile * self.std_error))
        is_endless = (doubt >= 1) & ~np.isnan(self.mean)
        below, above = (np.where(is_endless, np.inf, (root + own) / room) for own in (skew, -skew))
        return below, above

    def table(self, alpha: float) -> pd.DataFrame:
        """The four columns that every table of estimates starts with."""
        below, above = self._reach(self._quantile(critical_value(alpha)))
        columns = {
            "estimate": self.mean,
            "std_error": self.std_error,
            "lower": self.mean - below,
            "upper": self.mean + above,
        }
        return pd.DataFrame(columns, index=self.index)

    def tested(self, alpha: float, one_sided: bool = False) -> pd.DataFrame:
        """The table, with each estimate's p-value against zero."""
        table = self.table(alpha)
        error = table["std_error"]
        if self.leeway is not None:  # the error that there would be, were the quantity 0
            error = np.sqrt(
                error**2 + self.mean * (2 * self.leeway[0] + self.mean * self.leeway[1])
            )
        ratio = table["estimate"] / error
        if one_sided:
            return table.assign(p_value=student.sf(ratio.fillna(0), self.freedom))
        return table.assign(p_value=2 * student.sf(ratio.abs(), self.freedom))

    def widened(self, covariance: np.ndarray) -> "Estimates":
        """These estimates, with a further error of this `covariance` (q, q), where it is known."""
        return replace(self, covariance=self.covariance + np.nan_to_num(covariance))

    def blanked(self, unknown: np.ndarray) -> "Estimates":
        """These estimates, with NaN for those that are `unknown` (q,)."""
        covariance = np.where(unknown | unknown[:, None], np.nan, self.covariance)
        return replace(self, mean=np.where(unknown, np.nan, self.mean), covariance=covariance)

    def where(self, own: np.ndarray, other: "Estimates") -> "Estimates":
        """These estimates where ``own`` (q,), and elsewhere the ``other``'s, as independent."""
        covariance = np.where(own, self.covariance, other.covariance)
        covariance[own != own[:, None]] = 0
        freedom = np.where(own, self.freedom, other.freedom)
        return Estimates(self.index, np.where(own, self.mean, other.mean), covariance, freedom)

    def mapped(self, matrix: np.ndarray) -> "Estimates":
        """As many linear combinations as there are quantities, each mostly of its own."""
        covariance = matrix @ self.covariance @ matrix.T
        return replace(
            self, mean=matrix @ self.mean, covariance=covariance, influence=None, leeway=None
        )

    def part(self, places: slice, index: pd.Index) -> "Estimates":
        freedom = np.broadcast_to(self.freedom, len(self.mean))[places]
        return Estimates(index, self.mean[places], self.covariance[places, places], freedom)

    def differences(self, reference: int) -> "Estimates":
        """Each other quantity minus the one at position `reference`."""
        others = np.delete(np.arange(len(self.mean)), reference)
        shared = self.covariance[others, reference]
        covariance = self.covariance[np.ix_(others, others)] - shared - shared[:, None]
        freedom = np.broadcast_to(self.freedom, len(self.mean))
        return Estimates(
            self.index[others],
            self.mean[others] - self.mean[reference],
            covariance + self.covariance[reference, reference],
            np.minimum(freedom[others], freedom[reference]),
        )

    def band(self, alpha: float) -> pd.DataFrame:
        """The table, with the sup-t band that holds all q quantities with probability 1 − alpha."""
        scale = np.where(self.std_error > 0, self.std_error, 1)
        values, vectors = np.linalg.eigh(np.nan_to_num(self.covariance) / scale / scale[:, None])
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        draws = np.random.default_rng(0).standard_normal((BAND_DRAWS, len(scale))) @ root
        # The floor keeps Monte Carlo error from making the band narrower than one interval.
        width = max(critical_value(alpha), np.quantile(np.abs(draws).max(axis=1), 1 - alpha))
        reach = self._quantile(width) * self.std_error
        return self.table(alpha).assign(band_lower=self.mean - reach, band_upper=self.mean + reach)
