"""What the tests of real studies share. Fits are brief, since the answers are what is tested."""

import warnings

import numpy as np
import pandas as pd

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import PPKWarning

BRIEF = {"max_iter": 3, "n_inducing_points": 8, "verbose": False}


def start(n_rows, names="ab", seed=0):
    rng = np.random.default_rng(seed)
    return rng, pd.DataFrame(rng.normal(size=(n_rows, len(names))), columns=list(names))


def fit(X, y, t, options=(), **beside):
    """The model, and all that its fit warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", PPKWarning)
        model = PropensityPatchworkKriging(**BRIEF | dict(options))
        model.fit(X, y, treatment=t, **beside)
    return model, " ".join(str(warning.message) for warning in caught)


def holds(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).all()


def assert_near(table, truth, error):
    assert (abs(table["estimate"] - truth) < 3 * table["std_error"]).all()
    assert (table["std_error"] < error).all()


def flat(text):
    return " ".join(str(text).split())
