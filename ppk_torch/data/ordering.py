"""Orders and samples of rows that follow from their values, and not from where they stand."""

import numpy as np


def row_keys(x: np.ndarray) -> np.ndarray:
    """(n,), equal for equal rows of ``x``, and almost never otherwise."""
    direction = np.random.RandomState(1).uniform(0.5, 1.5, x.shape[1])
    return np.einsum("ij,j->i", np.ascontiguousarray(x), direction)


def shuffled_rows(x: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Row numbers in a reproducible random order. ``others`` tell rows with equal ``x`` apart."""
    order = np.lexsort((*others, row_keys(x)))
    return order[np.random.default_rng(0).permutation(len(order))]


def spread_rows(x: np.ndarray, at_most: int, *others: np.ndarray) -> np.ndarray:
    """A reproducible random choice of row numbers."""
    return shuffled_rows(x, *others)[:at_most]
