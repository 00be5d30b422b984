"""The regressor's options, checked before any work."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.presets.options import check_choice, check_kernel
from ppk_torch.regions.cuts import check_count
from ppk_torch.runtime.device import resolve_device, resolve_dtype
from ppk_torch.runtime.memory import parse_budget
from ppk_torch.runtime.resources import Resources


@dataclass(frozen=True)
class SurfaceOptions:
    kernel: str | Kernel | None
    n_regions: int | str
    n_boundary_points: int | str
    n_inducing_points: int | None
    optimizer: str | None
    max_iter: int
    noise: float
    device: torch.device
    dtype: torch.dtype
    resources: Resources

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> "SurfaceOptions":
        check_kernel("kernel", given["kernel"])
        check_choice("optimizer", given["optimizer"], ("lbfgs", None))
        check_choice("verbose", given["verbose"], ("auto", True, False))
        check_count("n_regions", given["n_regions"], 1)
        check_count("n_boundary_points", given["n_boundary_points"], 0)
        noise = given["noise"]
        if not isinstance(noise, Real) or not 0 <= float(noise) < np.inf:
            raise InputError(f"noise is {noise!r}. Use a share of the outcome's variance, from 0.")
        return cls(
            kernel=given["kernel"],
            n_regions=given["n_regions"],
            n_boundary_points=given["n_boundary_points"],
            n_inducing_points=check_count("n_inducing_points", given["n_inducing_points"], 1),
            optimizer=given["optimizer"],
            max_iter=check_count("max_iter", given["max_iter"], 1) or 200,
            noise=float(noise),
            device=resolve_device(given["device"]),
            dtype=resolve_dtype(given["dtype"]),
            resources=Resources(parse_budget(given["memory_budget"]), verbose=given["verbose"]),
        )

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=self.dtype, device=self.device)
