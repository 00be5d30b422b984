"""Published simulations with an instrument, with censored times, and of a panel."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

TEST_ROWS = 1000
HORIZONS = {1: 1.5, 2: 2.0, 3: 15.0, 4: 3.0}
N_PERIODS = 5


class Case(NamedTuple):
    """``effect`` is at the rows ``X_test``, or without those at the training rows."""

    options: dict[str, Any]  # of the estimator
    arguments: dict[str, Any]  # of `fit`
    X_test: np.ndarray | None
    effect: np.ndarray
    average: float


def instrument(
    n_rows: int, rng: np.random.Generator, width: int = 10, n_active: int = 2, additive: bool = True
) -> Case:
    """Athey, Tibshirani and Wager (2019), Table 2, with confounding and a main effect of size 3."""

    def hinge(columns: np.ndarray) -> np.ndarray:
        return np.maximum(columns, 0).sum(1) if additive else np.maximum(columns.sum(1), 0)

    X, X_test = (rng.standard_normal((n, width)) for n in (n_rows, TEST_ROWS))
    noise, invited = rng.standard_normal(n_rows), rng.random(n_rows) < 2 / 3
    treated = invited & (rng.random(n_rows) < expit(noise))
    y = 3 * hinge(X[:, n_active:][:, :2]) + (treated - 0.5) * hinge(X[:, :n_active]) + noise
    arguments = {"X": X, "y": y, "treatment": 1 * treated, "instrument": 1 * invited}
    average = (n_active if additive else np.sqrt(n_active)) / np.sqrt(2 * np.pi)
    return Case({}, arguments, X_test, hinge(X_test[:, :n_active]), average)


def weak_instrument(n_rows: int, rng: np.random.Generator, strength: float = 5.0) -> Case:
    """The first stage's F statistic is about ``strength``, and the confounding is strong."""
    X, X_test = (rng.standard_normal((n, 5)) for n in (n_rows, TEST_ROWS))
    hidden, invited = rng.standard_normal(n_rows), rng.random(n_rows) < 0.5
    push = np.sqrt(2 * np.pi * (strength - 1) / n_rows)
    treated = hidden + push * (invited - 0.5) > 0
    y = X[:, 1] + treated * (1 + 0.5 * X[:, 0]) + hidden + 0.5 * rng.standard_normal(n_rows)
    arguments = {"X": X, "y": y, "treatment": 1 * treated, "instrument": 1 * invited}
    return Case({}, arguments, X_test, 1 + 0.5 * X_test[:, 0], 1.0)


def _location(design: int, X: np.ndarray, t: Any) -> np.ndarray:
    """The mean of the log lifetime, the log of a Cox model's risk, or a Poisson mean."""
    x1, x2, x3 = X[:, :3].T
    if design == 1:
        baseline = -1.85 - 0.8 * (x1 < 0.5) + 0.7 * np.sqrt(x2) + 0.2 * x3
        return baseline + t * (0.7 - 0.4 * (x1 < 0.5) - 0.4 * np.sqrt(x2))
    if design == 2:
        return x1 + t * (x2 - 0.5)
    if design == 3:
        return x2**2 + x3 + 6 + 2 * t * (np.sqrt(x1) - 0.3)
    return x2 + x3 + t * np.maximum(x1 - 0.3, 0)


def mean_lifetime(design: int, X: np.ndarray, t: int) -> np.ndarray:
    """Up to the design's horizon, in closed form."""
    location, horizon = _location(design, X, t), HORIZONS[design]
    if design == 1:
        reach = np.log(horizon) - location
        return np.exp(location + 0.5) * ndtr(reach - 1) + horizon * ndtr(-reach)
    if design == 2:
        risk = np.exp(location) * np.sqrt(horizon)
        return 2 * horizon * (1 - np.exp(-risk) * (1 + risk)) / risk**2
    return stats.poisson.sf(np.arange(horizon), location[:, None]).sum(1)


