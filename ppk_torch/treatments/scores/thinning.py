"""A model of the treatment from a bounded number of rows, which every process can hold."""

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
    **settings: Any,
) -> tuple[Model, np.ndarray]:
    """The model and the rows' logits. A large table is thinned evenly along ``order``."""
    shards = sampling.shards
    start, total = shards.span(len(x))
    if total > MOST_ROWS:
        wanted = np.arange(MOST_ROWS) * total // MOST_ROWS
        some = shards.placed(places(shards, target, row_dot(x, order)), wanted)
        score = fit(some(x), some(target), sampling.gathered(some), **settings)[0]
        return score, score(x)
    every = shards.at(len(x), np.arange(total))
    score, logits = fit(every(x), every(target), sampling.gathered(every), **settings)
    return score, logits[start : start + len(x)]
