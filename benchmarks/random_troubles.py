"""What goes wrong with a study after its outcomes came about, for `random_studies.py`.

Each function takes the arguments of `fit` and the matrix z, and gives the arguments that change.
None changes the true effects.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

Arguments = dict[str, Any]
# The second column always drives the baseline, and the treatment outside a trial.
_CONFOUNDER = "x1"


def lost_outcomes(given: Arguments, z: np.ndarray, rng: np.random.Generator) -> Arguments:
    """About a quarter, by a covariate that acts the other way round among the treated."""
    slope = np.where(given["treatment"] > 0, 1.0, -0.5)
    lost = rng.random(len(z)) < expit(-1.2 + slope * z[:, 1].clip(-2, 2))
    return {"y": np.where(lost, np.nan, given["y"])}


def confounder_with_gaps(given: Arguments, z: np.ndarray, rng: np.random.Generator) -> Arguments:
    column = given["X"][_CONFOUNDER].astype(float).mask(rng.random(len(z)) < 0.3)
    return {"X": given["X"].assign(**{_CONFOUNDER: column})}


def rows_of_weight_zero(given: Arguments, z: np.ndarray, rng: np.random.Generator) -> Arguments:
    """A tenth, whose outcome is a code."""
    unused = rng.random(len(z)) < 0.1
    weights = np.where(unused, 0, given.get("sample_weight", 1.0))
    return {"y": np.where(unused, -99, given["y"]), "sample_weight": weights}


def stray_cells(given: Arguments, z: np.ndarray, rng: np.random.Generator) -> Arguments:
    """One missing cell, a level of two rows, and a category whose levels are all rare."""
    places = rng.permutation(len(z))
    strays = {
        "x2": given["X"]["x2"].mask(places == 0),
        "channel": np.where(places < 2, "fax", rng.choice(["web", "shop"], len(z))),
        "postcode": np.char.add("P", (places // 3).astype(str)),
    }
    return {"X": given["X"].assign(**strays)}


def near_twin(given: Arguments, z: np.ndarray, rng: np.random.Generator) -> Arguments:
    twin = given["X"][_CONFOUNDER] + 0.1 * rng.normal(size=len(z))
    return {"X": given["X"].assign(twin=twin)}


AFTERWARDS: dict[str, Callable[[Arguments, np.ndarray, np.random.Generator], Arguments]] = {
    "lost outcomes": lost_outcomes,
    "confounder with gaps": confounder_with_gaps,
    "rows of weight 0": rows_of_weight_zero,
    "stray cells": stray_cells,
    "near twin": near_twin,
}
