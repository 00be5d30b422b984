"""The mean outcome if every row had the same dose."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.errors import InputError
from ppk_torch.fitted.outcomes import outcomes_under, weighted_outcomes
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.subjects import Subjects
from ppk_torch.inference.support import warn_if_extrapolated

_USUAL_POINTS, _USUAL_RANGE, _MOST_DOSES = 25, (0.05, 0.95), 1000
# The posterior variance of a mean over rows hardly depends on which rows those are.
_VARIANCE_CELLS, _CHUNK_CELLS = 250_000, 5_000_000


def dose_response(rows: Subjects, doses: Any = None) -> Estimates:
    """The posterior of the mean over these rows. Training rows add their sampling error."""
    contrast, sample, shards = rows.contrast, rows.sample, rows.shards
    sample.treatment.require("dose_response")
    rows.require_every_covariate("A dose response")
    if doses is None:
        low, high = (shards.quantile(sample.t, level) for level in _USUAL_RANGE)
        doses = np.unique(np.linspace(low, high, _USUAL_POINTS))
    if not 1 <= np.size(doses) <= _MOST_DOSES:
        raise InputError(f"doses has {np.size(doses):,} values. Give from 1 to {_MOST_DOSES:,}.")
    doses = sample.treatment.encode(doses, np.size(doses))
    warn_if_extrapolated(contrast.fit, rows.x, doses)
    weights = rows.weights(None)
    shares = (weights / shards.sum(weights.sum()))[:, None]
    parts = np.array_split(rows.x, 1 + max(shards.gather(len(rows))) * len(doses) // _CHUNK_CELLS)
    outcomes = np.concatenate([outcomes_under(contrast, part, doses) for part in parts])
    mean, x, own = shards.sum((shares * outcomes).sum(0)), rows.x, shares
    if shards.count(x) * len(doses) > _VARIANCE_CELLS:
        some = rows.subsample()
        contrast, x = some.contrast, some.x[some.typical(_VARIANCE_CELLS // len(doses))]
        own = np.full((len(x), 1), 1 / len(x))
    covariance = weighted_outcomes(contrast, x, own, doses)[1]
    index = pd.Index(doses, name=sample.treatment.name)
    if not rows.is_training:
        return Estimates(index, mean, covariance)
    influence = shares * (outcomes - mean)
    return Estimates(index, mean, *sandwich(influence, sample.sampling)).widened(covariance)
