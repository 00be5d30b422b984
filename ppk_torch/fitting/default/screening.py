"""Chooses the columns of a wide table that get lines, curves, length scales and terms.

Forward selection keeps a column that predicts the treatment, the baseline, the effect or the size
of the noise by more than the best of so many would by chance. Nothing is kept to fill a quota: the
model would take the luckiest of the idle columns for real ones. The rest enter through their sums.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from scipy.stats import chi2

from ppk_torch.data.limits import WIDE_COLUMNS
from ppk_torch.data.ordering import spread
from ppk_torch.data.sampling import Sampling
from ppk_torch.fitted.screen import Screen, fingerprints

# The rows that are screened hold at most this many cells, which bounds the time and the memory.
_MOST_CELLS = 50_000_000
# False discovery rates. An idle column costs little, unless it passes for a modifier.
_RATE, _EFFECT_RATE = 0.25, 0.05
_N_SHAPES, _SHORTLIST = 3, 30
# In standard deviations, where the shapes level off.
_NEAR, _FAR = 0.5, 3.0
# With fewer rows for each of its features, a regression would memorise them.
_ROWS_PER_FEATURE = 4
# The share of the outcomes at each end that is drawn in, so that no wild one hides every column.
_TAIL = 0.005
_FOLDS, _STEPS = 10, 12
# The z² that the effect's sum needs. Folds share their rows, which doubles its usual size.
_LEAST_SUM = 2 * chi2.isf(0.01, 1)


def screen_columns(
    x: np.ndarray,
    y: np.ndarray,
    loads: np.ndarray,
    centred: np.ndarray,
    sampling: Sampling,
    named: Iterable[int],
    selects: bool = True,
) -> Screen | None:
    """The screen of the warped covariates ``x``, or None if it would keep them all.

    ``loads`` (n, L) are the treatment's, and ``centred`` those less their expectations. The
    ``named`` columns are kept in any case, and others only if it ``selects``.
    """
    shards, width = sampling.shards, x.shape[1]
    named = set(named)
    if len(named) == width:
        return None
    some = spread(x, _MOST_CELLS // width, loads[:, 0], y, shards=shards)
    x, y, loads, centred = map(some, (x, y, loads, centred))
    rows = _Rows.of(x, sampling.gathered(some))
    one = np.ones(len(x))
    outcome = _Regression(rows, _winsorised(y), np.hstack([loads, centred]))
    questions = [
        *(_Question(_Regression(rows, load, one[:, None]), one, _RATE) for load in loads.T),
        _Question(outcome, one, _RATE),
        *(_Question(outcome, w, _EFFECT_RATE / centred.shape[1]) for w in centred.T),
    ]
    kept = _select(questions, set())
    # A product of two columns may show in neither alone, but it does in the residuals' size.
    noise = _Regression(rows, np.abs(outcome.residual) / rows.root, one[:, None])
    kept = _select([_Question(noise, one, _RATE)], kept) or {outcome.best(one)[0]}
    columns = np.array(sorted(kept | named if selects or not named else named))
    found = _with_sums(outcome, columns, centred) if len(columns) < width else None
    # A last bit of difference between processes could turn one choice.
    return shards.gather(found)[0]


def _winsorised(y: np.ndarray) -> np.ndarray:
    """The tails are those of the values other than the median, so that rare events stay."""
    median = np.median(y)
    low, high = np.quantile(y[y != median] if np.ptp(y) else y, [_TAIL, 1 - _TAIL])
    return y.clip(min(low, median), max(high, median))


def _shape(x: np.ndarray, number: int) -> np.ndarray:
    """A line, a valley or a soft step."""
    return x if number == 0 else np.abs(x).clip(max=_FAR) if number == 1 else x.clip(-_NEAR, _NEAR)


@dataclass(frozen=True)
class _Rows:
    x: np.ndarray  # (n, p)
    sampling: Sampling
    root: np.ndarray  # (n,), of the weights
    shapes: np.ndarray  # (n, 3 p) in float32, standardised, a shape at a time

    @classmethod
    def of(cls, x: np.ndarray, sampling: Sampling) -> "_Rows":
        shapes = np.empty((len(x), _N_SHAPES, x.shape[1]), np.float32)
        for number in range(_N_SHAPES):
            own = _shape(x.astype(np.float32), number)
            own -= own.mean(0, dtype=np.float64)
            shapes[:, number] = own / (own.std(0) + 1e-3)
        return cls(x, sampling, np.sqrt(sampling.row_weights(len(x))), shapes.reshape(len(x), -1))

    def z_squared(self, features: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Of each feature's score, with the larger of its plain and its sandwich variance."""
        scores = self.sampling.totals(features * residual[:, None])
        plain = np.square(features).sum(0) * np.square(residual).mean()
        return scores.sum(0) ** 2 / (np.maximum(plain, np.square(scores).sum(0)) + 1e-6)


