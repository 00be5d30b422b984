"""The options of the estimator and the regressor, checked before any work."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.families.choice import FAMILIES, FAMILY_OPTIONS
from ppk_torch.families.protocol import Family
from ppk_torch.fitting.kernels import KERNELS
from ppk_torch.fitting.partitions import read_partition
from ppk_torch.regions.cuts import check_count
from ppk_torch.runtime.device import resolve_device, resolve_dtype
from ppk_torch.runtime.group import Group
from ppk_torch.runtime.memory import parse_budget
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.warning import warn_ignored
from ppk_torch.treatments.protocol import Treatment
from ppk_torch.treatments.reading import TREATMENT_KINDS


@dataclass(frozen=True)
class Recipe:
    """The parts of the default model, each of which the ablation can leave out."""

    kernel: bool = True  # both its features and its remainder, but not a map's
    remainder: bool = True
    ramps: bool = True
    searched_terms: bool = True
    score_as_input: bool = True  # in w, and among the covariates
    learned_centring: bool = True
    bent_score: bool = True
    local_score: bool = True
    averaging: bool = True
    noise_slopes: bool = True
    regional_tuning: bool = True
    additive_scale: bool = True
    focus: bool = True
    prognostic_score: bool = True
    directions: bool = True


@dataclass(frozen=True)
class SolverOptions:
    """What the estimator and the regressor have in common."""

    n_regions: int | str
    n_boundary_points: int | str
    n_inducing_points: int | None
    optimizer: str | None
    max_iter: int
    kernel_units: str
    device: torch.device
    dtype: torch.dtype
    resources: Resources

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=self.dtype, device=self.device)


def read_solver_options(given: Mapping[str, Any], distributed: bool | str) -> dict[str, Any]:
    """The fields of `SolverOptions`, from an estimator's parameters."""
    check_choice("verbose", given["verbose"], ("auto", True, False))
    check_choice("kernel_units", given["kernel_units"], ("standardized", "data"))
    check_count("n_regions", given["n_regions"], 1)
    check_count("n_boundary_points", given["n_boundary_points"], 0)
    device, sharded = resolve_device(given["device"]), distributed == "shards"
    group = Group.join() if distributed else Group()
    budget = parse_budget(given["memory_budget"], group.size if sharded else 1)
    return {
        **{name: given[name] for name in ("n_regions", "n_boundary_points", "optimizer")},
        "kernel_units": given["kernel_units"],
        "n_inducing_points": check_count("n_inducing_points", given["n_inducing_points"], 1),
        "max_iter": check_count("max_iter", given["max_iter"], 1) or 200,
        "device": group.own_device(device),
        "dtype": resolve_dtype(given["dtype"]),
        "resources": Resources(budget, group, not group.rank and given["verbose"], sharded),
    }


@dataclass(frozen=True)
class Options(SolverOptions):
    preset: str
    family: str | Family
    lower_is_better: bool
    partition: str | tuple[str | int, ...]
    kernels: tuple[str | Kernel | None, str | Kernel | None]  # effect, baseline
    grid: str
    hyperparameters: Any
    propensity: Any
    standardize_outcome: bool
    seed: int
    recipe: Recipe
    # Whether the rows at hand were all assigned with the same chances. Later rows may not be.
    same_chances: bool = False

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        """The options in the estimator's parameters, among which an ablation may put a "recipe"."""
        for name, allowed in (
            ("preset", ("default", "paper")),
            ("optimizer", ("lbfgs", "grid", None)),
            ("grid", ("lengthscale", "gamma")),
            ("standardize_outcome", (None, True, False)),
            ("lower_is_better", (True, False)),
            ("randomized", (True, False)),
            ("distributed", (True, False, "shards")),
        ):
            check_choice(name, given[name], allowed)
        if not isinstance(given["family"], Family):
            check_choice("family", given["family"], FAMILY_OPTIONS)
        if not isinstance(given["treatment_kind"], Treatment):
            check_choice("treatment_kind", given["treatment_kind"], TREATMENT_KINDS)
        kernels = read_kernel(given, "effect_kernel"), read_kernel(given, "baseline_kernel")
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
        if given["randomized"] and given["propensity"] is not None:
            raise InputError(
                "With randomized=True the covariates do not predict the treatment, so there is "
                "nothing for propensity to model. Leave one of them out."
            )
        as_given = ("preset", "family", "grid", "hyperparameters", "propensity")
        return cls(
            **{name: given[name] for name in as_given},
            lower_is_better=bool(given["lower_is_better"]),
            partition=read_partition(given["partition"]),
            kernels=kernels,
            standardize_outcome=not paper or bool(given["standardize_outcome"]),
            seed=read_seed(given["random_state"]),
            recipe=given.get("recipe", Recipe()),
            **read_solver_options(given, given["distributed"]),
        )

    @property
    def takes_derived_columns(self) -> bool:
        """Whether dates and clusters add columns. A user's kernel or classifier may count them."""
        own = self.propensity is not None or any(isinstance(k, Kernel) for k in self.kernels)
        return self.preset != "paper" and not own

    @property
    def may_branch(self) -> bool:
        """Whether the regions may form a tree. Unasked, a given K and the paper keep the chain."""
        if self.partition == "auto":
            return self.n_regions == "auto" and self.preset == "default"
        return self.partition != "propensity"


