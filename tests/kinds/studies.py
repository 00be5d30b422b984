"""Small studies with an instrument, with censored times, and of a panel, with known effects."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from ppk_torch import PropensityPatchworkKriging

BRIEF = {"max_iter": 15, "verbose": False}
NEW = pd.DataFrame({"age": np.linspace(-0.9, 0.9, 7), "income": np.cos(np.arange(7))})
HORIZON, N_PERIODS = 2.0, 5


def covariates(n_rows, rng):
    return pd.DataFrame(rng.uniform(-1, 1, (n_rows, 2)), columns=["age", "income"])


def instrumented(n_rows=900, seed=0, strength=1.3, moved=None):
    """The effect is 1 + age. A hidden cause of the outcome also decides who takes the course."""
    rng = np.random.default_rng(seed)
    X, hidden = covariates(n_rows, rng), rng.normal(size=n_rows)
    z = rng.random(n_rows) < expit(0.5 * X.income)
    t = strength * (2 * z - 1) * (1 if moved is None else moved(X)) + hidden > 0
    y = X.income + t * (1 + X.age) + hidden + 0.3 * rng.normal(size=n_rows)
    return {
        "X": X,
        "y": y.rename("wage"),
        "treatment": (1 * t).rename("course"),
        "instrument": (1 * z).rename("invited"),
    }


def survival(times, X, t):
    """The true curves, (n, m). The treated die early or late, so the hazards cross."""
    risk = np.exp(0.6 * X.income.to_numpy() - t * (0.5 + 0.5 * X.age.to_numpy()))
    return np.exp(-np.outer(risk, np.asarray(times, dtype=float) ** (0.6 if t else 1.6)))


def lifetime(X, t):
    return survival((np.arange(2000) + 0.5) * HORIZON / 2000, X, t).mean(1) * HORIZON


def censored(n_rows=900, seed=0, loss=0.5):
    """The treated are lost soonest where they would live longest, and the controls the reverse."""
    rng = np.random.default_rng(seed)
    X = covariates(n_rows, rng)
    t = 1 * (rng.random(n_rows) < expit(0.8 * X.income.to_numpy()))
    risk = np.exp(0.6 * X.income - t * (0.5 + 0.5 * X.age))
    life = (rng.exponential(size=n_rows) / risk) ** (1 / np.where(t, 0.6, 1.6))
    with np.errstate(divide="ignore"):
        lost = rng.exponential(size=n_rows) / (loss * np.exp((1 - 2 * t) * X.income))
    return {
        "X": X,
        "y": np.minimum(life, lost).rename("years"),
        "treatment": pd.Series(t, name="drug"),
        "event": (life <= lost).rename("died"),
    }


def panel(n_units=160, seed=0, drift=0.0):
    """The effect is (1 + age / 2) (1 + elapsed). Units that start have their own ``drift``."""
    rng = np.random.default_rng(seed)
    X, periods = covariates(n_units, rng), np.arange(N_PERIODS)
    ever = rng.random(n_units) < expit(0.5 + X.income.to_numpy())
    start = np.where(ever, rng.integers(2, N_PERIODS, n_units), np.inf)
    had = (1 + periods - start[:, None]).clip(0)
    trend = np.outer(X.income + drift * ever, periods) + np.sin(periods)
    y = rng.normal(3 * ever)[:, None] + trend + had * (1 + X.age.to_numpy()[:, None] / 2)
    unit, period = np.indices(had.shape).reshape(2, -1)
    return {
        "X": X.iloc[unit].reset_index(drop=True),
        "y": pd.Series(y.ravel() + 0.4 * rng.normal(size=y.size), name="sales"),
        "treatment": pd.Series(1 * (had.ravel() > 0), name="opened"),
        "unit": pd.Series(unit, name="shop").map("s{}".format),
        "period": pd.Series(2020 + period, name="year"),
    }


STUDIES = {"instrument": instrumented, "event": censored, "panel": panel}


def rows_of(data, rows):
    return {name: own[rows] for name, own in data.items()}


def fit(data, **options):
    horizon = {"horizon": HORIZON} if "event" in data else {}
    return PropensityPatchworkKriging(**BRIEF | horizon | options).fit(**data)


@cache
def fitted(kind):
    return fit(STUDIES[kind]())


def assert_near(table, truth, errors=3):
    """Each estimate is within so many standard errors of the truth."""
    assert (np.abs(table["estimate"] - truth) < errors * table["std_error"]).all(), table
