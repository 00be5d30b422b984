"""The estimator's options, checked before any work."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from ppk_torch.data.doses import KINDS
from ppk_torch.errors import InputError
from ppk_torch.families import FAMILIES
from ppk_torch.gp.trend_kernel import log_scale
from ppk_torch.presets.partitions import read_partition
from ppk_torch.presets.recipe import Recipe
from ppk_torch.regions.cuts import check_count
from ppk_torch.runtime.device import resolve_device, resolve_dtype
from ppk_torch.runtime.group import Group
from ppk_torch.runtime.memory import parse_budget
from ppk_torch.runtime.resources import Resources

KERNELS = {"rbf": None, "matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "matern": 2.5}


@dataclass(frozen=True)
class Options:
    preset: str
    family: str
    lower_is_better: bool
    partition: str | tuple[str | int, ...]
    n_regions: int | str
    n_boundary_points: int | str
    n_inducing_points: int | None
    kernels: tuple[str | Kernel | None, str | Kernel | None]  # effect, baseline
    optimizer: str | None
    grid: str
    max_iter: int
    hyperparameters: Any
    propensity: Any
    standardize_outcome: bool
    device: torch.device
    dtype: torch.dtype
    seed: int
    resources: Resources
    recipe: Recipe

    @classmethod
    def read(cls, given: Mapping[str, Any], recipe: Recipe) -> "Options":
        for name, allowed in (
            ("preset", ("default", "paper")),
            ("family", FAMILIES),
            ("treatment_kind", KINDS),
            ("optimizer", ("lbfgs", "grid", None)),
            ("grid", ("lengthscale", "gamma")),
            ("standardize_outcome", (None, True, False)),
            ("lower_is_better", (True, False)),
            ("distributed", (True, False, "shards")),
            ("verbose", ("auto", True, False)),
        ):
            check_choice(name, given[name], allowed)
        kernels = (given["effect_kernel"], given["baseline_kernel"])
        for name, kernel in zip(("effect_kernel", "baseline_kernel"), kernels, strict=True):
            check_kernel(name, kernel)
        paper = given["preset"] == "paper"
        plain = not any(isinstance(kernel, Kernel) or kernel == "matern12" for kernel in kernels)
        if given["optimizer"] == "grid" and not (paper and plain):
            raise InputError(
                "optimizer='grid' searches the two length scales of preset='paper' with an RBF, "
                "Matérn-3/2 or Matérn-5/2 kernel given by name. Use optimizer='lbfgs' here."
            )
        if not paper and given["standardize_outcome"] is False:
            raise InputError(
                "standardize_outcome is False, but the default preset's priors are stated for a "
                "standardised outcome. Leave it out: effects come in the outcome's units anyway."
            )
        check_count("n_regions", given["n_regions"], 1)
        check_count("n_boundary_points", given["n_boundary_points"], 0)
        device, sharded = resolve_device(given["device"]), given["distributed"] == "shards"
        group = Group.join() if given["distributed"] else Group()
        budget = parse_budget(given["memory_budget"], group.size if sharded else 1)
        return cls(
            preset=given["preset"],
            family=given["family"],
            lower_is_better=bool(given["lower_is_better"]),
            partition=read_partition(given["partition"]),
            n_regions=given["n_regions"],
            n_boundary_points=given["n_boundary_points"],
            n_inducing_points=check_count("n_inducing_points", given["n_inducing_points"], 1),
            kernels=kernels,
            optimizer=given["optimizer"],
            grid=given["grid"],
            max_iter=check_count("max_iter", given["max_iter"], 1) or 200,
            hyperparameters=given["hyperparameters"],
            propensity=given["propensity"],
            standardize_outcome=not paper or bool(given["standardize_outcome"]),
            device=group.own_device(device),
            dtype=resolve_dtype(given["dtype"]),
            seed=_seed(given["random_state"]),
            resources=Resources(
                budget, group, given["verbose"] if group.rank == 0 else False, sharded
            ),
            recipe=recipe,
        )

    @property
    def may_branch(self) -> bool:
        """Whether the regions may form a tree. Unasked, a given K and the paper keep the chain."""
        if self.partition == "auto":
            return self.n_regions == "auto" and self.preset == "default"
        return self.partition != "propensity"

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=self.dtype, device=self.device)


def named_kernel(name: str, ard_num_dims: int | None = None) -> Kernel:
    """A kernel of amplitude 1 whose raw parameter is the log length scale."""
    settings = {"ard_num_dims": ard_num_dims, "lengthscale_constraint": log_scale()}
    return MaternKernel(KERNELS[name], **settings) if KERNELS[name] else RBFKernel(**settings)


def own_kernel(kernel: Kernel, covariates: Tensor) -> Kernel:
    """A copy of the user's kernel, shown to work on a few rows of the ``covariates``."""
    kernel = copy.deepcopy(kernel).to(covariates)
    try:
        with torch.no_grad():
            kernel(covariates[:2]).to_dense()
    except (RuntimeError, IndexError) as error:
        raise InputError(
            f"The {type(kernel).__name__} cannot take the {covariates.shape[1]} columns of the "
            f"encoded covariates ({error}). Fit its ard_num_dims and active_dims to them."
        ) from error
    return kernel


def check_kernel(name: str, kernel: object) -> None:
    if not isinstance(kernel, Kernel):
        check_choice(name, kernel, (None, *KERNELS), ", or any GPyTorch kernel")


def check_choice(name: str, value: object, allowed: Collection[object], more: str = "") -> None:
    if not isinstance(value, str | int | np.bool_ | None) or value not in allowed:
        raise InputError(f"{name} is {value!r}. Use one of {', '.join(map(repr, allowed))}{more}.")


def _seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(3))
    if random_state is None:
        return int(np.random.default_rng().integers(2**31))
    if not isinstance(random_state, Integral) or not 0 <= int(random_state) < 2**32:
        raise InputError(f"random_state is {random_state!r}. Use a whole number from 0, or None.")
    return int(random_state)
