"""How many regions there are, and where the score is cut."""

from numbers import Integral

import numpy as np

from ppk_torch.errors import InputError
from ppk_torch.runtime.routes import Route
from ppk_torch.runtime.shards import Shards

REGION_ROWS = 200


def check_count(name: str, value: object, least: int) -> int | None:
    """A whole number of at least ``least``, or None for ``"auto"``."""
    if isinstance(value, str) and value == "auto":
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Use 'auto' or a whole number from {least}.")
    return int(value)


def choose_sizes(n_rows: int, n_regions: object, n_boundary_points: object) -> tuple[int, int]:
    """K and B. Automatically, K = max(1, round(N / 200)) and B = min(10, ⌊N / 20K⌋)."""
    regions = check_count("n_regions", n_regions, 1) or max(1, round(n_rows / REGION_ROWS))
    if 2 * regions > n_rows:
        raise InputError(
            f"n_regions is {regions}, but a region needs at least 2 rows and there are {n_rows}. "
            f"Use at most {max(1, n_rows // 2)}, or 'auto'."
        )
    points = check_count("n_boundary_points", n_boundary_points, 0)
    if points is None:
        return regions, min(10, n_rows // (20 * regions))
    if regions > 1 and points > n_rows // regions:
        raise InputError(
            f"n_boundary_points is {points}, but a region holds only {n_rows // regions} rows. "
            "Use fewer boundary points or fewer regions."
        )
    return regions, points


def equal_count_cuts(score: np.ndarray, n_regions: int, shards: Shards) -> np.ndarray:
    """Up to K − 1 rising cuts, each midway between two neighbouring scores.

    Rows with one score share a region, so ties can leave fewer cuts.
    """
    score, total = Route.sorting(shards, score).forth(score), shards.count(score)

    def at(places: np.ndarray) -> np.ndarray:
        return shards.at(len(score), places)(score)

    wanted = np.arange(1, n_regions) * total / n_regions
    ties = at(wanted.astype(int))
    start, end = (shards.sum(score.searchsorted(ties, side)) for side in ("left", "right"))
    lower = (start > 0) & ((wanted <= (start + end) / 2) | (end == total))
    below = np.unique(np.where(lower, start, end)[lower | (end < total)])
    low, high = at(below - 1), at(below)
    # Between neighbouring floats the midpoint can round up, and a cut belongs to the lower region.
    return np.where((low + high) / 2 < high, (low + high) / 2, low)


def region_of(score: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    return np.searchsorted(cuts, score)
