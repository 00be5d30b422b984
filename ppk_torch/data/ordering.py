"""Orders and subsamples of rows that follow from their values, and not from where they stand."""

import math

import numpy as np

from ppk_torch.runtime.routes import places
from ppk_torch.runtime.shards import ALONE, Picked, Shards

# Beyond this many, a shuffle is a formula and not a table.
_MOST_LISTED, _GOLDEN = 2**20, 0.6180339887


def row_keys(x: np.ndarray) -> np.ndarray:
    """A key (n,) for each row of ``x``, equal for equal rows and almost never otherwise."""
    direction = np.random.RandomState(1).uniform(0.5, 1.5, x.shape[1])
    return np.einsum("ij,j->i", np.ascontiguousarray(x), direction)


def shuffled(numbers: np.ndarray, total: int, undo: bool = False) -> np.ndarray:
    """The ``numbers`` under a fixed permutation of 0 to ``total`` − 1, or its inverse."""
    if total <= _MOST_LISTED:
        table = np.random.default_rng(0).permutation(total)
        return (table.argsort() if undo else table)[numbers]
    step = next(s for s in range(int(_GOLDEN * total), total) if math.gcd(s, total) == 1)
    high, low = divmod(pow(step, -1, total) if undo else step, 2**20)  # so as not to overflow
    return (numbers * high % total * 2**20 + numbers * low) % total


def shuffled_rows(x: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Row numbers in a reproducible random order. ``others`` tell rows with equal ``x`` apart."""
    return np.lexsort((*map(np.nan_to_num, others), row_keys(x)))[
        shuffled(np.arange(len(x)), len(x))
    ]


def shuffled_places(x: np.ndarray, *others: np.ndarray, shards: Shards) -> np.ndarray:
    """Each row's place in the order of `shuffled_rows`."""
    return shuffled(_sorted_places(x, others, shards), shards.count(x), undo=True)


def spread(x: np.ndarray, at_most: int, *others: np.ndarray, shards: Shards) -> Picked:
    """A reproducible random subsample: the first rows in the order of `shuffled_rows`."""
    total = shards.count(x)
    wanted = shuffled(np.arange(min(at_most, total)), total)
    return shards.placed(_sorted_places(x, others, shards), wanted)


def _sorted_places(x: np.ndarray, others: tuple[np.ndarray, ...], shards: Shards) -> np.ndarray:
    return places(shards, *map(np.nan_to_num, others), row_keys(x))


def spread_rows(x: np.ndarray, at_most: int, *others: np.ndarray) -> np.ndarray:
    """The numbers of the rows that `spread` picks, where one process has them all."""
    return spread(x, at_most, *others, shards=ALONE).own


def round_quantiles(values: np.ndarray, levels: tuple[float, ...], shards: Shards) -> np.ndarray:
    """Values that rows have, or round numbers near them where there are many."""
    found = np.array([shards.quantile(values, level, "nearest") for level in levels])
    if shards.mean(np.isin(values, found)) > 0.1:
        return found
    rounded = found.round(1 - int(np.floor(np.log10(np.ptp(found)))))
    least, most = shards.ends(values)
    return np.where((rounded < least) | (rounded > most), found, rounded)
