"""The best tree of two levels, from sums over the bins of each pair of columns.

Every tree on the candidate conditions is compared, also under a budget. A deeper tree keeps the
first cut of that one, and is searched for again on each side.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from ppk_torch.policy.conditions import Candidates, Condition

# A tree with fewer cuts is taken if it gives up no more than this share of what cutting gains.
SIMPLICITY = 0.005
_FEWEST_COLUMNS, _MOST_COLUMNS, _MOST_VISITS = 12, 40, 6e8
# Which of a cut's two sides are treated.
_PATTERNS = ((1, 0), (0, 1), (1, 1))
# The conditions on the way to a leaf, each with whether it holds.
Path = tuple[tuple[Condition, bool], ...]


@dataclass(frozen=True)
class Node:
    """A leaf that gives an `arm`, 0 being the control, or a `condition` and its two `sides`."""

    arm: int = 0
    condition: Condition | None = None
    sides: tuple["Node", ...] = ()  # where it holds, and where it does not

    def arms(self, table: pd.DataFrame) -> np.ndarray:
        if self.condition is None:
            return np.full(len(table), self.arm)
        return np.where(self.condition.holds(table), *(side.arms(table) for side in self.sides))

    def leaves(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's leaf, by its place among the `paths`."""
        if self.condition is None:
            return np.zeros(len(table), dtype=int)
        yes, no = (side.leaves(table) for side in self.sides)
        return np.where(self.condition.holds(table), yes, no + len(list(self.sides[0].paths())))

    def columns(self) -> list[str]:
        """The columns that the conditions are on, sorted."""
        return sorted({step.column for path, _ in self.paths() for step, _ in path})

    def paths(self) -> Iterator[tuple[Path, int]]:
        """Each leaf's path, and its arm."""
        if self.condition is None:
            yield (), self.arm
            return
        for holds, side in zip((True, False), self.sides, strict=True):
            for path, arm in side.paths():
                yield ((self.condition, holds), *path), arm


def search(
    columns: list[Candidates],
    table: pd.DataFrame,
    amounts: np.ndarray,
    depth: int,
    budget: float,
    least: float,
) -> Node:
    """``amounts`` (1 + J, n) are each row's mass, and its gain from each treatment.

    They must be whole numbers. Sums are then exact, so that ties fall the same way in any order of
    rows. The treated rows' mass is at most ``budget``, and a cut leaves ``least`` on each side.
    """
    columns = [column for column in columns if column.conditions]

    def grow(rows: np.ndarray, depth: int, budget: float) -> Node:
        codes = [column.codes[rows] for column in columns]
        tree = _shallow(columns, codes, amounts[:, rows], min(depth, 2), budget, least)
        if depth <= 2 or tree.condition is None:
            return tree
        holds, sides = tree.condition.holds(table)[rows], list(tree.sides)
        parts = rows[holds], rows[~holds]
        for own, other in ((0, 1), (1, 0)):
            spent = amounts[0, parts[other]] @ (sides[other].arms(table)[parts[other]] > 0)
            sides[own] = grow(parts[own], depth - 1, budget - spent)
        return Node(condition=tree.condition, sides=tuple(sides))

    return grow(np.arange(len(table)), depth, budget)


@dataclass(frozen=True)
class _Options:
    """m ways to treat one side of each of C first cuts, with their `gain` and `mass`, (C, m).

    They are those of one leaf, or of two under each of the `conditions`. `leaves` holds those
    leaves' sums, each (1 + J, C, conditions).
    """

    gain: np.ndarray
    mass: np.ndarray
    leaves: tuple[np.ndarray, ...]
    conditions: list[Condition]

    @classmethod
    def of(
        cls,
        leaves: tuple[np.ndarray, ...],
        conditions: list[Condition],
        budget: float,
        least: float,
    ) -> "_Options":
        patterns = _patterns(leaves)
        gain, mass = (
            np.hstack([sum(on * own for on, own in zip(p, parts, strict=True)) for p in patterns])
            for parts in ([leaf[1:].max(0) for leaf in leaves], [leaf[0] for leaf in leaves])
        )
        is_large = np.tile(np.min([leaf[0] for leaf in leaves], axis=0) >= least, len(patterns))
        return cls(np.where((mass <= budget) & is_large, gain, -np.inf), mass, leaves, conditions)

    def node(self, cut: int, option: int) -> Node:
        pattern, place = divmod(option, self.leaves[0].shape[2])
        ends = tuple(
            Node(on * (1 + int(leaf[1:, cut, place].argmax())))
            for on, leaf in zip(_patterns(self.leaves)[pattern], self.leaves, strict=True)
        )
        return Node(condition=self.conditions[place], sides=ends) if self.conditions else ends[0]


def _patterns(leaves: tuple[np.ndarray, ...]) -> tuple[tuple[int, ...], ...]:
    if len(leaves) == 1:
        return (0,), (1,)
    # With one treatment, treating both sides is no cut.
    return _PATTERNS if len(leaves[0]) > 2 else _PATTERNS[:2]


