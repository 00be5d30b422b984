"""The error that few events leave, and that the residuals cannot show.

An estimate's variance is the sum of its squared terms, a × residual. Where events are rare that sum
rests on a few rows, and with none it is nearly 0. So each side of the contrast is given `UNSEEN`
more events, at rows of the weight a that is typical there, as Agresti and Caffo (2000) do for two
proportions. Where events are many, that adds about what Student's t would.

An event is an outcome other than the usual one. If no value is usual, every outcome is one.
"""

from typing import Any

import numpy as np

from ppk_torch.inference.estimates import gram
from ppk_torch.treatments.influence import CrossFitted

UNSEEN = 2


def unseen_events(observed: CrossFitted, on_residuals: Any) -> np.ndarray:
    """The covariance to add to q estimates with these weights (n, q), which may be sparse."""
    shards, squares = observed.sampling.shards, np.square(observed.raw_residual)
    is_event, counts = _events(observed), observed.weights * observed.has_outcome
    # The mean square of an event's residual, in the whole study.
    pooled = shards.sum(counts @ squares) / max(shards.sum(counts @ is_event), 1e-300)
    covariance = np.zeros((on_residuals.shape[1],) * 2)
    for side in (0, 1):
        rows = (observed.side == side) & observed.has_outcome
        weights = on_residuals[np.flatnonzero(rows)]
        products = gram(weights, shards)
        lengths = np.sqrt(np.diag(products)).clip(1e-150)
        shares = weights * (1 / lengths)
        shares = shares * shares
        typical = shards.sum((shares * shares).sum(0))  # one over the effective number of rows
        event_share, mean_square = (shards.sum(own[rows] @ shares) for own in (is_event, squares))
        n_events = event_share / typical.clip(1e-300)
        own_size = mean_square / event_share.clip(1e-300)
        # The study's size of an event counts as one event of the estimate's own.
        size = pooled ** (1 / (1 + n_events)) * own_size.clip(0, 1e300) ** (1 - 1 / (1 + n_events))
        scale = np.sqrt(UNSEEN * size * typical)
        covariance += products * scale * scale[:, None]
    return covariance


def _events(observed: CrossFitted) -> np.ndarray:
    """(n,), 1 where the outcome is not the commonest of the least, the greatest and the median."""
    shards = observed.sampling.shards
    y = observed.y[observed.has_outcome & (observed.weights > 0)]
    candidates = (*shards.ends(y), shards.quantile(y, 0.5, "lower"))
    usual = max(candidates, key=lambda value: shards.sum(np.sum(y == value)))
    return 1.0 * (observed.y != usual)
