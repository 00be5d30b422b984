"""Small trials that the tests of experiments share. None may change them."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

from tests.studies import draw, quick

OPTIONS = {"optimizer": None, "n_regions": 2}
BY_OUTCOME = {"family": {"visits": "nonnegative"}, "lower_is_better": ["visits"]}


def outcomes(n_rows=160, seed=0):
    """Sales, whether they were high, and visits, which are missing in some rows."""
    X, y, t = draw(n_rows, seed)
    visits = np.random.default_rng(seed).poisson(2, n_rows)
    table = pd.DataFrame(
        {"sales": y, "high": y > 3, "visits": np.where(X.index % 9, visits, np.nan)}
    )
    return X, table, t


def fit(X, y, t, **options):
    with warnings.catch_warnings(action="ignore"):
        return quick(**OPTIONS | options).fit(X, y, treatment=t)


@cache
def several():
    return fit(*outcomes(), **BY_OUTCOME)


def ab_test(n_rows=600):
    """Without covariates. The segments differ far more than the arms do."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"new": rng.integers(2, size=n_rows), "segment": rng.choice(["a", "b"], n_rows)}
    )
    table["spend"] = 50 * (table.segment == "a") + table.new + rng.normal(size=n_rows)
    return table.assign(bought=1 * (rng.random(n_rows) < 0.3 + 0.15 * table.new))


@cache
def bare():
    table = ab_test()
    return fit(None, table[["spend", "bought"]], table.new, randomized=True, n_regions="auto")


def difference_in_means(y, t):
    by_arm = y.groupby(t)
    return by_arm.mean().diff().iloc[1], np.sqrt((by_arm.var() / by_arm.size()).sum())