class _Regression:
    """Least squares that grows. Its orthonormal ``basis`` and its ``residual`` are weighted."""

    def __init__(self, rows: _Rows, target: np.ndarray, features: np.ndarray) -> None:
        self.rows, self.unit = rows, target.std() or 1
        self.target = rows.root * (target - target.mean()) / self.unit
        self.residual = self.target
        self.basis = np.empty((len(target), 0))
        self.add(np.column_stack([np.ones(len(target)), features]))

    @property
    def has_room(self) -> bool:
        return _ROWS_PER_FEATURE * self.basis.shape[1] < len(self.basis)

    def beyond(self, features: np.ndarray) -> np.ndarray:
        """What the basis leaves of the features, once they are weighted and of length 1."""
        features = features * self.rows.root[:, None]
        features /= np.linalg.norm(features, axis=0) + 1e-12
        return features - self.basis @ (self.basis.T @ features)

    def add(self, features: np.ndarray) -> None:
        directions, sizes, _ = np.linalg.svd(self.beyond(features), full_matrices=False)
        directions = directions[:, sizes > 1e-4]
        self.basis = np.hstack([self.basis, directions])
        self.residual = self.residual - directions @ (directions.T @ self.residual)

    def best(self, load: np.ndarray) -> tuple[int, float]:
        """The column of which a shape, times the ``load``, most clearly adds, and its z²."""
        rows, (n_rows, n_features) = self.rows, self.basis.shape
        scores = (self.residual * rows.root * load).astype(np.float32) @ rows.shapes
        listed = np.argsort(-np.abs(scores), kind="stable")[:_SHORTLIST]
        features = self.beyond(rows.shapes[:, listed] * load[:, None])
        z_squared = rows.z_squared(features, self.residual) * (1 - n_features / n_rows)
        return int(listed[z_squared.argmax()] % rows.x.shape[1]), float(z_squared.max())


@dataclass
class _Question:
    """Which columns move the coefficient of the ``load`` in a regression."""

    regression: _Regression
    load: np.ndarray
    rate: float
    n_found: int = 0

    def next_column(self) -> int | None:
        """Adds the best column, if it passes Benjamini and Hochberg's bar for one more."""
        shapes, width = self.regression.rows.shapes, self.regression.rows.x.shape[1]
        column, z_squared = self.regression.best(self.load)
        bar = chi2.isf(self.rate * (self.n_found + 1) / shapes.shape[1], 1)
        if not (self.regression.has_room and z_squared > bar):
            return None
        own = shapes[:, column::width]
        self.regression.add(np.hstack([own, own * self.load[:, None]]))
        self.n_found += 1
        return column


def _select(questions: Sequence[_Question], kept: set[int]) -> set[int]:
    """The questions take turns, so that the many columns of one leave room for the others'."""
    kept, is_growing = set(kept), True
    while is_growing:
        is_growing = False
        for question in questions:
            if len(kept) < WIDE_COLUMNS and (column := question.next_column()) is not None:
                kept.add(column)
                is_growing = True
    return kept


