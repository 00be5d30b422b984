"""From any nest of kernels to the components that it is the sum of.

This package's kernels list their own, in `list_components`. Scales and sums distribute over them.
Any other kernel is taken undivided, through its `forward`, or refused if that changes the model.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.columns import InputColumns
from ppk_torch.gp.evaluation import General, evaluator
from ppk_torch.gp.replicas import holds, replicate
from ppk_torch.runtime.autograd import constant, to_list
from ppk_torch.runtime.warning import warn_ignored
from ppk_torch.solver.components import Component
from ppk_torch.solver.correlations import Points
from ppk_torch.solver.tasks import TwoTasks


class Load(NamedTuple):
    """What multiplies some components in a row. None is zero in every row."""

    of: Callable[[InputColumns], Tensor | None]
    role: Literal["effect", "further effect", "cluster", "two tasks"] = "effect"


@dataclass(frozen=True)
class View:
    """What a kernel is given: these ``columns`` of the covariates, then w.

    ``loads`` collects those of the effects and the clusters found so far, which count from 1.
    Load 0 is the baseline's, or the function's own where there is no treatment.
    """

    columns: tuple[int, ...]
    like: Tensor  # (..., p), for the number of covariates, the dtype and the device
    n_regions: int = 1
    inside_effect_kernel: bool = False
    loads: list[Load] = field(default_factory=list)

    @property
    def sees_treatment(self) -> bool:
        return self.like.shape[-1] in self.columns

    def active(self, kernel: Kernel) -> "View":
        if kernel.active_dims is None:
            return self
        wanted = to_list(kernel.active_dims)
        if not all(0 <= j < len(self.columns) for j in wanted):
            raise InputError(
                f"The {type(kernel).__name__} has active_dims {wanted}, but is given "
                f"{len(self.columns)} columns. Count from 0, and leave the score's column out."
            )
        return replace(self, columns=tuple(self.columns[j] for j in wanted))

    def without_treatment(self, kernel: Kernel) -> "View":
        rest = replace(self, columns=self.columns[:-1], inside_effect_kernel=True)
        if rest.sees_treatment or not self.sees_treatment:
            raise InputError(
                f"The {type(kernel).__name__} is given the columns {list(self.columns)}, but needs "
                f"the treatment last and only there. End its active_dims with "
                f"{self.like.shape[-1]}, the number of covariates."
            )
        return rest

    def effect(
        self, components: list[Component], weight: Callable[[Tensor], Tensor]
    ) -> list[Component]:
        """The ``components`` as an effect, whose load is the ``weight`` of w."""
        return self.under(components, Load(lambda rows: None if rows.w is None else weight(rows.w)))

    def under(self, components: list[Component], load: Load) -> list[Component]:
        self.loads.append(load)
        return [replace(part, load=len(self.loads)) for part in components]


def used_settings(kernel: Kernel, given: dict[str, Any]) -> dict[str, Any]:
    """Those of GPyTorch's settings that matter to a kernel which is made of others."""
    ignored = given.keys() - {"active_dims", "batch_shape"}
    warn_ignored(f"A {type(kernel).__name__}", sorted(ignored), "Give it to the kernel inside.")
    return {name: value for name, value in given.items() if name not in ignored}


def components_of(kernel: Kernel, view: View) -> list[Component]:
    """The components of a call of ``kernel``, which picks its active_dims."""
    return _of_forward(kernel, view.active(kernel))


def _of_forward(kernel: Kernel, view: View) -> list[Component]:
    lister = next((kind for kind in type(kernel).__mro__ if "list_components" in vars(kind)), None)
    if lister and _acts_as(kernel, lister):
        return kernel.list_components(view)
    has_trend = holds(kernel, "trend")
    if has_trend or view.sees_treatment:
        if _acts_as(kernel, AdditiveKernel):
            return [part for term in kernel.kernels for part in components_of(term, view)]
        if _acts_as(kernel, ScaleKernel) and not (has_trend and kernel.outputscale.ndim):
            parts = _of_forward(kernel.base_kernel, view)
            return [part.scaled(kernel.outputscale) for part in parts]
    return through_forward(kernel, view)


def _acts_as(kernel: Kernel, kind: type[Kernel]) -> bool:
    """Whether the kernel is of this kind, with its ``forward`` and ``__call__`` left alone."""
    names = ("forward", "__call__")
    return isinstance(kernel, kind) and all(
        getattr(type(kernel), name) is getattr(kind, name) for name in names
    )


def through_forward(kernel: Kernel, view: View) -> list[Component]:
    """The kernel's ``forward`` as one regional process, an effect and a baseline, or two tasks."""
    if holds(kernel, "trend"):
        raise InputError(
            f"The {type(kernel).__name__} changes a TrendKernel by more than a sum or one scale, "
            "so the regions cannot share its trend. Make that change to the TrendKernel's base "
            "kernel or basis instead."
        )
    if kernel.active_dims is not None:
        kernel = replicate(kernel)
        kernel.active_dims = None
    if not view.sees_treatment:
        return [Component(*evaluator(kernel, view.like), view.columns)]
    columns, one = view.without_treatment(kernel).columns, view.like.new_ones(())
    if not _has_linear_effect(kernel, view):
        weights = view.like.shape[-1], view.like.shape[-1] + 1
        load = Load(partial(_yes_or_no, type(kernel).__name__), "two tasks")
        inner, amplitude = evaluator(kernel, view.like)
        return view.under([Component(TwoTasks(inner), amplitude, (*columns, *weights))], load)
    effect = Component(General(kernel, arms=((1.0, 1.0), (0.0, -1.0))), one, columns)
    baseline = Component(General(kernel, arms=((0.0, 1.0),)), one, columns)
    return [*view.effect([effect], lambda w: w), baseline]


def _yes_or_no(name: str, rows: InputColumns) -> Tensor:
    """1 in every row, once it is sure that each is of one of two tasks."""
    assert rows.w is not None
    if not ((rows.w == 0) | (rows.w == 1)).all():
        raise InputError(
            f"The {name} is given the treatment w, but is not of the form w w′ k_θ + k_f, so it "
            "has an effect only if w is 0 or 1. Pass such a treatment, put the kernel inside a "
            "TreatmentEffectKernel, or give it active_dims that leave the last column out."
        )
    return torch.ones_like(rows.w)


@torch.no_grad()
def _has_linear_effect(kernel: Kernel, view: View) -> bool:
    """Try k = w w′ (k₁ − k₀) + k₀ on a few rows, where k₀ and k₁ have w fixed at 0 and at 1.

    Each x comes with two values of w, since rows with different x may be all but independent.
    """
    like = view.like
    steps = torch.arange(4 * len(view.columns), device=like.device).to(like)
    rows = (1.7 * steps).sin().view(4, -1).repeat(view.n_regions, 2, 1)
    x = rows[..., :-1]
    w = constant(like, [0, 1, 0.3, 0.8, 1, 0.3, 0.8, 0])[:, None].expand_as(rows[..., -1:])
    correlation = evaluator(kernel, like)[0].select(
        torch.arange(view.n_regions, device=like.device)
    )
    untreated, treated, found = (
        correlation.matrix(points, points)
        for points in (Points(torch.cat([x, value], -1)) for value in (0 * w, 0 * w + 1, w))
    )
    gap = found - untreated - w * w.mT * (treated - untreated)
    return bool(gap.abs().max() <= torch.finfo(like.dtype).eps ** 0.4 * found.abs().max())
