"""Whether the two sides of a contrast are alike: in their scores, and in their covariates."""

import numpy as np
import pandas as pd

from ppk_torch.data.sampling import effective_counts
from ppk_torch.fitted.contrast import Contrast, training_chances, training_sides
from ppk_torch.fitted.parts import training_regions
from ppk_torch.inference.support import inverse_propensity_weights
from ppk_torch.treatments.influence import is_extreme

BALANCED = 0.1


def overlap(contrast: Contrast) -> pd.DataFrame:
    weights, records, shards = inverse_propensity_weights(contrast), [], contrast.sample.shards
    for arm in (0, 1):
        member = (training_sides(contrast) == arm) & (contrast.sample.weights > 0)
        scores, own = training_chances(contrast).after[member], weights[member]
        least, most = shards.ends(scores)
        records.append(
            {
                "n_rows": shards.count(scores),
                "effective_rows": shards.sum(effective_counts(own, shards).sum()),
                "min_score": least,
                "median_score": shards.quantile(scores, 0.5),
                "max_score": most,
                "share_extreme": shards.mean(is_extreme(scores)),
            }
        )
    return pd.DataFrame(records, index=pd.Index(["control", "treated"], name="arm"))


def balance(contrast: Contrast) -> pd.DataFrame:
    """Each encoded column's difference: unadjusted, weighted, and averaged within regions."""
    x, arms = _scaled(contrast), _arms(contrast)

    def difference(weights: np.ndarray) -> pd.Series:
        treated_mean, control_mean = ((weights * arm) @ x / (weights @ arm) for arm in arms)
        return treated_mean - control_mean

    regional = balance_by_region(contrast)
    # A region that lacks an arm has no difference, and no say in the average.
    sizes = np.bincount(training_regions(contrast.fit), contrast.sample.weights, len(regional))
    sizes = sizes * regional.notna().all(axis=1)
    columns = {
        "unadjusted": difference(contrast.sample.weights),
        "weighted": difference(inverse_propensity_weights(contrast)),
        "within_regions": regional.mul(sizes, axis=0).sum() / sizes.sum(),
    }
    return pd.DataFrame(columns).rename_axis("covariate")


def balance_by_region(contrast: Contrast) -> pd.DataFrame:
    """A row for each region and a column for each encoded column; NaN where an arm is absent."""
    x, weights = _scaled(contrast), pd.Series(contrast.sample.weights)
    regions = training_regions(contrast.fit)

    def means(arm: np.ndarray) -> pd.DataFrame:
        sums = x[arm].mul(weights[arm], axis=0).groupby(regions[arm]).sum()
        return sums.div(weights[arm].groupby(regions[arm]).sum(), axis=0)

    treated_mean, control_mean = map(means, _arms(contrast))
    every = pd.RangeIndex(contrast.fit.n_regions, name="region")
    return (treated_mean - control_mean).reindex(every)


def _arms(contrast: Contrast) -> tuple[np.ndarray, np.ndarray]:
    """Which of the rows with weight are treated, and which are controls."""
    side = np.where(contrast.sample.weights > 0, training_sides(contrast), -1)
    return side == 1, side == 0


def _scaled(contrast: Contrast) -> pd.DataFrame:
    """The design matrix, in units of the standard deviation pooled over the two arms."""
    x = contrast.sample.x
    pooled = np.sqrt(sum(x[arm].var(axis=0) for arm in _arms(contrast)) / 2)
    # A column that equals the treatment has no spread within an arm: use its overall spread.
    scale = np.where(pooled > 1e-8, pooled, 1)
    encoder = contrast.sample.encoder
    return pd.DataFrame(x / scale, columns=list(encoder.names)).iloc[:, encoder.listing_order]
