"""Times that may be cut short, in intervals, and a regression of the hazard in each interval.

Interval 0 is the instant 0, and interval k runs from after edge k − 1 to edge k. A row that is lost
is taken to leave at the nearest edge, after that interval's events.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import expit, logit

from ppk_torch.data.sampling import Sampling, effective_counts

_INTERVALS = 32
# The covariates that get bends and interactions, and the degree of a treatment's own shape in time.
_MOST_CURVED, _DEGREE = 20, 4
_KNOTS, _REACH = (0.25, 0.5, 0.75), 3.0
_MOST_STEPS, _PRIOR_STEPS, _SETTLED = 25, 8, 0.02
# Prior variances of log odds: of a level, and where the search for each block's own begins.
_WIDE, _START = 25.0, 0.05


class FollowUp(NamedTuple):
    """The ``last`` interval in which each row was at risk, and whether it ``ended`` in an event."""

    last: np.ndarray
    ended: np.ndarray
    n_intervals: int

    def events(self) -> tuple[np.ndarray, np.ndarray]:
        """(n, K) each: where a row was at risk of the event, and where it had it."""
        intervals, last = np.arange(self.n_intervals), self.last[:, None]
        return intervals <= last, (intervals == last) & self.ended[:, None]

    def losses(self) -> tuple[np.ndarray, np.ndarray]:
        """(n, K) each: where a row could have been lost at the interval's end, and where it was."""
        at_risk, ended = self.events()
        could = at_risk & ~ended
        could[:, -1] = False
        return could, could & (np.arange(self.n_intervals) == self.last[:, None])


