"""One fit on past records, and later rows. No test may change the fit."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import PPKWarning


def draw(n_rows, seed, chance=None, season=0.0):
    """The arguments of `fit`. Without a ``chance``, treatment follows a. The effect is 1 + b."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, 2)), columns=["a", "b"]).assign(
        spend=rng.exponential(200, n_rows),
        member=rng.binomial(1, 0.4, n_rows),
        town=rng.choice(["Lyon", "<b>Porto", "Graz"], n_rows),
    )
    t = rng.binomial(1, expit(X.a) if chance is None else chance, n_rows)
    y = season + X.a + t * (1 + X.b) + rng.normal(size=n_rows)
    return {"X": X, "y": y.rename("y"), "treatment": pd.Series(t, name="mailed")}


@cache
def fitted():
    return PropensityPatchworkKriging(max_iter=20, verbose=False).fit(**draw(1200, 0))


def warned(work):
    """The result of ``work``, and the package's warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = work()
    return result, " ".join(str(w.message) for w in caught if issubclass(w.category, PPKWarning))


def covers(row, value, prefix=""):
    return row[f"{prefix}lower"] < value < row[f"{prefix}upper"]
