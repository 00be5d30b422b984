"""Whether the two sides of a contrast are alike: in their scores, and in their covariates."""

import numpy as np
import pandas as pd

from ppk_torch.data.covariates import Quantity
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


def balance(contrast: Contrast, target: str = "all") -> pd.DataFrame:
    """Each encoded column's difference: unadjusted, weighted, and averaged within regions.

    Then each side's mean and deviation, and its mean as weighted to the ``target``.
    """
    contrast.sample.treatment.check_target(target)
    x, arms = _scaled(contrast), _arms(contrast)
    tilted = inverse_propensity_weights(contrast, target)

    def difference(weights: np.ndarray) -> pd.Series:
        treated_mean, control_mean = ((weights * arm) @ x / (weights @ arm) for arm in arms)
        return treated_mean - control_mean

    regional = balance_by_region(contrast)
    # A region that lacks an arm has no difference, and no say in the average.
    sizes = np.bincount(training_regions(contrast.fit), contrast.sample.weights, len(regional))
    sizes = sizes * regional.notna().all(axis=1)
    columns = {
        "unadjusted": difference(contrast.sample.weights),
        "weighted": difference(tilted),
        "within_regions": regional.mul(sizes, axis=0).sum() / sizes.sum(),
    }
    table = pd.concat([pd.DataFrame(columns), _by_side(contrast, tilted)], axis=1)
    return table.rename_axis("covariate")


def _by_side(contrast: Contrast, tilted: np.ndarray) -> pd.DataFrame:
    """In the covariates' own units, over the rows that have a value. Dates count in days."""
    sample, encoder = contrast.sample, contrast.sample.encoder
    present = np.ones(sample.x.shape, dtype=bool)
    for covariate, span in encoder.blocks():
        if isinstance(covariate, Quantity):
            values = slice(span.start, span.stop - bool(covariate.n_missing))
            present[:, values] = sample.table[covariate.name].notna().to_numpy()[:, None]
    x, raw, weighted = sample.x * present, {}, {}

    def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        total = weights @ present
        return weights @ values / np.where(total > 0, total, np.nan)

    for name, side in zip(("control", "treated"), _arms(contrast)[::-1], strict=True):
        first, second = (mean(own, sample.weights * side) for own in (x, x * x))
        raw[f"{name}_mean"] = first * encoder.scale + encoder.centre
        raw[f"{name}_sd"] = np.sqrt((second - first**2).clip(0)) * encoder.scale
        weighted[f"weighted_{name}_mean"] = mean(x, tilted * side) * encoder.scale + encoder.centre
    return pd.DataFrame(raw | weighted, list(encoder.names)).iloc[encoder.listing_order]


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
