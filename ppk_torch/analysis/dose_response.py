"""The mean outcome if every row had the same dose."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.analysis.estimates import Estimates, sandwich
from ppk_torch.analysis.overlap import warn_about_doses
from ppk_torch.analysis.subjects import Subjects
from ppk_torch.errors import InputError

_USUAL_POINTS, _USUAL_RANGE, _MOST_DOSES = 25, (0.05, 0.95), 1000
# The posterior's doubt about a mean over rows hardly depends on which rows those are.
_DOUBT_CELLS, _CHUNK_CELLS = 250_000, 5_000_000


def dose_response(rows: Subjects, doses: Any = None) -> Estimates:
    """The posterior of the mean over these rows. Training rows add their sampling error."""
    state, sample, shards = rows.state, rows.state.sample, rows.shards
    if sample.n_arms:
        raise InputError(
            f"The treatment {sample.treatment_name!r} was taken as arms, so there is no dose "
            "response. Use average_effect(), or fit with treatment_kind='dose'."
        )
    rows.require_every_covariate("A dose response")
    if doses is None:
        low, high = (shards.quantile(sample.t, level) for level in _USUAL_RANGE)
        doses = np.unique(np.linspace(low, high, _USUAL_POINTS))
    if not 1 <= np.size(doses) <= _MOST_DOSES:
        raise InputError(f"doses has {np.size(doses):,} values. Give from 1 to {_MOST_DOSES:,}.")
    doses = sample.arms.encode(doses, np.size(doses))
    warn_about_doses(state, rows.x, doses)
    weights = rows.weights(None)
    shares = (weights / shards.sum(weights.sum()))[:, None]
    parts = np.array_split(rows.x, 1 + max(shards.gather(len(rows))) * len(doses) // _CHUNK_CELLS)
    outcomes = np.concatenate([state.outcomes_at(part, doses) for part in parts])
    mean, x, own = shards.sum((shares * outcomes).sum(0)), rows.x, shares
    if shards.count(x) * len(doses) > _DOUBT_CELLS:
        some = rows.sampled()
        state, x = some.state, some.x[some.typical(_DOUBT_CELLS // len(doses))]
        own = np.full((len(x), 1), 1 / len(x))
    doubt = state.weighted_outcomes(x, own, doses)[1]
    index = pd.Index(doses, name=sample.treatment_name)
    if not rows.is_training:
        return Estimates(index, mean, doubt)
    return Estimates(index, mean, *sandwich(shares * (outcomes - mean), sample.sampling)).widened(
        doubt
    )