def read_kernel(given: Mapping[str, Any], name: str) -> str | Kernel | None:
    if not isinstance(given[name], Kernel):
        check_choice(name, given[name], (None, *KERNELS), ", or any GPyTorch kernel")
    return given[name]


def check_choice(name: str, value: object, allowed: Collection[object], more: str = "") -> None:
    if not isinstance(value, str | int | np.bool_ | None) or value not in allowed:
        raise InputError(f"{name} is {value!r}. Use one of {', '.join(map(repr, allowed))}{more}.")


def read_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(3))
    if random_state is None:
        return int(np.random.default_rng().integers(2**31))
    if not isinstance(random_state, Integral) or not 0 <= int(random_state) < 2**32:
        raise InputError(f"random_state is {random_state!r}. Use a whole number from 0, or None.")
    return int(random_state)


def warn_of_idle_options(given: Mapping[str, Any]) -> None:
    """Warn of each of a model's parameters that its others leave without effect."""
    has_kernel = any(isinstance(value, Kernel) for value in given.values())
    idle = {
        "Without a GPyTorch kernel": ("kernel_units", "standardized", not has_kernel),
        "Without optimizer='grid'": ("grid", "lengthscale", given["optimizer"] != "grid"),
        "With preset='paper'": ("n_inducing_points", "auto", given.get("preset") == "paper"),
        "Without optimizer='lbfgs'": ("max_iter", "auto", given["optimizer"] != "lbfgs"),
    }
    for reason, (name, default, is_idle) in idle.items():
        if is_idle and given.get(name, default) != default:
            warn_ignored(f"{reason}, the fit", [name])


@dataclass(frozen=True)
class RegressionOptions(SolverOptions):
    kernel: str | Kernel | None
    noise: float
    family: Family
    noise_by_region: bool | str

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        kernel = read_kernel(given, "kernel")
        check_choice("optimizer", given["optimizer"], ("lbfgs", None))
        check_choice("family", given["family"], FAMILIES)
        check_choice("noise_by_region", given["noise_by_region"], ("auto", True, False))
        noise, family, by_region = (
            given["noise"],
            FAMILIES[given["family"]],
            given["noise_by_region"],
        )
        if not isinstance(noise, Real) or not 0 <= float(noise) < np.inf:
            raise InputError(f"noise is {noise!r}. Use a share of the outcome's variance, from 0.")
        if by_region == "auto" and not (family.is_linear and given["optimizer"]):
            by_region = False
        if by_region and not family.is_linear:
            raise InputError(
                f"noise_by_region is True, but with family={family.name!r} the noise follows the "
                "mean. Leave noise_by_region out."
            )
        own: dict[str, Any] = {"kernel": kernel, "noise": float(noise), "family": family}
        return cls(**own, noise_by_region=by_region, **read_solver_options(given, False))
