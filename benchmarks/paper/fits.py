"""Fit the paper's model, paying for each tuning once."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.cache import Cache, Record
from benchmarks.cases import Draw
from benchmarks.scores import ALPHA, Estimate
from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import PPKWarning


class Tuning(NamedTuple):
    """Each region's hyperparameters, and the CPU seconds that finding them took."""

    hyperparameters: pd.DataFrame
    seconds: float


def fit(
    draw: Draw, n_regions: int, n_boundary_points: int, **options: object
) -> PropensityPatchworkKriging:
    """The paper's model. Its warnings about the grid's edge and the outcome's level are known."""
    model = PropensityPatchworkKriging(
        preset="paper",
        n_regions=n_regions,
        n_boundary_points=n_boundary_points,
        verbose=False,
        **options,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PPKWarning)
        return model.fit(draw.X, draw.y, treatment=draw.t)


def tune(
    draw: Draw, name: str, n_regions: int, optimizer: str, cache: Cache, **options: object
) -> Tuning:
    """Tune on the draw called `name`. The paper tunes without boundary points, so any B can follow.

    The paper defines the result, so the record is not keyed by this package's source.
    """

    def search() -> Record:
        with stopwatch() as elapsed:
            model = fit(draw, n_regions, 0, optimizer=optimizer, **options)
        return {"hyperparameters": model.hyperparameters_.to_dict("list"), **elapsed}

    variant = "-".join(map(str, [optimizer, *options.values()]))
    record = cache.get(f"tuning-{variant}/{name}-K{n_regions}", search)
    assert record is not None, "a read-only cache cannot tune"
    return Tuning(pd.DataFrame(record["hyperparameters"]), record["seconds"])


def refit(
    draw: Draw, hyperparameters: pd.DataFrame, n_boundary_points: int
) -> PropensityPatchworkKriging:
    """Condition on the data at fixed hyperparameters, which have a row for each region."""
    n_regions = len(hyperparameters)
    return fit(draw, n_regions, n_boundary_points, optimizer=None, hyperparameters=hyperparameters)


def estimate(model: PropensityPatchworkKriging, X: np.ndarray) -> Estimate:
    return Estimate(model.effect(X), *model.effect_interval(X, alpha=ALPHA))


@contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Run a block on one thread. Afterwards the yielded dict holds its CPU `seconds`."""
    elapsed: dict[str, float] = {}
    with threadpool_limits(1):
        start = time.process_time()
        yield elapsed
        elapsed["seconds"] = time.process_time() - start
