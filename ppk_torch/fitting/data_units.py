"""The option ``kernel_units="data"``: a user's kernels, made to fit the standardised rows."""

import copy
from dataclasses import replace

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel

from ppk_torch.data.encoder import Encoder
from ppk_torch.data.warp import Warp
from ppk_torch.fitting.options import Options
from ppk_torch.gp.data_units import DataUnitsKernel
from ppk_torch.gp.trend_kernel import log_scale


def with_standardised_kernels(
    options: Options, encoder: Encoder, warp: Warp, unit: float
) -> Options:
    """The ``options``, with kernels for the warped covariates and the outcome over its ``unit``."""
    if options.kernel_units != "data":
        return options
    effect, baseline = (standardised(kernel, encoder, warp, unit) for kernel in options.kernels)
    return replace(options, kernels=(effect, baseline))


def standardised(
    kernel: str | Kernel | None, encoder: Encoder, warp: Warp, unit: float
) -> str | Kernel | None:
    if not isinstance(kernel, Kernel):
        return kernel
    scale, columns = np.array(encoder.scale), warp.columns
    a, b, c, d = coefficients = np.stack([0 * scale, 0 * scale, scale, encoder.centre])
    a[columns], b[columns] = warp.spread, warp.mean
    d[columns] += scale[columns] * warp.centre
    c[columns] *= warp.width
    buffers = (
        torch.tensor(part, dtype=torch.float64, device="cpu") for part in (coefficients, unit)
    )
    return DataUnitsKernel(_on_log_scales(kernel), *buffers)


def _on_log_scales(kernel: Kernel) -> Kernel:
    """A copy with the same values, whose positive parameters are tuned by ratios in any units."""
    kernel = copy.deepcopy(kernel).cpu().double()
    bounded = [
        (module, name, parameter, constraint, constraint.transform(parameter.detach()))
        for module in kernel.modules()
        for name, parameter in module.named_parameters(recurse=False)
        if isinstance(constraint := getattr(module, f"{name}_constraint", None), GreaterThan)
    ]
    for module, name, parameter, constraint, value in bounded:
        logarithmic = log_scale(float(constraint.lower_bound))
        module.register_constraint(name, logarithmic)
        parameter.data = logarithmic.inverse_transform(value)
    return kernel
