"""A model of the treatment, fitted on a bounded share of a table's rows."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ppk_torch.data.sampling import Sampling
from ppk_torch.treatments.protocol import Score
from ppk_torch.treatments.scores.thinning import Thinned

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

    A large table is thinned evenly along the ``target`` and then ``order``.
    """
    thinned = Thinned.of(x, target, order, sampling.shards)
    some = thinned.some
    given = some(x), some(target), sampling.gathered(some), *map(some, columns)
    score, held_out = fit(*given, **settings)
    return score, thinned.logits(score, held_out)
