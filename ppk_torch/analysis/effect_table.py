"""Each row's effect, with its interval and its place among the regions."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.analysis.best_arm import best_of
from ppk_torch.analysis.estimates import critical_value
from ppk_torch.data import Arms
from ppk_torch.presets.state import FittedState


def effect_table(state: FittedState, X: Any, alpha: float) -> pd.DataFrame:
    """Of the rows of ``X``, or of the training rows if that is None."""
    sample, quantile = state.sample, critical_value(alpha)
    design = None if X is None else sample.encoder.transform(X, sample.modifiers)
    x, unseen = (sample.x, None) if design is None else (design.x, design.unseen)
    if state.has_several_effects:
        columns = _for_each_arm(state, x, unseen, quantile)
    elif design is None:
        state.share_training_effects()
        columns = {
            **interval_columns(state, *state.training_effects, quantile),
            "propensity": state.propensities,
        }
    else:
        columns = interval_columns(state, *state.effects(x, unseen), quantile)
        columns["propensity"] = state.propensity_score(x)
    columns["region"] = state.regions if design is None else state.region(x)
    if design is not None and not design.whole:
        del columns["region"]
    if not sample.n_arms or "region" not in columns:
        columns.pop("propensity", None)
    return pd.DataFrame(columns, index=X.index if isinstance(X, pd.DataFrame) else None)


def interval_columns(
    state: FittedState, mean: np.ndarray, variance: np.ndarray, quantile: float
) -> dict[str, np.ndarray]:
    error, possible = np.sqrt(variance), state.link.kind.effect_range
    return {
        "effect": mean,
        "std_error": error,
        "lower": (mean - quantile * error).clip(*possible),
        "upper": (mean + quantile * error).clip(*possible),
    }


def _for_each_arm(
    state: FittedState, x: np.ndarray, unseen: np.ndarray | None, quantile: float
) -> dict[str, np.ndarray]:
    arms, (mean, covariance) = state.sample.arms, state.joint_effects(x, unseen)
    columns: dict[str, np.ndarray] = {}
    assert isinstance(arms, Arms)
    for j, label in enumerate(arms.labels[1:]):
        own = interval_columns(state, mean[:, j], covariance[:, j, j].clip(0), quantile)
        columns |= {f"{name}[{label}]": values for name, values in own.items()}
    best = best_of(arms, mean, covariance, None, state.sign)
    return columns | {name: best[name].to_numpy() for name in ("best_arm", "probability")}
