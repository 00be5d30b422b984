"""A model of the treatment, fitted on a bounded share of a table's rows."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ppk_torch.data.sampling import Sampling
from ppk_torch.runtime.routes import places
from ppk_torch.treatments.protocol import Score
from ppk_torch.treatments.scores.models import row_dot

MOST_ROWS = 100_000
Model = TypeVar("Model", bound=Score)


def fit_on_some(
    fit: Callable[..., tuple[Model, np.ndarray]],
    x: np.ndarray,
    target: np.ndarray,
    sampling: Sampling,
    order: np.ndarray,
    *columns: np.ndarray,
    **settings: Any,
) -> tuple[Model, np.ndarray]:
    """The model, and each row's logit without that row. ``fit`` takes any further ``columns`` too.

    A large table is thinned evenly along ``order``.
    """
    shards = sampling.shards
    start, total = shards.span(len(x))
    if total > MOST_ROWS:
        wanted = np.arange(MOST_ROWS) * total // MOST_ROWS
        some = shards.placed(places(shards, target, row_dot(x, order)), wanted)
    else:
        some = shards.at(len(x), np.arange(total))
    given = some(x), some(target), sampling.gathered(some), *map(some, columns)
    score, held_out = fit(*given, **settings)
    used = some(start + np.arange(len(x))) - start
    own = (used >= 0) & (used < len(x))
    logits = score(x) if total > MOST_ROWS else np.empty(len(x))
    logits[used[own]] = held_out[own]
    return score, logits
