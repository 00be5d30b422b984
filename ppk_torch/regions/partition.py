"""The cuts, the pseudo-inputs and the input tensor that the GPyTorch parts work on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.regions.assignment import untied
from ppk_torch.regions.cuts import check_count, choose_sizes, equal_count_cuts
from ppk_torch.regions.pseudo_inputs import Boundaries, adjusted_points, bisected_points, own_cuts
from ppk_torch.regions.scores import Logit, RegionNumber, TensorScore
from ppk_torch.regions.seams import place_seams
from ppk_torch.regions.tree import Tree
from ppk_torch.runtime.autograd import to_numpy
from ppk_torch.runtime.routes import Route
from ppk_torch.runtime.shards import ALONE, Shards
from ppk_torch.runtime.warning import warn_ignored
from ppk_torch.treatments.scores.models import fit_logistic


@dataclass(frozen=True)
class Partition:
    """K regions, and the points at which neighbours are stitched.

    Make a chain with :meth:`fit`, or from your own ``cuts`` (K − 1,), ``pseudo_inputs``
    (K − 1, B, p) and ``score``, a function from (n, p) covariates to (n,) scores.

    In a :meth:`tree`, the score is the region's number. ``pseudo_inputs`` are then (E, B, p), and
    ``sides`` (E, 2) holds the two regions that each group of B points joins.
    """

    cuts: Tensor
    pseudo_inputs: Tensor
    score: TensorScore | None = None
    sides: Tensor | None = None

    def __post_init__(self) -> None:
        if self.cuts.ndim != 1 or not bool((self.cuts.diff() >= 0).all()):
            raise InputError("cuts must be a rising vector of K − 1 scores. Sort and flatten it.")
        if self.sides is not None:
            _check_sides(self.sides, self.n_regions)
        groups, name = (self.cuts, "cuts") if self.sides is None else (self.sides, "sides")
        if self.pseudo_inputs.ndim != 3 or len(self.pseudo_inputs) != len(groups):
            raise InputError(
                f"pseudo_inputs has shape {tuple(self.pseudo_inputs.shape)}, but "
                f"{len(groups)} {name} need ({len(groups)}, points, covariates)."
            )

    @classmethod
    def fit(
        cls,
        x: Tensor,
        treatment: Tensor | None = None,
        *,
        score: TensorScore | None = None,
        n_regions: int | str = "auto",
        n_boundary_points: int | str = "auto",
        discrete: Sequence[int] | None = None,
    ) -> "Partition":
        """Cut standardised covariates ``x`` (N, p) into regions of equal count.

        The score is the logit of a logistic model of ``treatment``, unless you give one.
        Pseudo-inputs keep observed values in the ``discrete`` columns: by default, those with
        at most two values.
        """
        rows, continuous = _read(x, discrete)
        regions, points = choose_sizes(len(x), n_regions, n_boundary_points)
        model = None
        if score is None:
            model = fit_logistic(rows, _binary(treatment, len(x)))
            score = Logit(np.array(model.intercept), model.coefficients)
        elif treatment is not None:
            warn_ignored("With a score of your own, Partition.fit", ["treatment"])

        def score_rows(values: np.ndarray) -> np.ndarray:
            return to_numpy(score(x.new_tensor(values))).reshape(len(values))

        scores = score_rows(rows)
        cuts = equal_count_cuts(scores, regions, ALONE)
        boundaries = Boundaries(rows, scores, cuts, continuous, ALONE)
        if model is not None:
            pseudo_inputs = adjusted_points(boundaries, model, points)
        else:
            pseudo_inputs = bisected_points(boundaries, score_rows, points)
        return cls(x.new_tensor(cuts), x.new_tensor(pseudo_inputs), score)

    @classmethod
    def tree(
        cls,
        x: Tensor,
        n_regions: int | str = "auto",
        n_boundary_points: int | str = "auto",
        *,
        discrete: Sequence[int] | None = None,
        columns: Sequence[int] | None = None,
        metric: Tensor | Sequence[float] | None = None,
    ) -> "Partition":
        """Cut ``x`` (N, p) into boxes of equal count, each time across the widest column.

        Only the ``columns`` are cut, by default all. Each one's width counts times its ``metric``,
        (p,), such as 1 / the kernel's length scales.

        Each side of a box gets about ``n_boundary_points``, and each neighbour there at least
        one. Copies of a row stay together. ``discrete`` is as for :meth:`fit`.
        """
        rows, continuous = _read(x, discrete)
        regions, _ = choose_sizes(len(x), n_regions, n_boundary_points)
        points = check_count("n_boundary_points", n_boundary_points, 0)
        centre, spread = rows.mean(0), np.where(rows.std(0) > 0, rows.std(0), 1)
        weights = spread * _weights(x.shape[1], columns, metric)

        def keys_of(values: np.ndarray) -> np.ndarray:
            return untied((values - centre) / spread)

        rows, counts = np.unique(rows, axis=0, return_counts=True)
        tree = Tree.grow(keys_of(rows), min(regions, len(rows)), weights, counts, shards=ALONE)
        seams = place_seams(tree, rows, keys_of, continuous, points, shards=ALONE)
        return cls(
            x.new_tensor(np.arange(len(tree.cuts)) + 0.5),
            x.new_tensor(seams.points[:, None]),
            RegionNumber(tree.axes, tree.cuts, centre, spread),
            torch.as_tensor(seams.sides, device=x.device),
        )

    @property
    def n_regions(self) -> int:
        return len(self.cuts) + 1

    def to(self, *args: Any, **kwargs: Any) -> "Partition":
        """The partition on another device or in another dtype. It takes what ``Tensor.to`` does."""
        cuts, points = (part.to(*args, **kwargs) for part in (self.cuts, self.pseudo_inputs))
        sides = None if self.sides is None else self.sides.to(cuts.device)
        return replace(self, cuts=cuts, pseudo_inputs=points, sides=sides)

    def inputs(self, x: Tensor, treatment: Tensor | None = None) -> Tensor:
        """(n, p + 2): the covariates, the score, then ``treatment``. Without it, (n, p + 1).

        ``treatment`` is the weight w on the effect: t itself, or t minus the propensity.
        """
        if self.score is None:
            raise InputError("This partition has no score. Make it as Partition(..., score=...).")
        if x.shape[-1] != self.pseudo_inputs.shape[-1]:
            raise InputError(
                f"x has {x.shape[-1]} columns, but the partition was made on "
                f"{self.pseudo_inputs.shape[-1]}. Pass the same covariates, and nothing else."
            )
        columns = [self.score(x)] if treatment is None else [self.score(x), treatment]
        return torch.cat([x, *(column.to(x).reshape(*x.shape[:-1], 1) for column in columns)], -1)


def _weights(
    width: int, columns: Sequence[int] | None, metric: Tensor | Sequence[float] | None
) -> np.ndarray:
    """(p,): what each column's width counts for, and 0 where it is not to be cut."""
    weights = np.ones(width) if metric is None else to_numpy(torch.as_tensor(metric)).ravel()
    chosen = list(range(width) if columns is None else map(int, columns))
    if not chosen or not all(-width <= j < width for j in chosen):
        raise InputError(
            f"columns is {chosen}, but x has {width}. Give some from 0 to {width - 1}."
        )
    valid = len(weights) == width and (np.isfinite(weights) & (weights >= 0)).all()
    if not (valid and weights[chosen].any()):
        raise InputError(
            f"metric is {weights.tolist()}, but needs a finite weight from 0 for each of the "
            f"{width} columns of x, and one above 0 among those to be cut."
        )
    return weights * np.isin(range(width), np.mod(chosen, width))


