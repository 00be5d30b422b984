"""Designs in which like rows never get different treatments, known by their marks."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from ppk_torch.data.covariates import Category
from ppk_torch.study.sample import Sample

# Above this area under the ROC curve, a number all but tells which side a row is on.
SEPARATED = 0.997
_FEWEST_SWITCHES, _MOST_PERIODS = 5, 1000


def area_under_curve(values: np.ndarray, is_treated: np.ndarray) -> np.ndarray:
    """For each column of ``values``, the chance that a treated row's is above another row's."""
    order = rankdata(values, axis=0)
    return 0.5 + (order[is_treated].mean(axis=0) - order[~is_treated].mean(axis=0)) / len(values)


def cutoff(sample: Sample, side: np.ndarray) -> str | None:
    """The quantity whose value decides the treatment, if any. The rows are in one process."""
    columns, compared = np.flatnonzero(sample.encoder.continuous), side >= 0
    areas = area_under_curve(sample.x[compared][:, columns], side[compared] == 1)
    deciding = columns[np.abs(areas - 0.5) > SEPARATED - 0.5]
    return sample.encoder.sources[deciding[0]] if len(deciding) else None


def rollout(sample: Sample, side: np.ndarray) -> str | None:
    """The period, if units start the treatment in turn and never stop. Rows are in one process."""
    blocks = [covariate for covariate, _ in sample.encoder.blocks()]
    units = [pd.factorize(sample.table[c.name])[0] for c in blocks if isinstance(c, Category)]
    units += [] if sample.sampling.clusters is None else [sample.sampling.clusters]
    for covariate in blocks if units else ():
        period, values = pd.factorize(sample.table[covariate.name].astype(object), sort=True)
        if 3 <= len(values) <= _MOST_PERIODS and any(_switch_on(u, period, side) for u in units):
            return covariate.name
    return None


def _switch_on(unit: np.ndarray, period: np.ndarray, side: np.ndarray) -> bool:
    """Whether the units' treatment changes only from one period to the next, and only upwards."""
    order = np.lexsort((-side, period, unit))
    order = order[side[order] >= 0]
    steps = np.diff(side[order])[np.diff(unit[order]) == 0]
    return bool(np.sum(steps > 0) >= _FEWEST_SWITCHES and not np.any(steps < 0))
