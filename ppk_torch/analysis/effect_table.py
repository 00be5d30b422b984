"""Each row's effect, with its interval and its place among the regions."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.analysis.estimates import critical_value
from ppk_torch.presets.state import FittedState


def effect_table(state: FittedState, X: Any, alpha: float) -> pd.DataFrame:
    """Of the rows of ``X``, or of the training rows if that is None."""
    quantile = critical_value(alpha)
    if X is None:
        state.share_training_effects()
        (mean, variance), scores, regions = state.training_effects, state.scores, state.regions
    else:
        design = state.sample.encoder.transform(X)
        mean, variance = state.effects(design.x, design.unseen)
        scores, regions = state.propensity_score(design.x), state.region(design.x)
    error, possible = np.sqrt(variance), state.link.kind.effect_range
    columns = {
        "effect": mean,
        "std_error": error,
        "lower": (mean - quantile * error).clip(*possible),
        "upper": (mean + quantile * error).clip(*possible),
        "propensity": scores,
        "region": regions,
    }
    return pd.DataFrame(columns, index=X.index if isinstance(X, pd.DataFrame) else None)