def _read(x: Tensor, discrete: Sequence[int] | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and which columns are continuous."""
    if not isinstance(x, Tensor):
        raise InputError(f"x is a {type(x).__name__}. Convert it with torch.as_tensor.")
    if x.ndim != 2 or not x.is_floating_point() or not bool(x.isfinite().all()):
        raise InputError(
            f"x has shape {tuple(x.shape)} and dtype {x.dtype}, but must be a matrix of "
            "finite floats with one row for each unit."
        )
    rows = to_numpy(x)
    if discrete is None:
        discrete = [j for j, column in enumerate(rows.T) if len(np.unique(column)) <= 2]
    return rows, ~np.isin(range(x.shape[1]), discrete)


def _check_sides(sides: Tensor, n_regions: int) -> None:
    paired = sides.ndim == 2 and sides.shape[1] == 2 and sides.dtype == torch.long
    if not paired or ((sides < 0) | (sides >= n_regions) | (sides.diff() == 0)).any():
        raise InputError(
            f"sides has shape {tuple(sides.shape)} and dtype {sides.dtype}, but each row must hold "
            f"two different regions from 0 to {n_regions - 1}, as torch.long."
        )


def _binary(treatment: Tensor | None, n_rows: int) -> np.ndarray:
    if treatment is None:
        raise InputError("There is nothing to cut the rows along. Give a treatment, or a score.")
    values = to_numpy(treatment).reshape(-1)
    if len(values) != n_rows or set(np.unique(values)) != {0, 1}:
        raise InputError(
            f"treatment has {len(values)} entries with {len(np.unique(values))} distinct values, "
            f"but needs {n_rows} entries of 0 and 1, with both present."
        )
    return values


def numbered_partition(
    pseudo_inputs: torch.Tensor, sides: torch.Tensor | None = None, n_regions: int | None = None
) -> Partition:
    """A partition with cuts at ½, 1½, …. Without ``sides``, the regions form a chain."""
    n_cuts = len(pseudo_inputs) if n_regions is None else n_regions - 1
    cuts = torch.arange(n_cuts, dtype=pseudo_inputs.dtype, device=pseudo_inputs.device)
    return Partition(cuts + 0.5, pseudo_inputs, sides=sides)


def chain_partition(points: torch.Tensor, n_regions: int, shards: Shards) -> Partition:
    """A chain, from the points on the cuts beside this process's regions."""
    if shards.alone:
        return numbered_partition(points)
    sides = own_cuts(n_regions, shards)[:, None] + np.arange(2)
    return numbered_partition(points, torch.as_tensor(sides, device=points.device), n_regions)


def tree_partition(points: torch.Tensor, sides: np.ndarray, n_regions: int) -> Partition:
    """A tree, from its seams' points (P, d)."""
    pairs = torch.as_tensor(sides, device=points.device)
    return numbered_partition(points[:, None], pairs, n_regions)


def unstitched_partition(n_regions: int, like: torch.Tensor) -> Partition:
    """Regions without boundary points, for covariates ``like`` (n, d)."""
    return numbered_partition(like.new_empty(n_regions - 1, 0, like.shape[1]))


def to_regions(regions: np.ndarray, n_regions: int, shards: Shards) -> Route:
    """The route to the processes that hold the rows' ``regions``, and there into their order."""
    route = Route.by_share(shards, regions.astype(np.int64), n_regions)
    return route if shards.alone else route.then_sorted(regions)
