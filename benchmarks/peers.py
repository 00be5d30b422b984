"""Other packages' estimators, set the same way in every comparison.

Each imports its package when called, so a run needs only the peers that it uses.
"""

from typing import Any

import numpy as np

from benchmarks.cases import Draw
from benchmarks.scores import ALPHA, Estimate


def causal_forest(draw: Draw, threads: int = 1) -> Estimate:
    """EconML's generalised random forest of 1,000 trees, on cross-fitted residuals."""
    from econml.dml import CausalForestDML

    forest = CausalForestDML(n_estimators=1000, n_jobs=threads, **_residual_models())
    forest.fit(draw.y, draw.t, X=draw.X)
    lower, upper = forest.effect_interval(draw.X_test, alpha=ALPHA)
    return Estimate(forest.effect(draw.X_test), lower, upper)


def r_learner(draw: Draw, threads: int = 1) -> Estimate:
    """The R-learner, with a random forest whose little bags give the intervals."""
    from econml.dml import NonParamDML
    from econml.grf import RegressionForest

    forest = RegressionForest(n_estimators=200, n_jobs=threads, random_state=0)
    learner = NonParamDML(model_final=forest, **_residual_models())
    learner.fit(draw.y, draw.t, X=draw.X)
    columns = learner.model_cate.predict(draw.X_test, interval=True, alpha=ALPHA)
    return Estimate(*(column.ravel() for column in columns))


def bcf(draw: Draw, threads: int = 1) -> Estimate:
    """stochtree's Bayesian causal forest: 10 grow-from-root sweeps, then 500 MCMC draws."""
    from stochtree import BCFModel

    settings = {"random_seed": 0, "num_threads": threads}
    sampler = BCFModel()
    sampler.sample(draw.X, draw.t, draw.y, num_gfr=10, num_mcmc=500, general_params=settings)
    effects = sampler.predict(draw.X_test, np.ones(len(draw.X_test)), terms="cate")  # (n, draws)
    lower, upper = np.quantile(effects, [ALPHA / 2, 1 - ALPHA / 2], axis=1)
    return Estimate(effects.mean(axis=1), lower, upper)


def _residual_models() -> dict[str, Any]:
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    return {
        "model_y": HistGradientBoostingRegressor(early_stopping=True, random_state=0),
        "model_t": make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)),
        "discrete_treatment": True,
        "cv": 5,
        "random_state": 0,
    }
