"""The small table that the tests of input start from."""

import numpy as np
import pandas as pd


def clean_table(n_rows=400, seed=0):
    """Covariates, outcome and treatment. The effect is 2 in Köln and 1 elsewhere."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.integers(20, 80, n_rows),
            "income": rng.lognormal(10, 1, n_rows),
            "city": rng.choice(["Lyon", "Köln", "Porto"], n_rows),
        }
    )
    t = (rng.uniform(size=n_rows) < 0.2 + X.age / 130).rename("t")
    y = (X.age / 20 + t * true_effect(X) + rng.normal(size=n_rows)).rename("y")
    return X, y, t


def true_effect(X):
    return 1.0 + (X.city == "Köln").to_numpy()


def file_table(n_rows=60):
    """The same as one frame, rounded as a file would hold it."""
    X, y, t = clean_table(n_rows)
    return X.assign(income=X.income.round(2), t=t.astype(int), y=y.round(4))
