"""Small fits that the tests of decisions share. None may change them."""

from functools import cache

import numpy as np
import pandas as pd

from tests.studies import draw, quick

SMALL = {"optimizer": None, "n_regions": 1}


def shops(seed=0, n_rows=360):
    """Three arms, in clusters and with weights. A mail helps in the north, a call the old."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"age": rng.uniform(20, 80, n_rows), "area": rng.choice(["north", "south"], n_rows)}
    )
    t = rng.choice(["control", "mail", "call"], n_rows)
    effects = {"mail": 6 * (X.area == "north") - 2, "call": (X.age - 50) / 10}
    y = sum((t == arm) * own for arm, own in effects.items()) + rng.normal(0, 0.5, n_rows)
    sampling = {"cluster": np.arange(n_rows) // 6, "sample_weight": 1 + 2.0 * (X.area == "north")}
    return X, y, {"treatment": t, **sampling}


@cache
def two_arms(sign=1):
    X, y, t = draw()
    return quick(**SMALL, lower_is_better=sign < 0).fit(X, sign * y, treatment=t)


@cache
def three_arms(sign=1):
    X, y, beside = shops()
    return quick(**SMALL, lower_is_better=sign < 0).fit(X, sign * y, **beside)


@cache
def dosed():
    """`need` explains a fifth of the dose's variance. The dose helps where `member` is true."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"need": rng.normal(size=400), "member": rng.uniform(size=400) < 0.5})
    t = X.need / 2 + rng.normal(size=400)
    y = X.need + t * (2 * X.member - 0.5) + rng.normal(size=400)
    return quick(**SMALL).fit(X, y, treatment=t)
