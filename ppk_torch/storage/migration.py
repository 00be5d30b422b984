"""What a model of an earlier format needs, to answer as it did when it was saved."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from ppk_torch.gp.composition import View
from ppk_torch.gp.evaluation import General, dense
from ppk_torch.gp.replicas import holds
from ppk_torch.gp.trend_kernel import TrendKernel
from ppk_torch.solver.components import Component


class UnsharedKernel(Kernel):
    """A wrapper around a kernel, of which the regions are to share nothing."""

    patchwork_role = "unshared"

    def __init__(self, base_kernel: Kernel) -> None:
        super().__init__()
        self.base_kernel = base_kernel

    def list_components(self, view: View) -> list[Component]:
        return [Component(General(self.base_kernel), view.like.new_ones(()), view.columns)]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        matrix = dense(self.base_kernel, x1, x2)
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix


def migrate_kernel(kernel: Kernel, version: int) -> Kernel:
    """The kernel as it was meant. In version 1, only a bare TrendKernel shared its trend."""
    for name in ("effect_kernel", "baseline_kernel") if version == 1 else ():
        part = getattr(kernel, name)
        bare = isinstance(part, TrendKernel) and part.active_dims is None
        if holds(part, "trend") and not bare:
            setattr(kernel, name, UnsharedKernel(part))
    return kernel


def migrate_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    """The manifest in today's format. Version 1 knew only Gaussian outcomes."""
    if manifest["version"] > 1:
        return manifest
    link = {
        "family": "gaussian",
        "centre": manifest["outcome_centre"],
        "unit": manifest["outcome_unit"],
    }
    return {**manifest, "link": link, "family_reason": "as when the model was saved", "guess": None}