def survival(n_rows: int, rng: np.random.Generator, design: int) -> Case:
    """Cui, Kosorok, Sverdrup, Wager and Zhu (2023), designs 1 to 4."""
    X, X_test = (rng.random((n, 15)) for n in (n_rows, TEST_ROWS))
    x1, x2, x3 = X[:, :3].T
    chance = expit(x1) * expit(x2) if design == 4 else (1 + stats.beta.pdf(x1, 2, 4)) / 4
    t = 1 * (rng.random(n_rows) < chance)
    location = _location(design, X, t)
    if design == 1:
        life = rng.lognormal(location)
        risk = (
            -1.75 - 0.5 * np.sqrt(x2) + 0.2 * x3 + t * (1.15 + 0.5 * (x1 < 0.5) - 0.3 * np.sqrt(x2))
        )
        lost = rng.weibull(2, n_rows) * np.exp(-risk / 2)
    elif design == 2:
        life, lost = rng.weibull(0.5, n_rows) * np.exp(-2 * location), 3 * rng.random(n_rows)
    else:
        life, lost = rng.poisson([location, np.log1p(np.exp(x3)) + (12 if design == 3 else 1)])
    time = np.round(np.minimum(life, lost), 2)
    arguments = {"X": X, "y": time, "treatment": t, "event": life <= lost}
    everybody = stats.qmc.Sobol(3, seed=0).random_base2(14)
    effect, gains = (
        mean_lifetime(design, x, 1) - mean_lifetime(design, x, 0) for x in (X_test, everybody)
    )
    return Case({"horizon": HORIZONS[design]}, arguments, X_test, effect, float(gains.mean()))


def panel(n_units: int, rng: np.random.Generator, linear: bool) -> Case:
    """After Sant'Anna and Zhao (2020), with cohorts that start in periods 3, 4, 5 or never.

    Unless ``linear``, the covariates are Kang and Schafer's transforms of those that matter.
    """
    hidden = rng.standard_normal((n_units, 4))
    x1, x2, x3, x4 = hidden.T
    seen = stats.zscore(
        np.column_stack(
            [
                np.exp(x1 / 2),
                10 + x2 / (1 + np.exp(x1)),
                (0.6 + x1 * x3 / 25) ** 3,
                (20 + x2 + x4) ** 2,
            ]
        )
    )
    causes = seen if linear else hidden
    leaning = (causes @ [-1, 0.5, -0.25, -0.2])[:, None] * np.array([0.75, 0.5625, 0.375, 0.1875])
    cohort = np.argmax(np.clip(leaning, -2.5, 2.5) + rng.gumbel(size=leaning.shape), axis=1)
    periods = np.arange(1, 1 + N_PERIODS)
    exposure = np.maximum(1 + periods - np.array([3, 4, 5, np.inf])[cohort, None], 0)
    effect = exposure * (1 + 0.1 * x1[:, None])
    trend = periods * (1 + (causes @ [27.4, 13.7, 13.7, 13.7])[:, None] / N_PERIODS)
    y = 210 + rng.normal(cohort)[:, None] + trend + effect + rng.standard_normal(effect.shape)
    arguments = {
        "X": pd.DataFrame(seen.repeat(N_PERIODS, 0)).add_prefix("z"),
        "y": y.ravel(),
        "treatment": 1 * (exposure.ravel() > 0),
        "unit": np.arange(n_units).repeat(N_PERIODS),
        "period": np.tile(periods, n_units),
    }
    return Case({}, arguments, None, effect.ravel(), float(effect[exposure > 0].mean()))


# Each with its size: rows, or a panel's units.
CASES: dict[str, tuple[Callable[[int, np.random.Generator], Case], int]] = {
    "instrument": (instrument, 2000),
    "instrument-wide": (partial(instrument, width=20, n_active=4, additive=False), 2000),
    "instrument-weak": (weak_instrument, 2000),
    **{f"survival-{j}": (partial(survival, design=j), 2000) for j in HORIZONS},
    "panel-linear": (partial(panel, linear=True), 1000),
    "panel-curved": (partial(panel, linear=False), 1000),
}
