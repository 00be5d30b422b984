"""The cuts, the pseudo-inputs and the input tensor that the GPyTorch parts work on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.regions.cuts import choose_sizes, equal_count_cuts
from ppk_torch.regions.pseudo_inputs import Boundaries, adjusted_points, bisected_points
from ppk_torch.treatments.propensity import LogisticScore, fit_logistic

Score = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Partition:
    """K regions along a score, and B points on each boundary between them.

    Make one with :meth:`fit`, or from your own ``cuts`` (K − 1,), ``pseudo_inputs``
    (K − 1, B, p) and ``score``, a function from (n, p) covariates to (n,) scores.
    """

    cuts: Tensor
    pseudo_inputs: Tensor
    score: Score | None = None

    def __post_init__(self) -> None:
        if self.cuts.ndim != 1 or not bool((self.cuts.diff() >= 0).all()):
            raise InputError("cuts must be a rising vector of K − 1 scores. Sort and flatten it.")
        if self.pseudo_inputs.ndim != 3 or len(self.pseudo_inputs) != len(self.cuts):
            raise InputError(
                f"pseudo_inputs has shape {tuple(self.pseudo_inputs.shape)}, but "
                f"{len(self.cuts)} cuts need ({len(self.cuts)}, points, covariates)."
            )

    @classmethod
    def fit(
        cls,
        x: Tensor,
        treatment: Tensor | None = None,
        *,
        score: Score | None = None,
        n_regions: int | str = "auto",
        n_boundary_points: int | str = "auto",
        discrete: Sequence[int] | None = None,
    ) -> "Partition":
        """Cut standardised covariates ``x`` (N, p) into regions of equal count.

        The score is the logit of a logistic model of ``treatment``, unless you give one.
        Pseudo-inputs keep observed values in the ``discrete`` columns: by default, those with
        at most two values.
        """
        if x.ndim != 2 or not x.is_floating_point() or not bool(x.isfinite().all()):
            raise InputError(
                f"x has shape {tuple(x.shape)} and dtype {x.dtype}, but must be a matrix of "
                "finite floats with one row for each unit."
            )
        regions, points = choose_sizes(len(x), n_regions, n_boundary_points)
        rows = _to_numpy(x)
        if discrete is None:
            discrete = [j for j, column in enumerate(rows.T) if len(np.unique(column)) <= 2]
        if score is None:
            score = _LogisticLogit(fit_logistic(rows, _binary(treatment, len(x))))

        def score_rows(values: np.ndarray) -> np.ndarray:
            return _to_numpy(score(x.new_tensor(values))).reshape(len(values))

        scores = score_rows(rows)
        cuts = equal_count_cuts(scores, regions)
        boundaries = Boundaries(rows, scores, cuts, ~np.isin(range(x.shape[1]), discrete))
        if isinstance(score, _LogisticLogit):
            pseudo_inputs = adjusted_points(boundaries, score.model, points)
        else:
            pseudo_inputs = bisected_points(boundaries, score_rows, points)
        return cls(x.new_tensor(cuts), x.new_tensor(pseudo_inputs), score)

    @property
    def n_regions(self) -> int:
        return len(self.cuts) + 1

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


@dataclass(frozen=True)
class _LogisticLogit:
    model: LogisticScore

    def __call__(self, x: Tensor) -> Tensor:
        return self.model.intercept + (x * x.new_tensor(self.model.coefficients)).sum(-1)


def _to_numpy(values: Tensor) -> np.ndarray:
    return values.detach().to("cpu", torch.float64).numpy()


def _binary(treatment: Tensor | None, n_rows: int) -> np.ndarray:
    if treatment is None:
        raise InputError("There is nothing to cut the rows along. Give a treatment, or a score.")
    values = _to_numpy(treatment).reshape(-1)
    if len(values) != n_rows or set(np.unique(values)) != {0, 1}:
        raise InputError(
            f"treatment has {len(values)} entries with {len(np.unique(values))} distinct values, "
            f"but needs {n_rows} entries of 0 and 1, with both present."
        )
    return values