@dataclass(frozen=True)
class Intervals:
    """K intervals up to a horizon. Each has its events' ``mean`` time and their ``earliest``."""

    edges: np.ndarray
    mean: np.ndarray
    earliest: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray, event: np.ndarray, horizon: float) -> Self:
        """Few times are each an edge. Of many, the edges are even in rank and even in time."""
        before = np.sort(time[time < horizon])
        if len(edges := np.unique(before)) > _INTERVALS:
            shares = np.arange(1, 1 + _INTERVALS // 2) / (1 + _INTERVALS // 2)
            even = before.searchsorted(shares * horizon, "right") - 1
            edges = before[np.r_[(shares * len(before)).astype(int), even.clip(0)]]
        edges = np.unique(np.r_[0, edges, horizon])
        seen = time[event & (time <= horizon)]
        interval = edges.searchsorted(seen)
        counts, totals = (np.bincount(interval, own, len(edges)) for own in (None, seen))
        earliest = edges.copy()
        np.minimum.at(earliest, interval, seen)
        return cls(edges, np.where(counts > 0, totals / counts.clip(1), edges), earliest)

    @property
    def horizon(self) -> float:
        return float(self.edges[-1])

    def follow_up(self, time: np.ndarray, event: np.ndarray) -> FollowUp:
        ended = event & (time <= self.horizon)
        nearest = ((self.edges[1:] + self.edges[:-1]) / 2).searchsorted(time)
        last = np.where(ended, self.edges.searchsorted(time), nearest)
        return FollowUp(last, ended, len(self.edges))

    def lifetimes(self, curves: np.ndarray) -> np.ndarray:
        """(n,), the mean time up to the horizon, from chances (n, K) of outliving each edge."""
        return self.mean[0] + curves @ self.widths

    @property
    def widths(self) -> np.ndarray:
        """(K,), the time that is gained by outliving each edge."""
        return np.diff(self.mean, append=self.horizon)

    def reader(self, times: np.ndarray) -> np.ndarray:
        """(K, m), such that 1 − (1 − curves) @ this is the chance of outliving each time."""
        width = (self.edges - self.earliest)[:, None]
        ramp = ((times - self.earliest[:, None]) / np.where(width > 0, width, np.inf)).clip(0)
        passed = np.where(times >= self.edges[:, None], 1.0, ramp)
        return -np.diff(passed, axis=0, append=0)


@dataclass(frozen=True)
class Terms:
    """D columns made of the covariates and the treatment, each times a shape in time."""

    curved: np.ndarray  # (c,), the covariates that get more than a line
    knots: np.ndarray  # (3, c)

    @classmethod
    def of(cls, x: np.ndarray, residual: np.ndarray) -> Self:
        """The covariates that are curved are those which go most with the ``residual``."""
        shapes = np.stack([x.clip(-_REACH, _REACH), np.abs(x).clip(max=_REACH)])
        shapes -= shapes.mean(1, keepdims=True)
        relevance = (np.square(residual @ shapes) / (np.square(shapes).sum(1) + 1e-9)).sum(0)
        curved = np.sort(np.argsort(-relevance, kind="stable")[:_MOST_CURVED])
        return cls(curved, np.quantile(x[:, curved], _KNOTS, axis=0))

    def _blocks(self, x: np.ndarray, had: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """Each block (n, covariates, columns for each), with its shape's degree."""
        lines = x.clip(-_REACH, _REACH)[..., None]
        curved, arms = lines[:, self.curved], had[:, None]
        return [
            (lines, 0),
            (np.tanh(2 * (curved - self.knots.T)), 0),
            (curved * arms, 0),
            (curved, 1),
            (curved * arms, 1),
            *((arms, degree) for degree in range(_DEGREE + 1)),
        ]

    def __call__(self, x: np.ndarray, had: np.ndarray) -> np.ndarray:
        """(n, D), where ``had`` (n, J) is the treatment, centred."""
        blocks = (block for block, _ in self._blocks(x, had))
        return np.hstack([own.reshape(len(x), own.shape[1] * own.shape[2]) for own in blocks])

    def layout(self, x: np.ndarray, had: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(D,) each: a column's degree in time, its block, and its group within the blocks."""
        blocks = self._blocks(x[:1], had[:1])
        counts = [block[0].size for block, _ in blocks]
        sizes = np.concatenate([np.full(own.shape[1], own.shape[2]) for own, _ in blocks])
        degrees = np.repeat([degree for _, degree in blocks], counts)
        return degrees, np.arange(len(blocks)).repeat(counts), np.arange(len(sizes)).repeat(sizes)


@dataclass(frozen=True)
class Hazards:
    """logit hₖ = levelₖ + Σ columnⱼ shapeₖⱼ slopeⱼ, and 0 in an interval where nothing happened.

    The treatment's effect has a shape of its own in time, so hazards may cross.
    """

    terms: Terms
    shapes: np.ndarray  # (K, D)
    active: np.ndarray  # (K,)
    coefficients: np.ndarray  # (K + D,), the levels and then the slopes
    covariance: np.ndarray  # of those, by Laplace's approximation, or with clusters a sandwich

    @classmethod
    def fit(
        cls, x: np.ndarray, had: np.ndarray, risk: tuple[np.ndarray, np.ndarray], sampling: Sampling
    ) -> Self:
        """By Newton's method, with each group's prior variance by empirical Bayes.

        ``risk`` is where each row was at risk and where it happened, (n, K) each. All the rows of
        the ``sampling`` are in this process.
        """
        counts = effective_counts(sampling.row_weights(len(x)), sampling.shards)
        at_risk, happened = (counts[:, None] * part for part in risk)
        events, active = happened.sum(0), happened.any(0)
        at_risk *= active
        usual = (events + 0.01) / (at_risk.sum(0) + 0.02)
        terms = Terms.of(x, (happened - at_risk * usual).sum(1))
        columns, (degrees, blocks, groups) = terms(x, had), terms.layout(x, had)
        # Time runs evenly through the events.
        clock = (events.cumsum() - events / 2) / max(events.sum(), 1e-300)
        basis = legvander(2 * clock - 1, _DEGREE)
        size, shapes = len(usual), basis[:, degrees]
        centre = np.r_[logit(usual), np.zeros(len(degrees))]
        found, variances = centre, np.full(len(degrees), _START)
        covariance = np.zeros((len(centre),) * 2)
        for _ in range(_MOST_STEPS * bool(active.any())):
            chance = expit(_logits(columns, shapes, found))
            residual, weight = happened - at_risk * chance, at_risk * chance * (1 - chance)
            gradient = np.r_[residual.sum(0), ((residual.T @ columns) * shapes).sum(0)]
            information = _information(columns, basis, degrees, weight)
            target = gradient + information @ (found - centre)
            for _ in range(_PRIOR_STEPS):
                prior = np.r_[np.full(size, _WIDE), variances]
                covariance = np.linalg.inv(information + np.diag(1 / prior))
                mean = covariance @ target
                moments = mean[size:] ** 2, covariance.diagonal()[size:]
                variances = _variances(*moments, variances, blocks, groups)
            step = centre + mean - found
            moved = np.sqrt(np.square(_logits(columns, shapes, step)).mean(where=risk[0] & active))
            found = found + step / max(1.0, moved)
            if moved < _SETTLED:
                break
        if active.any() and (n_clusters := sampling.count_clusters()):
            scores = sampling.totals(np.hstack([residual, columns * (residual @ shapes)]))
            # The clusters' scores take the information's place, and the prior's part stays.
            excess = scores.T @ scores * n_clusters / max(n_clusters - 1, 1) - information
            covariance = covariance + covariance @ excess @ covariance
        return cls(terms, shapes, active, found, covariance)

    def logits(self, x: np.ndarray, had: np.ndarray) -> np.ndarray:
        """(n, K)."""
        return _logits(self.terms(x, had), self.shapes, self.coefficients)

    def __call__(self, x: np.ndarray, had: np.ndarray) -> np.ndarray:
        """(n, K), the hazards."""
        return expit(self.logits(x, had)) * self.active


def _logits(columns: np.ndarray, shapes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    levels, slopes = np.split(coefficients, [len(shapes)])
    return levels + columns @ (shapes * slopes).T


def _information(
    columns: np.ndarray, basis: np.ndarray, degrees: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """As of a row for each person and interval. A person's intervals share their columns."""
    among = np.empty((len(degrees),) * 2)
    places = [np.flatnonzero(degrees == degree) for degree in range(_DEGREE + 1)]
    parts = [columns[:, own] for own in places]
    for one, rows in enumerate(places):
        for other in range(one + 1):
            summed = weight @ (basis[:, one] * basis[:, other])
            block = (parts[one] * summed[:, None]).T @ parts[other]
            among[np.ix_(rows, places[other])] = block
            among[np.ix_(places[other], rows)] = block.T
    across = (weight.T @ columns) * basis[:, degrees]
    return np.block([[np.diag(weight.sum(0)), across], [across.T, among]])


def _variances(
    squares: np.ndarray,
    errors: np.ndarray,
    variances: np.ndarray,
    blocks: np.ndarray,
    groups: np.ndarray,
) -> np.ndarray:
    """MacKay's update, in which a block's usual variance counts as one more slope in each group."""
    shown = 1 - errors / variances
    usual = (np.bincount(blocks, squares) + _START / 10) / (np.bincount(blocks, shown) + 1 / 10)
    own_squares, own_shown = (np.bincount(groups, part)[groups] for part in (squares, shown))
    return ((own_squares + usual[blocks]) / (own_shown + 1)).clip(1e-8, _WIDE)
