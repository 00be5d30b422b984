"""Standardised differences in the covariates between treated and control rows."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppk_torch.analysis.overlap import inverse_propensity_weights

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

BALANCED = 0.1


def balance(state: "FittedState") -> pd.DataFrame:
    """For each encoded column: unadjusted, after weighting, and averaged within regions."""
    x, arms = _scaled(state), (state.side == 1, state.side == 0)

    def difference(weights: np.ndarray) -> pd.Series:
        treated_mean, control_mean = ((weights * arm) @ x / (weights @ arm) for arm in arms)
        return treated_mean - control_mean

    regional = balance_by_region(state)
    # A region that lacks an arm has no difference, and no say in the average.
    sizes = np.bincount(state.regions, state.sample.weights, len(regional)) * regional.notna().all(
        axis=1
    )
    columns = {
        "unadjusted": difference(state.sample.weights),
        "weighted": difference(inverse_propensity_weights(state)),
        "within_regions": regional.mul(sizes, axis=0).sum() / sizes.sum(),
    }
    return pd.DataFrame(columns).rename_axis("covariate")


def balance_by_region(state: "FittedState") -> pd.DataFrame:
    """A row for each region and a column for each encoded column; NaN where an arm is absent."""
    x, weights = _scaled(state), pd.Series(state.sample.weights)

    def means(arm: np.ndarray) -> pd.DataFrame:
        sums = x[arm].mul(weights[arm], axis=0).groupby(state.regions[arm]).sum()
        return sums.div(weights[arm].groupby(state.regions[arm]).sum(), axis=0)

    treated_mean, control_mean = means(state.side == 1), means(state.side == 0)
    return (treated_mean - control_mean).reindex(pd.RangeIndex(state.n_regions, name="region"))


def _scaled(state: "FittedState") -> pd.DataFrame:
    """The design matrix, in units of the standard deviation pooled over the two arms."""
    x = state.sample.x
    pooled = np.sqrt((x[state.side == 1].var(axis=0) + x[state.side == 0].var(axis=0)) / 2)
    # A column that equals the treatment has no spread within an arm: use its overall spread.
    scale = np.where(pooled > 1e-8, pooled, 1)
    return pd.DataFrame(x / scale, columns=list(state.sample.encoder.names))
