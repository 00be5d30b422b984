"""Heterogeneous treatment effects by Propensity Patchwork Kriging, on GPyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging as PropensityPatchworkKriging
    from ppk_torch.estimator import load as load
    from ppk_torch.gp.leave_one_out import PatchworkLeaveOneOut as PatchworkLeaveOneOut
    from ppk_torch.gp.likelihood import PatchworkLikelihood as PatchworkLikelihood
    from ppk_torch.gp.model import PatchworkGP as PatchworkGP
    from ppk_torch.gp.patchwork_kernel import PatchworkKernel as PatchworkKernel
    from ppk_torch.gp.treatment_kernel import TreatmentEffectKernel as TreatmentEffectKernel
    from ppk_torch.gp.trend_kernel import TrendKernel as TrendKernel
    from ppk_torch.regions.partition import Partition as Partition
    from ppk_torch.regressor import PatchworkKriging as PatchworkKriging
    from ppk_torch.solver.patchwork_operator import (
        PatchworkLinearOperator as PatchworkLinearOperator,
    )

__version__ = "0.2.0"

# Names load on first use, so that `ppk --help` does not wait for torch.
_HOMES = {
    "Partition": "regions.partition",
    "PatchworkGP": "gp.model",
    "PatchworkKernel": "gp.patchwork_kernel",
    "PatchworkKriging": "regressor",
    "PatchworkLeaveOneOut": "gp.leave_one_out",
    "PatchworkLikelihood": "gp.likelihood",
    "PatchworkLinearOperator": "solver.patchwork_operator",
    "PropensityPatchworkKriging": "estimator",
    "TreatmentEffectKernel": "gp.treatment_kernel",
    "TrendKernel": "gp.trend_kernel",
    "load": "estimator",
}
__all__ = list(_HOMES)
_SUBMODULES = ("datasets", "errors", "integrations", "report", "sensitivity")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES, "__version__"])
