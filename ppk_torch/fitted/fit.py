"""Everything that a fit found, as one value."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.families.link import Link
from ppk_torch.fitted.cuts import SCORES, cuts_of
from ppk_torch.fitted.digest import Digest
from ppk_torch.fitted.input_map import InputMap
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.runtime.resources import Resources
from ppk_torch.solver.mixture import Mixture
from ppk_torch.study.sample import Sample

# Means, and their variances or their covariance.
Moments = tuple[np.ndarray, np.ndarray]
# How a fit's mixture is weighed, from the Gram matrix of its features.
Mix = Callable[[Tensor], Mixture]


class Origins(NamedTuple):
    """Where each of the N training rows went, if rows are pooled, weighted or sharded."""

    pool: np.ndarray  # the model's row that holds it
    counts: np.ndarray  # how much it counts there


@dataclass(frozen=True, eq=False, kw_only=True)
class Tuned:
    """What a preset finds. ``model`` works on the ``link``'s standardised scale.

    In a sharded fit the arrays are of this process's own rows, and ``model`` has the rows and the
    boundary points of its share of the regions.
    """

    input_map: InputMap
    propensities: np.ndarray  # the training rows', for weighting: (N,) or (N, arms)
    model: PatchworkGP
    link: Link
    hyperparameters: pd.DataFrame  # without the regions that repeat the one before
    guess: np.ndarray | None = None  # (N, 2), the f and latent value where the link was linearised
    origins: Origins | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Tuned):
    """A tuned model, with its rows and options. ``mixture`` rescales its trend."""

    sample: Sample
    parameters: Mapping[str, Any]  # the estimator's, from which the fit can be repeated
    preset: str
    mixture: Mixture
    family_reason: str
    lower_is_better: bool
    resources: Resources
    n_learned: int | None = None  # the first rows, which gave the structure, if more have come
    digest: Digest | None = None  # of an export, whose sample and model have no rows

    @property
    def n_rows_learned(self) -> int:
        return self.n_learned or (self.digest or self.sample).n_rows

    @property
    def sign(self) -> float:
        """An effect times this is a benefit."""
        return -1.0 if self.lower_is_better else 1.0

    @property
    def is_sharded(self) -> bool:
        return not self.resources.shards.alone

    @property
    def n_regions(self) -> int:
        return len(self.input_map.regions.cuts) + 1

    @property
    def n_boundary_points(self) -> int:
        branches = self.input_map.regions.branches
        return branches.n_points if branches else self.model.covar_module.pseudo_inputs.shape[1]

    @property
    def partition(self) -> pd.DataFrame:
        return cuts_of(self.input_map, self.sample.encoder)

    @property
    def has_map(self) -> bool:
        return getattr(self.model.covar_module.base_kernel, "baseline_map", None) is not None

    @property
    def tree_columns(self) -> list[str] | None:
        """What a tree was to be cut on, as the ``partition`` option names it. None for a chain."""
        if (branches := self.input_map.regions.branches) is None:
            return None
        names = (*self.sample.encoder.partition_names, *SCORES)
        return list(dict.fromkeys(names[j] for j in branches.axes.columns))

    @property
    def cuts(self) -> np.ndarray:
        return expit(self.input_map.regions.cuts)

    def region(self, x: np.ndarray) -> np.ndarray:
        return self.input_map.region(x)

    def to(self, device: torch.device) -> Self:
        model = copy.deepcopy(self.model).to(device)
        return replace(self, model=model, mixture=self.mixture.to(device))


def require_rows(fit: Fit, what: str) -> None:
    if fit.digest:
        raise InputError(
            f"{what} needs the training rows, and this model is an export, which has none. Open "
            "the file that model.save or ppk fit --model wrote."
        )


def require_one_process(fit: Fit, what: str) -> None:
    """Refuse a fit unless this process has all of its rows."""
    require_rows(fit, what)
    if fit.is_sharded:
        raise InputError(
            f"{what} needs the whole model in one process, and this one is sharded. Save it, "
            "and open it with ppk_torch.load(path) where there is room."
        )


def without_held_out_sums(fit: Fit) -> Fit:
    """The fit, with any screen of a wide table taking the training rows for new ones."""
    if (screen := fit.input_map.screen) is None:
        return fit
    return replace(fit, input_map=replace(fit.input_map, screen=screen.without_rows()))
