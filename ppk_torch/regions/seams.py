"""Points on the boundaries that the regions of a tree share, where the rows are.

Every row is carried straight across each wall of its region, which finds the neighbour there.
A pair of neighbours then takes its points from the rows nearest to their boundary.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppk_torch.regions.tree import Tree, cuts_between
from ppk_torch.runtime.routes import Route, look_up, places_in_groups
from ppk_torch.runtime.shards import Shards

Keys = Callable[[np.ndarray], np.ndarray]
_NEAR_SHARE, _NEWTON_STEPS, _SLOPE_ROWS = 1 / 3, 4, 5000
# In many dimensions nearly all regions touch. These limits, in multiples of B, bound the system.
_MOST_IN_REGION, _MOST_ON_CUT = 16, 128


class Seams(NamedTuple):
    points: np.ndarray  # (P, p)
    sides: np.ndarray  # (P, 2), the lower and the higher region at each


def usual_points(tree: Tree) -> int:
    """B, which is less where a region has more sides."""
    return min(8, max(4, 16 // max(1, len(np.unique(tree.axes)))))


def place_seams(
    tree: Tree,
    x: np.ndarray,
    keys_of: Keys,
    continuous: np.ndarray,
    n_points: int | None,
    fresh: bool = False,
    *,
    shards: Shards,
) -> Seams:
    """Place about ``n_points`` on each side of a region, and one or more for each neighbour.

    Only the ``continuous`` covariates of the rows ``x`` move. ``fresh`` points use other rows.
    A process gets the points beside its own regions.
    """
    n_points = usual_points(tree) if n_points is None else n_points
    if not n_points or tree.n_regions == 1:
        return Seams(x[:0], np.empty((0, 2), dtype=np.int64))
    keys = keys_of(x)
    region = tree.of(keys)
    found = [
        _on_axis(tree, keys, region, axis, n_points, fresh, shards) for axis in np.unique(tree.axes)
    ]
    rows, sides, need = (np.concatenate(part) for part in zip(*found, strict=True))
    cuts = cuts_between(sides, tree.n_regions)
    axes = tree.axes[cuts]

    def turns(groups: np.ndarray, repeats: int) -> np.ndarray:
        """Each point's place by need, among the points of its region or its cut."""
        route = Route.by_share(shards, groups, tree.n_regions)
        ties = (route.forth(part.repeat(repeats)) for part in (axes, -need))
        return route.back(places_in_groups(route.forth(groups), *ties)).reshape(-1, repeats).max(1)

    kept = turns(sides.ravel(), 2) < _MOST_IN_REGION * n_points
    kept &= turns(cuts, 1) < _MOST_ON_CUT * n_points
    rows, sides, cuts, axes = rows[kept], sides[kept], cuts[kept], axes[kept]
    some = shards.every(len(x), _SLOPE_ROWS)
    slopes = _slopes(some(x), some(keys), continuous)[axes]
    points = _onto_cuts(look_up(shards, x, rows), keys_of, slopes, axes, tree.cuts[cuts])
    if shards.group:  # a point between two processes goes to both
        owners = shards.group.owners(sides[:, 1], tree.n_regions)
        away = owners != shards.rank
        route = Route.to(shards, owners[away])
        points, sides, cuts = (
            np.concatenate([v, route.forth(v[away])]) for v in (points, sides, cuts)
        )
    # On a line, a boundary is a single point.
    marks = np.column_stack([cuts, sides, (points / (shards.std(x) + 1e-300)).round(6)])
    distinct = np.unique(marks, axis=0, return_index=True)[1]
    return Seams(points[distinct], sides[distinct])


def _on_axis(
    tree: Tree,
    keys: np.ndarray,
    region: np.ndarray,
    axis: int,
    n_points: int,
    fresh: bool,
    shards: Shards,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chosen rows, their pairs of regions, and how much each is needed.

    They are for the pairs whose lower region is this process's.
    """
    walls = tree.walls(keys.shape[1])[region, axis]
    rows, upper = np.nonzero(walls >= 0)
    cut, across = tree.cuts[walls[rows, upper]], keys[rows]
    across[:, axis] = np.where(upper, np.nextafter(cut, np.inf), cut)
    ends = np.sort(np.column_stack([region[rows], tree.of(across)]), axis=1)
    real = ends[:, 0] < ends[:, 1]
    rows, route = rows[real], Route.by_share(shards, ends[real, 0], tree.n_regions)
    parts = shards.positions(len(keys))[rows], keys[rows], cut[real], ends[real]
    rows, keys, cut, ends = map(route.forth, parts)
    _, first, pair, sizes = np.unique(
        ends @ [tree.n_regions, 1], return_index=True, return_inverse=True, return_counts=True
    )
    sides = ends[first]
    share = n_points * sizes / shards.bincount(region, size=tree.n_regions)[sides].sum(1)
    wanted = share.round().astype(int).clip(1, sizes)
    n_near = np.maximum(wanted, (_NEAR_SHARE * sizes).astype(int))
    # A cut lies midway between two rows. In single precision they tie, whatever the rounding.
    nearness = places_in_groups(pair, np.abs(keys[:, axis] - cut).astype(np.float32))
    near = (nearness - fresh * n_near[pair]) % sizes[pair] < n_near[pair]
    rows, keys, pair = rows[near], keys[near], pair[near]

    # Evenly spaced along the boundary's longest direction.
    means, squares = (
        np.column_stack([np.bincount(pair, column**power, len(sides)) for column in keys.T])
        for power in (1, 2)
    )
    spread = squares - means**2 / n_near[:, None]
    spread[:, axis] = -np.inf
    order = np.lexsort((keys[np.arange(len(keys)), spread.argmax(1)[pair]], pair))
    own = np.repeat(np.arange(len(sides)), wanted)
    number = np.arange(len(own)) - (wanted.cumsum() - wanted)[own]
    places = (n_near.cumsum() - n_near)[own] + (2 * number + 1) * n_near[own] // (2 * wanted[own])
    return rows[order[places]], sides[own], share[own] / (1 + 2 * number)


def _slopes(x: np.ndarray, keys: np.ndarray, continuous: np.ndarray) -> np.ndarray:
    """(d, p): the shortest move of the continuous covariates that raises each key by 1."""
    spread = np.where(x.std(0) > 0, x.std(0), 1)
    fitted = np.linalg.lstsq((x - x.mean(0)) / spread, keys - keys.mean(0), rcond=1e-7)[0].T
    movable = fitted * continuous
    size = np.square(movable).sum(1, keepdims=True)
    usable = size > 1e-4 * np.square(fitted).sum(1, keepdims=True)
    return spread * np.divide(movable, size, out=np.zeros_like(movable), where=usable)


def _onto_cuts(
    points: np.ndarray, keys_of: Keys, slopes: np.ndarray, axes: np.ndarray, cuts: np.ndarray
) -> np.ndarray:
    """Move points onto their cuts. One that no step brings nearer stays where it is."""

    def shortfall(x: np.ndarray) -> np.ndarray:
        return (cuts - keys_of(x)[np.arange(len(x)), axes])[:, None]

    for _ in range(_NEWTON_STEPS if len(points) else 0):
        moved = points + (before := shortfall(points)) * slopes
        points = np.where(np.abs(shortfall(moved)) < np.abs(before), moved, points)
    return points