def _folds(rows: _Rows, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's fold, then the keys that lie in one fold, and a row with each of them.

    Rows with the same other columns share a fold: with clusters, that of the first one's cluster.
    Many such rows, as a dummy marks them, are dealt out instead, or no fold would learn its weight.
    """
    others, clusters = fingerprints(rows.x, kept), rows.sampling.clusters
    keys, first, group = np.unique(others, return_index=True, return_inverse=True)
    folds = group if clusters is None else clusters[first][group]
    whole = np.unique(fingerprints(rows.x, kept[:0]), return_inverse=True)[1]
    units = whole if clusters is None else clusters
    is_dealt = np.bincount(np.unique(np.stack([group, units]), axis=1)[0]) >= 2 * _FOLDS
    return np.where(is_dealt[group], units, folds) % _FOLDS, keys[~is_dealt], first[~is_dealt]


def _with_sums(outcome: _Regression, kept: np.ndarray, centred: np.ndarray) -> Screen:
    rows, w = outcome.rows, centred[:, 0]
    folds, keys, first = _folds(rows, kept)
    if _ROWS_PER_FEATURE * len(kept) < len(w):
        outcome.add(rows.x[:, kept])
    weights, sums, _ = _held_out_sum(outcome, kept, np.ones(len(w)), folds)
    outcome.add(sums[:, None])
    effect_weights, effect_sums, z_squared = _held_out_sum(outcome, kept, w, folds)
    n_sums = 1 + (z_squared > _LEAST_SUM)
    held_out = np.column_stack([sums, effect_sums])[first, :n_sums]
    if n_sums > 1:
        outcome.add((effect_sums * w)[:, None])
    inverse = np.linalg.pinv(centred.T @ centred, hermitian=True)
    apart = centred @ (inverse / inverse.diagonal().clip(1e-300))  # each load, beyond the others
    missed = np.array([_missed_variance(outcome, kept, load) for load in apart.T])
    return Screen(kept, np.stack([weights, effect_weights])[:n_sums], keys, held_out, missed)


def _missed_variance(outcome: _Regression, kept: np.ndarray, load: np.ndarray) -> float:
    """The posterior mean square of the ``load``'s slope on one more column, in the outcome's units.

    Beforehand, the odds are even that there is such a column, and its slope is of the noise's size.
    """
    rows = outcome.rows
    weighted = rows.root * load
    information, noise = weighted @ weighted, np.mean(outcome.residual**2) / np.mean(rows.root**2)
    scores = outcome.residual * weighted
    if not scores.any():
        return 0.0
    lines = rows.shapes[:, : rows.x.shape[1]]
    z_squared = np.delete(scores.astype(np.float32) @ lines, kept) ** 2 / (scores @ scores)
    sampled = scores @ scores / information**2
    shrinkage = noise / (noise + sampled)
    log_odds = (np.log1p(-shrinkage) + shrinkage * z_squared) / 2 - np.log(len(z_squared))
    chances = softmax(np.append(log_odds, 0))[:-1]
    return float(chances @ (1 + shrinkage * z_squared)) * shrinkage * sampled * outcome.unit**2


def _held_out_sum(
    outcome: _Regression, kept: np.ndarray, load: np.ndarray, folds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Weights (p,) of the other columns, each row's sum without its fold, and that sum's z².

    It is partial least squares beside the ``outcome``'s basis: conjugate gradients for all the
    folds at once, stopped where held-out rows are best predicted. The sum has variance 1.
    """
    rows, basis = outcome.rows, outcome.basis
    others = ~np.isin(np.arange(rows.x.shape[1]), kept)[:, None]
    factor, learning = (rows.root * load)[:, None], folds[:, None] != np.arange(_FOLDS)
    grams = np.stack([basis[~own].T @ basis[~own] for own in learning.T])
    inverses = np.linalg.pinv(np.eye(basis.shape[1]) - grams, 1e-8, hermitian=True)

    def left(values: np.ndarray) -> np.ndarray:
        """What the basis leaves of each fold's column, in the rows that it learns from."""
        slopes = np.einsum("fij,jf->if", inverses, basis.T @ (values * learning))
        return (values - basis @ slopes) * learning

    residual = left(outcome.target[:, None])
    weights = direction = np.zeros((len(others), _FOLDS))
    sums, size, found = np.zeros(len(folds)), np.ones(_FOLDS), []
    for _ in range(_STEPS):
        gradient = rows.x.T @ (factor * residual) * others
        size, before = np.square(gradient).sum(0) + 1e-12, size
        direction = gradient + direction * size / before
        moved = rows.x @ direction
        change = left(factor * moved)
        step = size / (np.square(change).sum(0) + 1e-6)
        weights, residual = weights + step * direction, residual - step * change
        sums = sums + (step * moved)[np.arange(len(folds)), folds]
        feature, scale = outcome.beyond((sums * load)[:, None]), sums.std() or 1
        z_squared = rows.z_squared(feature, outcome.residual)[0]
        z_squared *= np.sign(feature[:, 0] @ outcome.residual)
        found.append((weights.mean(1) / scale, sums / scale, float(z_squared)))
    return max(found, key=lambda each: each[2])
