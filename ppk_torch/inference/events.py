"""The error that few events leave, and that the residuals cannot show.

An event is an outcome other than the usual one, such as a yes among noes or an amount among zeros.
An estimate's variance is the sum of its squared terms, a × residual. Where events are rare that sum
rests on a few rows, and with none it is nearly 0. So each side of the contrast is given more
events, at rows of the weight a that is typical there, as Agresti and Caffo (2000) do for two
proportions.
"""

from typing import Any

import numpy as np

from ppk_torch.inference.estimates import gram
from ppk_torch.treatments.influence import CrossFitted

# A side without events gets two, which gives about the rule of three. One with twenty needs none.
_UNSEEN, _ENOUGH = 2, 20
# An outcome has a usual value if this share of the rows have it.
_USUAL_SHARE = 0.25


def unseen_events(observed: CrossFitted, on_residuals: Any) -> np.ndarray:
    """The covariance to add to q estimates with these weights (n, q), which may be sparse."""
    covariance = np.zeros((on_residuals.shape[1],) * 2)
    if (is_event := _events(observed)) is None:
        return covariance
    shards, squares = observed.sampling.shards, np.square(observed.raw_residual)
    counts = observed.weights * observed.has_outcome
    # The mean square of an event's residual, in the whole study.
    pooled = shards.sum(counts @ squares) / (shards.sum(counts @ is_event) or 1)
    for side in (0, 1):
        rows = np.flatnonzero((observed.side == side) & observed.has_outcome)
        weights = on_residuals[rows]
        shares = abs(weights)
        shares = shares * (1 / shards.sum(shares.sum(0)).clip(1e-150))
        typical = shards.sum((shares * shares).sum(0))  # one over Kish's effective number of rows
        event_share, mean_square = (shards.sum(own[rows] @ shares) for own in (is_event, squares))
        n_events = event_share / typical.clip(1e-300)
        own_size = mean_square / event_share.clip(1e-100)
        # The study's size of an event counts as one event of the estimate's own.
        size = pooled ** (1 / (1 + n_events)) * own_size ** (n_events / (1 + n_events))
        scale = np.sqrt(_UNSEEN * (1 - n_events / _ENOUGH).clip(0) * size * typical)
        if scale.any():
            covariance += gram(weights, shards) * scale * scale[:, None]
    return covariance


def _events(observed: CrossFitted) -> np.ndarray | None:
    """(n,), 1 at each event. None unless an end or the median is a usual value."""
    shards = observed.sampling.shards
    y = observed.y[observed.has_outcome & (observed.weights > 0)]
    if not shards.count(y):
        return None
    candidates = (*shards.ends(y), shards.quantile(y, 0.5, "lower"))
    share, usual = max((shards.mean(y == value), value) for value in candidates)
    return 1.0 * (observed.y != usual) if share >= _USUAL_SHARE else None
