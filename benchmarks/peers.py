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


def boosted_r_learner(draw: Draw, threads: int = 1) -> Estimate:
    """The R-learner by LightGBM in five folds, with every stage stopped early. No intervals."""
    import lightgbm

    X, n_rows = draw.X, len(draw.y)
    fold = np.random.default_rng(0).integers(5, size=n_rows)

    def boost(
        target: np.ndarray, weight: Any, learn: np.ndarray, watch: np.ndarray, **settings: Any
    ) -> Any:
        learning, watched = (
            lightgbm.Dataset(X[rows], target[rows], weight=None if weight is None else weight[rows])
            for rows in (learn, watch)
        )
        settings |= {"learning_rate": 0.05, "num_threads": threads, "verbose": -1, "seed": 0}
        stop = lightgbm.early_stopping(20, verbose=False)
        return lightgbm.train(settings, learning, 2000, [watched], callbacks=[stop])

    def out_of_fold(target: np.ndarray, **settings: Any) -> np.ndarray:
        predicted = np.empty(n_rows)
        for k in range(5):
            held, watch = fold == k, fold == (k + 1) % 5
            predicted[held] = boost(target, None, ~(held | watch), watch, **settings).predict(
                X[held]
            )
        return predicted

    leaf = max(20, n_rows // 2000)
    residual = draw.y - out_of_fold(draw.y, objective="l2", num_leaves=31, min_data_in_leaf=leaf)
    w = draw.t - out_of_fold(draw.t, objective="binary", num_leaves=8).clip(0.02, 0.98)
    last = {"objective": "l2", "num_leaves": 4, "min_data_in_leaf": max(20, n_rows // 200)}
    models = [boost(residual / w, w**2, fold != k, fold == k, **last) for k in range(5)]
    effect = np.mean([model.predict(draw.X_test) for model in models], axis=0)
    return Estimate(effect, effect, effect)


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
