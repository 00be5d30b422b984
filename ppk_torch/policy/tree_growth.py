"""From a table and each row's gains to a tree: search on bins, then settle on round limits."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from ppk_torch.policy.conditions import Candidates, Condition, amounts, roundest
from ppk_torch.policy.tree_search import Node, search

# The share of what cutting gains that one limit may give up to be a rounder number.
ROUNDNESS = 0.002
_GAIN_UNITS, _MASS_UNITS = 2.0**40, 2.0**24


def grow_tree(
    table: pd.DataFrame,
    gains: np.ndarray,
    weights: np.ndarray,
    max_depth: int = 2,
    budget: float | None = None,
    labels: Collection[str] = (),
    least_share: float = 0,
) -> Node:
    """The tree with the largest weighted sum of ``gains`` (J, n), those of J treatments.

    It treats at most the share ``budget`` of the weight, and each leaf has ``least_share`` of it.
    Columns in ``labels`` have no order.
    """
    mass, scaled = np.round(weights / weights.mean() * _MASS_UNITS), gains * weights
    scaled = np.round(scaled / (np.abs(scaled).sum() or 1) * _GAIN_UNITS)
    most = mass.sum() if budget is None else np.round(budget * mass.sum())
    columns = [
        Candidates.of(column, name in labels, scaled, mass) for name, column in table.items()
    ]
    least = np.ceil(np.round(least_share * mass.sum(), 3))
    tree = search(columns, table, np.vstack([mass, scaled]), max_depth, most, least)
    return _rounded(tree, table, scaled, mass, most, least)


def _rounded(
    tree: Node, table: pd.DataFrame, gains: np.ndarray, mass: np.ndarray, most: float, least: float
) -> Node:
    table = table[tree.columns()]
    by_arm, rows = np.vstack([0 * mass, gains]), np.arange(len(mass))
    uncut = by_arm.sum(1).max() if most >= mass.sum() else 0
    slack = ROUNDNESS * max(by_arm[tree.arms(table), rows].sum() - uncut, 0)
    # A round limit may free some budget, so every limit finds its best place before any is rounded.
    for allowed in (0, slack):
        tree = _settled(tree, table, by_arm, mass, most, allowed, least)
    return _tidied(tree, table, np.ones(len(mass), dtype=bool))


def _settled(
    node: Node,
    table: pd.DataFrame,
    by_arm: np.ndarray,
    mass: np.ndarray,
    budget: float,
    slack: float,
    least: float,
) -> Node:
    """Move each limit to the roundest number that is within ``slack`` of its best place."""
    if (condition := node.condition) is None:
        return node
    sides = list(node.sides)
    arms = [side.arms(table) for side in sides]
    if condition.below is not None:
        rows = np.arange(len(table))
        adds = by_arm[arms[0], rows] - by_arm[arms[1], rows]
        spends = mass * (arms[0] > 0) - mass * (arms[1] > 0)
        spare = budget - mass @ (arms[1] > 0)
        is_allowed = _leaving(least, node, table, mass)
        condition = _moved(condition, table, adds, spends, spare, slack, is_allowed)
    holds = condition.holds(table)
    for own, rows in enumerate((holds, ~holds)):
        spent = mass[~rows] @ (arms[1 - own][~rows] > 0)
        part = table[rows], by_arm[:, rows], mass[rows]
        sides[own] = _settled(sides[own], *part, budget - spent, slack, least)
        arms[own] = sides[own].arms(table)
    return Node(condition=condition, sides=tuple(sides))


def _leaving(least: float, node: Node, table: pd.DataFrame, mass: np.ndarray) -> np.ndarray:
    """For a limit in each gap between the column's values, whether all leaves keep ``least``."""
    assert node.condition is not None
    values = amounts(table[node.condition.column])
    seen = ~np.isnan(values)
    levels, codes = np.unique(values[seen], return_inverse=True)
    is_allowed = np.ones(max(len(levels) - 1, 0), dtype=bool)
    for holds, side in zip((True, False), node.sides, strict=True):
        leaves = side.leaves(table)
        for leaf, _ in enumerate(side.paths()):
            own = mass * (leaves == leaf)
            below = np.bincount(codes, own[seen]).cumsum()[:-1]
            size = below if holds else own[seen].sum() - below
            is_allowed &= size + own[~seen].sum() * (node.condition.missing == holds) >= least
    return is_allowed


def _moved(
    condition: Condition,
    table: pd.DataFrame,
    adds: np.ndarray,
    spends: np.ndarray,
    spare: float,
    slack: float,
    is_allowed: np.ndarray,
) -> Condition:
    """A row that meets the condition ``adds`` to the gain, and ``spends`` of what is ``spare``."""
    values = amounts(table[condition.column])
    seen = ~np.isnan(values)
    levels, codes = np.unique(values[seen], return_inverse=True)
    if not len(levels) or not levels[0] < condition.below <= levels[-1]:
        return condition
    gain, spent = (np.bincount(codes, own[seen]).cumsum()[:-1] for own in (adds, spends))
    gain[~is_allowed | (spent > spare - condition.missing * spends[~seen].sum())] = -np.inf
    poor = np.r_[-1, np.flatnonzero(gain < gain.max() - slack), len(gain)]
    after = poor.searchsorted(gain.argmax())
    above, most = levels[[poor[after - 1] + 1, poor[after]]].tolist()
    return replace(condition, below=roundest(above, most, condition.is_date))


def _tidied(node: Node, table: pd.DataFrame, rows: np.ndarray) -> Node:
    """The tree without the cuts that part no ``rows``, or that have the same on both sides."""
    if (condition := node.condition) is None:
        return node
    holds = condition.holds(table)
    if condition.below is not None and not condition.gaps:
        # A new row without a value goes with the median, as it does in the model.
        condition = replace(condition, missing=bool(holds.mean() > 0.5))
    parts = zip(node.sides, (rows & holds, rows & ~holds), strict=True)
    sides = tuple(_tidied(side, table, own) for side, own in parts if own.any())
    return sides[0] if sides[0] == sides[-1] else Node(condition=condition, sides=sides)