def _shallow(
    columns: list[Candidates],
    codes: list[np.ndarray],
    amounts: np.ndarray,
    depth: int,
    budget: float,
    least: float,
) -> Node:
    total = amounts.sum(1)[:, None, None]
    uncut = _Options.of((total,), [], budget, 0)
    # The best tree with each number of cuts.
    best = {0: (uncut.gain.max(), uncut.node(0, int(uncut.gain.argmax())))}
    alone = [
        _histogram(own, amounts, column.members.shape[1]) @ column.members.T
        for column, own in zip(columns, codes, strict=True)
    ]
    kept = _promising(alone, amounts) if depth > 1 else list(range(len(columns)))
    seconds = [condition for j in kept for condition in columns[j].conditions]
    pairs = _pairs([columns[j] for j in kept], [codes[j] for j in kept], amounts)
    for j in kept:
        sums = alone[j][:, :, None], total - alone[j][:, :, None]
        options = [[_Options.of((own,), [], budget, least)] for own in sums]
        if depth > 1:
            both = next(pairs)
            only_second = np.hstack([alone[k] for k in kept])[:, None] - both
            for listed, own, met in zip(options, sums, (both, only_second), strict=True):
                listed.append(_Options.of((met, own - met), seconds, budget, least))
        for yes, no in product(*options):
            cuts = len(yes.leaves) + len(no.leaves) - 1
            to_beat = max(gain for fewer, (gain, _) in best.items() if fewer <= cuts)
            if found := _combine(yes, no, budget, to_beat):
                gain, cut, sides = found
                best[cuts] = gain, Node(condition=columns[j].conditions[cut], sides=sides)
    highest = max(gain for gain, _ in best.values())
    enough = highest - SIMPLICITY * (highest - best[0][0])
    return next(best[cuts][1] for cuts in sorted(best) if best[cuts][0] >= enough)


def _combine(
    yes: _Options, no: _Options, budget: float, to_beat: float
) -> tuple[float, int, tuple[Node, Node]] | None:
    """The first cut, and an option on each side of it, that gain most within the budget."""
    ceiling, found = yes.gain.max(1) + no.gain.max(1), None
    for cut in np.argsort(-ceiling, kind="stable").tolist():
        if ceiling[cut] <= to_beat:
            break
        # Only options that could win beside the other side's best need be sorted.
        first = np.flatnonzero(yes.gain[cut] + no.gain[cut].max() > to_beat)
        second = np.flatnonzero(no.gain[cut] + yes.gain[cut].max() > to_beat)
        second = second[np.argsort(no.mass[cut, second], kind="stable")]
        affordable = no.mass[cut, second].searchsorted(budget - yes.mass[cut, first], side="right")
        running = np.maximum.accumulate(np.r_[-np.inf, no.gain[cut, second]])
        gains = yes.gain[cut, first] + running[affordable]
        if gains[place := gains.argmax()] > to_beat:
            second, to_beat = second[: affordable[place]], gains[place]
            partner = second[no.gain[cut, second].argmax()]
            found = to_beat, cut, (yes.node(cut, first[place]), no.node(cut, partner))
    return found


def _histogram(codes: np.ndarray, amounts: np.ndarray, size: int) -> np.ndarray:
    return np.array([np.bincount(codes, own, size) for own in amounts])


def _pairs(
    columns: list[Candidates], codes: list[np.ndarray], amounts: np.ndarray
) -> Iterator[np.ndarray]:
    """For each column, the sums where one of its conditions and any other hold, (1 + J, C, all)."""
    waiting: dict[tuple[int, int], np.ndarray] = {}
    for j, first in enumerate(columns):
        parts, wide = [], codes[j].astype(np.intp)
        for k, second in enumerate(columns):
            if k < j:
                cells = waiting.pop((k, j)).transpose(0, 2, 1)
            else:
                shape = first.members.shape[1], second.members.shape[1]
                cells = _histogram(wide * shape[1] + codes[k], amounts, shape[0] * shape[1])
                waiting[j, k] = cells = cells.reshape(-1, *shape)
            parts.append(first.members @ cells @ second.members.T)
        yield np.concatenate(parts, axis=2)


def _promising(alone: list[np.ndarray], amounts: np.ndarray) -> list[int]:
    """The columns along which the gains vary most, as many as can be paired in bounded time."""
    affordable = np.sqrt(_MOST_VISITS / max(amounts.shape[1], 1))
    room = int(np.clip(affordable, _FEWEST_COLUMNS, _MOST_COLUMNS))
    total = amounts.sum(1)[:, None]
    swings = [np.abs(own[1:] - total[1:] * own[0] / max(total[0, 0], 1)).max() for own in alone]
    return sorted(np.argsort(np.negative(swings), kind="stable")[:room].tolist())
