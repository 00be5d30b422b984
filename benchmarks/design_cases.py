"""Simulated studies with clusters, weights, several arms, a dose, or few effect modifiers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, ndtr, softmax

TEST_ROWS = 500


@dataclass(frozen=True)
class Study:
    """``effect`` is true at ``X_test``, with a column for each of several arms.

    ``average`` is the population's effect, or its mean outcome at the dose 0.
    """

    X: np.ndarray
    y: np.ndarray
    t: np.ndarray
    X_test: np.ndarray
    effect: np.ndarray
    average: float | None = None
    beside: dict[str, np.ndarray] = field(default_factory=dict)  # for `fit`
    options: dict[str, Any] = field(default_factory=dict)  # for the estimator


def _baseline(x: np.ndarray) -> np.ndarray:
    return np.sin(x[:, 0]) + 0.5 * x[:, 1] + 0.5 * x[:, 2]


def _effect(x: np.ndarray, varies: bool) -> np.ndarray:
    return 0.5 + varies * (0.4 * x[:, 0] + 0.3 * np.tanh(x[:, 2]))


def clustered(seed: int, n_clusters: int, size: int, whole: bool, varies: bool = True) -> Study:
    """Clusters of 1 to 2 × ``size`` − 1 rows, each with a baseline and an effect of its own.

    Two of the five covariates belong to the cluster, and one of those sways the treatment.
    """
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n_clusters), rng.integers(1, 2 * size, n_clusters))
    X, shared = rng.normal(size=(len(cluster), 5)), rng.normal(size=(n_clusters, 4))[cluster]
    X[:, 2:4] = shared[:, :2]
    if whole:
        t = rng.random(n_clusters)[cluster] < expit(0.4 * X[:, 2])
    else:
        t = rng.random(len(X)) < expit(0.4 * X[:, 2] + 0.3 * X[:, 1])
    own = _effect(X, varies) + 0.4 * shared[:, 3]
    y = _baseline(X) + 0.7 * shared[:, 2] + t * own + rng.normal(size=len(X))
    X_test = rng.normal(size=(TEST_ROWS, 5))
    return Study(X, y, 1 * t, X_test, _effect(X_test, varies), 0.5, {"cluster": cluster})


def surveyed(seed: int, varies: bool = True, n_rows: int = 1000) -> Study:
    """Rows are sampled by a covariate, and by a hidden trait that also changes the effect."""
    rng = np.random.default_rng(seed)
    X, hidden = rng.normal(size=(20 * n_rows, 5)), rng.normal(size=20 * n_rows)
    chance = 0.08 + 0.92 * expit(1.5 * hidden + 0.7 * X[:, 1])
    rows = np.flatnonzero(rng.random(len(X)) < chance)[:n_rows]
    X, hidden = X[rows], hidden[rows]
    t = rng.random(n_rows) < expit(0.4 * X[:, 2] + 0.3 * X[:, 1])
    y = _baseline(X) + 0.5 * hidden + t * (_effect(X, varies) + 0.8 * hidden)
    y, X_test = y + rng.normal(size=n_rows), rng.normal(size=(TEST_ROWS, 5))
    weights = {"sample_weight": 1 / chance[rows]}
    return Study(X, y, 1 * t, X_test, _effect(X_test, varies), 0.5, weights)


def offers(seed: int, related: bool, n_rows: int = 3000) -> Study:
    """A control and three arms, chosen by the covariates."""

    def effects(x: np.ndarray) -> np.ndarray:
        if related:
            shape = 0.6 * np.sin(1.5 * x[:, 0]) + 0.5 * (x[:, 1] > 0)
            return np.column_stack([0.8 * shape, shape + 0.2, 1.2 * shape + 0.15 * x[:, 3]])
        return np.column_stack([0.5 * x[:, 0], 0.8 * (x[:, 3] > 0.3), 0.6 * np.cos(1.5 * x[:, 4])])

    rng = np.random.default_rng(seed)
    X, X_test = rng.normal(size=(n_rows, 6)), rng.normal(size=(TEST_ROWS, 6))
    chances = softmax(0.4 * np.column_stack([0 * X[:, 0], X[:, 0], X[:, 1], -X[:, 2]]), 1)
    t = (rng.random((n_rows, 1)) > chances.cumsum(1)[:, :-1]).sum(1)
    gains = np.pad(effects(X), [(0, 0), (1, 0)])[np.arange(n_rows), t]
    y = _baseline(X) + gains + rng.normal(size=n_rows)
    return Study(X, y, t, X_test, effects(X_test), options={"treatment_kind": "arms"})


def dosed(seed: int, n_rows: int) -> Study:
    """The design of Colangelo and Lee, with 100 covariates. Effects are from dose 0 to dose 1."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(n_rows + TEST_ROWS, 101))
    x = (steps[:, 1:] + steps[:, :-1]) / np.sqrt(2)
    X, X_test = x[:n_rows], x[n_rows:]
    index = X @ np.arange(1, 101) ** -2.0
    t = ndtr(3 * index) + 0.75 * rng.normal(size=n_rows) - 0.5
    y = 1.2 * t + t**2 + t * X[:, 0] + 1.2 * index + (0.5 + ndtr(X[:, 0])) * rng.normal(size=n_rows)
    return Study(X, y, t, X_test, 2.2 + X_test[:, 0], 0.0)


def modified(seed: int, n_rows: int = 2000) -> Study:
    """Of 12 covariates, the effect is wanted by the first. The second moves it and confounds."""
    rng = np.random.default_rng(seed)
    X, X_test = rng.normal(size=(n_rows, 12)), rng.normal(size=(TEST_ROWS, 12))
    t = rng.random(n_rows) < expit(X[:, 1] - 0.7)
    y = _baseline(X) + t * (np.sin(1.5 * X[:, 0]) + 0.5 * X[:, 1]) + rng.normal(size=n_rows)
    effect = np.sin(1.5 * X_test[:, 0])
    return Study(X, y, 1 * t, X_test, effect, 0.0, options={"effect_modifiers": [0]})


SAMPLED: dict[str, Callable[..., Study]] = {
    "30-whole": partial(clustered, n_clusters=30, size=40, whole=True),
    "30-within": partial(clustered, n_clusters=30, size=40, whole=False),
    "2000-whole": partial(clustered, n_clusters=2000, size=2, whole=True),
    "2000-within": partial(clustered, n_clusters=2000, size=2, whole=False),
    "weighted": surveyed,
}
STUDIES: dict[str, Callable[[int], Study]] = {
    **SAMPLED,
    **{f"{name}-constant": partial(draw, varies=False) for name, draw in SAMPLED.items()},
    "related": partial(offers, related=True),
    "unrelated": partial(offers, related=False),
    "dose-1000": partial(dosed, n_rows=1000),
    "dose-10000": partial(dosed, n_rows=10_000),
    "modifier": modified,
}
