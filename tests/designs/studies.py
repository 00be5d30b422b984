"""Small studies of each design, and their fits. No test may change them."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import PPKWarning

QUICK = {"n_regions": 3, "n_boundary_points": 3, "n_inducing_points": 8, "verbose": False}
LABELS = np.array(["none", "=letter", "<b>call"])
# What each design is made of.
DESIGNS = {
    "households": {"whole"},
    "weighted schools": {"schools", "weights"},
    "arms": {"arms"},
    "dose": {"dose"},
    "everything": {"arms", "whole", "weights", "modifiers"},
    "clustered dose": {"dose", "schools", "weights", "modifiers"},
}


def draw(parts, family="gaussian", n_rows=360, seed=0):
    """The arguments of `fit`, and the estimator's options."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, 2)), columns=["age", "wealth"])
    X["town"] = rng.choice(["Lyon", "Porto"], n_rows)
    X.iloc[:30] = X.iloc[30:60].to_numpy()
    # Two schools are large enough to join the trend.
    unit = np.maximum(np.arange(n_rows) % 30, 9) * (np.arange(n_rows) % 30 > 4)
    unit = unit if "schools" in parts else np.arange(n_rows) % (n_rows // 3)
    chance = rng.random(n_rows)[unit] if "whole" in parts else rng.random(n_rows)
    chance = chance if "whole" in parts else expit(np.log(chance / (1 - chance)) + X.wealth / 3)
    level = (
        np.floor(3 * chance)
        if "arms" in parts
        else 2 * chance
        if "dose" in parts
        else 1.0 * (chance > 0.5)
    )
    level = np.asarray(level)
    index = X.wealth / 2 + level * (0.5 + X.age / 2) + rng.normal(size=n_rows)[unit] / 2
    y = {
        "gaussian": lambda: index + rng.normal(size=n_rows) / 2,
        "binary": lambda: rng.binomial(1, expit(index - 0.5)),
        "nonnegative": lambda: rng.poisson(np.exp(index / 2)),
    }[family]()
    data = {
        "X": X,
        "y": np.asarray(y),
        "treatment": LABELS[level.astype(int)] if "arms" in parts else level,
    }
    if parts & {"whole", "schools"}:
        data["cluster"] = unit
    if "weights" in parts:
        data["sample_weight"] = rng.lognormal(size=n_rows) ** 0.5
    options = {"family": family, "treatment_kind": "dose" if "dose" in parts else "auto"}
    return data, options | ({"effect_modifiers": ["age"]} if "modifiers" in parts else {})


def fit(data, options=(), **more):
    with warnings.catch_warnings(action="ignore", category=PPKWarning):
        return PropensityPatchworkKriging(**{**QUICK, **dict(options), **more}).fit(**data)


@cache
def fitted(design, family="gaussian"):
    return fit(*draw(DESIGNS[design], family))


NEW = draw(set(), seed=1)[0]["X"].tail(12)
