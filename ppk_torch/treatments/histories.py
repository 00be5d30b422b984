"""Units' outcomes over time, and what a unit's untreated past foretells of its future.

Beside its own level, which is never estimated, a unit's error is noise, a random walk and a slope
of its own. Kalman's filter turns each untreated row into news, and each treated row into its gap
from the forecast. Least squares on the news is then the efficient regression on the untreated rows,
and what it leaves of the gaps are the effects, as in Borusyak, Jaravel and Spiess (2024).
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ppk_torch.errors import InputError
from ppk_torch.treatments.influence import CrossFitted, Equation, check_clip

# Variances of a period's step of the walk, and of the slope, over that of the noise.
_WALKS, _SLOPES = (0.0, 0.1, 0.3, 1.0, 3.0, 30.0), (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
# A covariate's part in the outcome is a broken line in time, of at most so many pieces.
_PIECES = 4
_CHUNK_CELLS, _TUNING_ROWS = 2_000_000, 20_000


class Steps(NamedTuple):
    """Rows in order of unit and period, each the change since the unit's ``previous`` period."""

    unit: np.ndarray
    period: np.ndarray
    previous: np.ndarray
    treated: np.ndarray
    weights: np.ndarray

    def at(self, rows: slice) -> "Steps":
        return Steps(*(part[rows] for part in self))

    @property
    def starts(self) -> np.ndarray:
        """Each unit's first row."""
        return np.flatnonzero(np.diff(self.unit, prepend=-1))

    def chunks(self, most_rows: int) -> list[slice]:
        """Runs of whole units."""
        starts = self.starts
        firsts = starts[np.unique(starts // most_rows, return_index=True)[1]]
        return list(itertools.starmap(slice, itertools.pairwise([*firsts, len(self.unit)])))


def filtered(
    steps: Steps, changes: np.ndarray, walk: float, slope: float
) -> tuple[np.ndarray, np.ndarray]:
    """The errors (n, q) in forecasting levels with these ``changes``, and their variances (n,)."""
    rows = steps.starts
    left = np.diff(rows, append=len(changes))
    errors, variances = np.empty_like(changes), np.empty(len(changes))
    # The last level seen less its estimate, the slope's estimate, and those estimates' covariance.
    gap, drift = np.zeros((2, len(rows), changes.shape[1]))
    level, both, own = (np.full(len(rows), value) for value in (1.0, 0.0, slope))
    while len(rows):
        span, learns = (steps.period - steps.previous)[rows], ~steps.treated[rows]
        level, both = level + span * (2 * both + span * own + walk), both + span * own
        error = errors[rows] = gap + changes[rows] - span[:, None] * drift
        variances[rows] = level + 1
        trust = learns / (level + 1)
        gap, drift = error * (1 - level * trust)[:, None], drift + error * (both * trust)[:, None]
        level, both, own = (
            level - level**2 * trust,
            both - level * both * trust,
            own - both**2 * trust,
        )
        more = left > 1
        rows, left = rows[more] + 1, left[more] - 1
        gap, drift, level, both, own = (part[more] for part in (gap, drift, level, both, own))
    return errors, variances


@dataclass(frozen=True)
class Histories:
    """A regression of the untreated rows' levels on the period, and on ``features`` by period.

    A stretch of time takes only its first ``widths`` features, those that its controls can fit.
    """

    steps: Steps
    features: np.ndarray  # (n, q), the same in all of a unit's rows
    widths: np.ndarray  # (P,), by period
    walk: float = 1.0
    slope: float = 0.0

    @property
    def n_periods(self) -> int:
        return len(self.widths)

    def _changes(self, rows: slice) -> np.ndarray:
        """(m, D), of each term's level."""
        own, periods = self.steps.at(rows), np.arange(self.n_periods)
        n_pieces = min(_PIECES, self.n_periods - 1)
        ramps = (periods[:, None] * n_pieces / periods[-1] - np.arange(n_pieces)).clip(0, 1)
        spanned = (periods[1:] > own.previous[:, None]) & (periods[1:] <= own.period[:, None])
        products = self.features[rows, :, None] * (ramps[own.period] - ramps[own.previous])[:, None]
        widths = ((np.diff(ramps, axis=0) > 0) * self.widths[1:, None]).max(0)
        taken = np.arange(self.features.shape[1])[:, None] < widths
        return np.hstack([spanned, products[:, taken]])

    def _each(self, more: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """By chunk: the errors of the terms and of ``more`` columns, and the news's weights."""
        width = self.n_periods + _PIECES * self.features.shape[1] + more.shape[1]
        for rows in self.steps.chunks(max(1, _CHUNK_CELLS // width)):
            own, columns = self.steps.at(rows), np.hstack([self._changes(rows), more[rows]])
            errors, variances = filtered(own, columns, self.walk, self.slope)
            yield rows, errors, own.weights * ~own.treated / variances

    def regression(self, changes: np.ndarray) -> "Regression":
        """Of each column of the ``changes`` (n, q) on the terms."""
        gram = sum((own.T * weights) @ own for _, own, weights in self._each(changes))
        size = len(gram) - changes.shape[1]  # type: ignore[arg-type]
        inverse = np.linalg.pinv(gram[:size, :size], rcond=1e-11, hermitian=True)  # type: ignore[index]
        slopes = np.vstack([-inverse @ gram[:size, size:], np.eye(changes.shape[1])])  # type: ignore[index]
        parts = [
            (own @ slopes, weights, weights * (own[:, :size] @ inverse * own[:, :size]).sum(1))
            for _, own, weights in self._each(changes)
        ]
        return Regression(self, inverse, *map(np.concatenate, zip(*parts, strict=True)))

    def tuned(self, changes: np.ndarray) -> Self:
        """With the variances under which the untreated rows' ``changes`` (n,) are likeliest."""
        ends = self.steps.starts
        sizes = np.diff(ends, append=len(changes))
        stride = 1 + len(changes) // _TUNING_ROWS
        rows = np.flatnonzero(np.repeat(np.arange(len(ends)) % stride == 0, sizes))
        rows = rows[~self.steps.treated[rows]]
        steps = Steps(*(part[rows] for part in self.steps))
        terms = replace(self, steps=steps, features=self.features[rows])._changes(slice(None))
        left = changes[rows] - terms @ np.linalg.lstsq(terms, changes[rows])[0]

        def loss(variances: tuple[float, float]) -> float:
            errors, sizes = filtered(steps, left[:, None], *variances)
            noise = np.average(errors[:, 0] ** 2 / sizes, weights=steps.weights)
            return np.log(noise + 1e-300) + np.average(np.log(sizes), weights=steps.weights)

        if not len(rows):
            return self
        walk, slope = min(itertools.product(_WALKS, _SLOPES), key=loss)
        return replace(self, walk=walk, slope=slope)


class Regression(NamedTuple):
    """``errors`` (n, q) are residual news at untreated rows, and estimated effects at the rest."""

    histories: Histories
    inverse: np.ndarray
    errors: np.ndarray
    weights: np.ndarray  # (n,), of the news, and 0 at treated rows
    leverage: np.ndarray  # (n,), the weight of each row's news in its own fitted value

    @property
    def inflation(self) -> np.ndarray:
        """(n,), which restores to a residual the variance that fitting the row took from it."""
        return (1 - self.leverage).clip(1e-6) ** -0.5

    def borrowed(self, shares: np.ndarray) -> np.ndarray:
        """(n, q), the weight of each row's news in sums of the effects with ``shares`` (n, q)."""
        none = np.empty((len(self.weights), 0))
        wanted = sum(shares[rows].T @ own for rows, own, _ in self.histories._each(none))
        solved = self.inverse @ wanted.T  # type: ignore[union-attr]
        parts = (own @ solved * weights[:, None] for _, own, weights in self.histories._each(none))
        return -np.vstack(list(parts))


class Imputed(NamedTuple):
    """The regression of what the outcome's model leaves, over the rows at the places ``order``."""

    order: np.ndarray
    changes: np.ndarray
    regression: Regression
    sign: float  # −1 if the contrast is of no treatment against treatment

    def spread(self, values: np.ndarray, n_rows: int) -> np.ndarray:
        whole = np.zeros((n_rows, *values.shape[1:]))
        whole[self.order] = values
        return whole


@dataclass(frozen=True, kw_only=True)
class UnitRows(CrossFitted):
    """A treated row's ``gap`` from its forecast reads its effect. All untreated rows serve each."""

    own_outcome: np.ndarray
    effect_weight: np.ndarray  # reads the mean effect off the rows' changes
    counted: np.ndarray  # the treated rows that averages are over
    gap: np.ndarray
    imputed: Imputed

    shares_controls = True

    @property
    def predicted(self) -> np.ndarray:
        return self.own_outcome

    def centred_treatment(self) -> np.ndarray:
        return self.effect_weight

    def centred_outcome(self) -> np.ndarray:
        return self.residual

    def equation(self, target: str, clip: float) -> Equation:
        check_clip(clip)
        none = np.zeros(len(self.gap))
        return Equation(self.counted * self.gap, 1.0 * self.counted, none > 0, none)

    def signal(self, clip: float) -> np.ndarray:
        raise InputError(
            "In a panel, no row has a doubly robust score of its own, as each is set against all "
            "the untreated rows. Use average_effect(by=) or event_study."
        )

    def within(
        self, codes: np.ndarray, n_groups: int, weights: np.ndarray, target: str, clip: float
    ) -> Self:
        return self

    def with_borrowed(self, influence: Any, shares: Any) -> Any:
        order, _, regression, sign = self.imputed
        residuals = sign * regression.inflation[:, None] * regression.errors
        news = regression.borrowed(shares[order]) * residuals
        return influence + self.imputed.spread(news, len(self.y))

    def placebos(self, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slopes of the untreated rows on further terms, whose ``changes`` are (n, q).

        Returns the terms that those before them do not determine, their slopes, and the influence.
        """
        order, own, regression, _ = self.imputed
        found = regression.histories.regression(np.column_stack([own, changes[order]]))
        left, terms = found.errors[:, 0], found.errors[:, 1:]
        gram, kept = (terms.T * found.weights) @ terms, []
        for j, size in enumerate(found.weights @ np.square(changes[order])):
            if gram[j, j] > 1e-6 * size > 0:
                kept.append(j)
                gram = gram - np.outer(gram[j], gram[j]) / gram[j, j]
        weighted = terms[:, kept] * found.weights[:, None]
        solved = weighted @ np.linalg.inv(weighted.T @ terms[:, kept])
        residual = found.inflation * (left - terms[:, kept] @ (left @ solved))
        influence = self.imputed.spread(solved * residual[:, None], len(self.y))
        return np.array(kept, dtype=int), left @ solved, influence
