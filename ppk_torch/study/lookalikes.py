"""Designs in which like rows never get different treatments, known by their marks."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from ppk_torch.data.covariates import Category
from ppk_torch.study.sample import Sample

# Above this area under the ROC curve, a number all but tells which side a row is on.
SEPARATED = 0.997
# So many units that all switch the same way do so by chance once in 4,000 times.
_FEWEST_SWITCHES = 12
_MOST_ROWS = 50_000


def area_under_curve(values: np.ndarray, is_treated: np.ndarray) -> np.ndarray:
    """For each column of ``values``, the chance that a treated row's is above another row's."""
    order = rankdata(values, axis=0)
    return 0.5 + (order[is_treated].mean(axis=0) - order[~is_treated].mean(axis=0)) / len(values)


def cutoff(sample: Sample, is_treated: np.ndarray) -> str | None:
    """The quantity whose value decides the treatment, if any. The rows are in one process."""
    columns = np.flatnonzero(sample.encoder.continuous)
    areas = area_under_curve(sample.x[:, columns], is_treated)
    deciding = columns[np.abs(areas - 0.5) > SEPARATED - 0.5]
    return sample.encoder.sources[deciding[0]] if len(deciding) else None


def rollout(sample: Sample, is_treated: np.ndarray, by_category: bool) -> str | None:
    """The period, if units start the treatment in turn and never stop. Rows are in one process.

    Units are the clusters, or ``by_category`` the levels of any category too.
    """
    covariates = [covariate for covariate, _ in sample.encoder.blocks()]
    categories = [c.name for c in covariates if by_category and isinstance(c, Category)]
    units = [pd.factorize(sample.table[name])[0] for name in categories]
    units += [] if sample.sampling.clusters is None else [sample.sampling.clusters]
    for unit in units:
        rows = unit % (1 + len(unit) // _MOST_ROWS) == 0
        for name in sample.encoder.used:
            period, values = pd.factorize(sample.table[name][rows], sort=True)
            # Units share their periods, and there is a time before and after each start.
            if 3 <= len(values) <= len(period) / 3 and _switch_on(
                unit[rows], period, is_treated[rows]
            ):
                return name
    return None


def _switch_on(unit: np.ndarray, period: np.ndarray, is_treated: np.ndarray) -> bool:
    """Whether the units' treatment changes only from one period to the next, and only upwards."""
    order = np.lexsort((~is_treated, period, unit))
    steps = np.diff(1 * is_treated[order])[np.diff(unit[order]) == 0]
    return bool(np.sum(steps > 0) >= _FEWEST_SWITCHES and not np.any(steps < 0))
