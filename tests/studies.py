"""Fits that the tests of inference, the report and the ecosystem share. None may change them."""

from functools import cache

import numpy as np
import pandas as pd

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.data.sampling import INDEPENDENT
from ppk_torch.diagnostics.validation import Validation
from ppk_torch.treatments.influence import CrossFitted

PAPER = {"preset": "paper", "n_inducing_points": "auto", "standardize_outcome": True}


def draw(n_rows=400, seed=0):
    """Covariates, outcome and treatment. The effect is 1, or 3 in Köln."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.integers(20, 80, n_rows),
            "income": rng.lognormal(10, 1, n_rows),
            "city": rng.choice(["Lyon", "Köln", "Porto"], n_rows, p=[0.4, 0.3, 0.3]),
        }
    )
    t = (rng.uniform(size=n_rows) < propensity(X)).astype(int).rename("coached")
    y = X.age / 20 + t * effect(X) + rng.normal(size=n_rows)
    return X, y.rename("sales"), t


def propensity(X):
    return 0.1 + X.age / 130


def effect(X):
    return 1.0 + 2 * (X.city == "Köln")


def quick(**options):
    settings = {"n_regions": 3, "n_boundary_points": 4, "n_inducing_points": 16, "verbose": False}
    return PropensityPatchworkKriging(**{**settings, **options})


@cache
def fitted(preset="default"):
    X, y, t = draw()
    model = quick() if preset == "default" else quick(**PAPER)
    return model.fit(X, y, treatment=t)


def dense_posterior(model, X):
    posterior = model.effect_distribution(X)
    return posterior.mean.numpy(), posterior.covariance_matrix.numpy()


def oracle_rows(x, effect, rng, noise=1.0):
    """Confounded rows with their true nuisances, to test a statistic apart from any model."""
    score = 1 / (1 + np.exp(-x[:, 0]))
    t = rng.binomial(1, score).astype(float)
    y = x[:, 0] + t * effect + noise * rng.standard_normal(len(x))
    return CrossFitted(y, t, score, x[:, 0], effect, INDEPENDENT)


def judged_without_a_model(predicted, observed):
    """Rows with any `predicted` effects. Their contrast only says that overlap is good."""
    n_rows = len(predicted)
    x, variance = np.empty((n_rows, 0)), np.ones(n_rows)
    return Validation(*fitted().contrasts_, x, observed, predicted, variance, np.arange(n_rows))
