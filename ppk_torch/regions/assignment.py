"""The stored rule that gives any row its region."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ppk_torch.regions.cuts import region_of
from ppk_torch.regions.pseudo_inputs import (
    Boundaries,
    adjusted_points,
    bisected_points,
    observed_points,
)
from ppk_torch.regions.seams import Seams, place_seams, usual_points
from ppk_torch.regions.tree import Tree
from ppk_torch.runtime.grouping import Grouping
from ppk_torch.runtime.shards import Shards
from ppk_torch.treatments.scores.models import ClassifierScore, LogisticScore, row_dot

_TIE_BREAK = 1e-9


def tie_break_direction(n_covariates: int) -> np.ndarray:
    """A fixed, tiny direction on which no two different rows of a real table coincide."""
    # The legacy generator's stream is frozen, unlike that of default_rng.
    direction = np.random.RandomState(0).uniform(0.5, 1.5, n_covariates)
    return _TIE_BREAK * direction / np.linalg.norm(direction)


def untied(x: np.ndarray) -> np.ndarray:
    """Standardised covariates as the keys of a tree, on which only identical rows tie."""
    return x + row_dot(x, tie_break_direction(x.shape[1]))[:, None]


@dataclass(frozen=True)
class Axes:
    """What a tree may cut on: of p covariates, column p is the propensity, p + 1 the prognosis."""

    columns: tuple[int, ...]
    prognosis: np.ndarray  # (p,), the covariates' weights in the prognostic score

    def keys(self, x: np.ndarray, logit: np.ndarray) -> np.ndarray:
        """The rows' keys (n, d) on these axes, on which only identical rows tie."""
        scores = logit, row_dot(x, self.prognosis)
        width, nudge = x.shape[1], row_dot(x, tie_break_direction(x.shape[1]))
        chosen = [x[:, j] if j < width else scores[j - width] for j in self.columns]
        return np.column_stack(chosen) + nudge[:, None]


@dataclass(frozen=True)
class Branches:
    """A tree of cuts on ``axes``, with ``n_points`` on each side of a region."""

    axes: Axes
    tree: Tree
    n_points: int

    @property
    def columns(self) -> np.ndarray:
        """The column that each cut is on, (K − 1,)."""
        return np.array(self.axes.columns)[self.tree.axes]


@dataclass(frozen=True)
class Regions:
    """In a chain, rows are ordered by logit e(x) + xᵀ tie_break, and that key is cut at ``cuts``.

    With ``branches`` they follow its tree, and ``cuts`` is NaN where a cut is on anything else.
    """

    score: Callable[[np.ndarray], np.ndarray]
    tie_break: np.ndarray  # (p,), zero where ties share a region
    cuts: np.ndarray  # (K − 1,)
    known: bool  # whether the score only imitates scores that the user gave
    branches: Branches | None = None

    def key(self, x: np.ndarray, logit: np.ndarray | None = None) -> np.ndarray:
        return (self.score(x) if logit is None else logit) + row_dot(x, self.tie_break)

    def of(self, x: np.ndarray, logit: np.ndarray | None = None) -> np.ndarray:
        if self.branches is None:
            return region_of(self.key(x, logit), self.cuts)
        logit = self.score(x) if logit is None else logit
        return self.branches.tree.of(self.branches.axes.keys(x, logit))

    def on_tree(
        self,
        x: np.ndarray,
        axes: Axes,
        reach: np.ndarray | None,
        n_regions: int,
        n_points: int | None,
        shards: Shards,
    ) -> "Regions":
        """Cut the rows ``x`` into boxes about in proportion to each axis's ``reach``, or spread."""
        keys = axes.keys(x, self.score(x))
        copies = Grouping.of(shards, *keys.T[::-1])
        distinct, counts = copies.first(keys), copies.reduce(np.ones(len(keys)))
        metric = 1 / (shards.std(keys).clip(1e-6) if reach is None else reach)
        n_regions = min(n_regions, shards.count(distinct))
        tree = Tree.grow(distinct, n_regions, metric, counts, shards=shards)
        branches = Branches(axes, tree, usual_points(tree) if n_points is None else n_points)
        cuts = np.where(branches.columns == x.shape[1], tree.cuts, np.nan)
        return replace(self, cuts=cuts, branches=branches)

    def seams(
        self, x: np.ndarray, continuous: np.ndarray, fresh: bool = False, *, shards: Shards
    ) -> Seams:
        """A tree's boundary points, or ``fresh`` ones, made from the rows ``x``."""
        assert self.branches is not None
        axes, tree = self.branches.axes, self.branches.tree
        n_points = None if fresh else self.branches.n_points

        def keys_of(points: np.ndarray) -> np.ndarray:
            return axes.keys(points, self.score(points))

        return place_seams(tree, x, keys_of, continuous, n_points, fresh, shards=shards)

    def boundary_points(
        self,
        x: np.ndarray,
        continuous: np.ndarray,
        n_points: int,
        spread: bool,
        skip: int = 0,
        *,
        shards: Shards,
    ) -> np.ndarray:
        """A chain's points (K − 1, n_points, p), from rows ``x`` by the rule for its score."""
        boundaries = Boundaries(x, self.key(x), self.cuts, continuous, shards)
        if self.known:
            return observed_points(boundaries, n_points, skip)
        if isinstance(self.score, LogisticScore):
            return adjusted_points(boundaries, self.score, n_points, skip, spread)
        if isinstance(self.score, ClassifierScore) and len(self.score.keys):
            # Held-out scores hold at the training rows alone, and not between them.
            plain = replace(self, score=ClassifierScore(self.score.classifier, x[:0, 0], x[:0, 0]))
            return plain.boundary_points(x, continuous, n_points, spread, skip, shards=shards)
        return bisected_points(boundaries, self.key, n_points, skip)
