"""Fits that the tests of wording and of plots share. None may change them."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np

from ppk_torch.errors import PPKWarning
from ppk_torch.estimator import with_contrasts
from ppk_torch.fitted.contrast import contrasts_of
from tests.studies import draw, quick


@cache
def yes_no():
    X, y, t = draw()
    y = (y > 3).astype(int).rename("bought")
    return quick().fit(X, y, treatment=t), (X, y, t)


@cache
def poor_overlap():
    """Few rows are treated, and they are old."""
    X, y, _ = draw(600)
    old = X.age + np.random.default_rng(0).logistic(0, 3, len(X)) > 72
    with warnings.catch_warnings(action="ignore", category=PPKWarning):
        return quick().fit(X, y + old, treatment=old)


@cache
def lower_is_better(model):
    """The option does not change the fit, so none is repeated."""
    parameters = {**model.fit_.parameters, "lower_is_better": True}
    fit = replace(model.fit_, parameters=parameters, lower_is_better=True)
    return with_contrasts(model, contrasts_of(fit)).set_params(lower_is_better=True)
