"""A patchwork kernel, and its input tensor, in the solver's terms."""

from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.columns import InputColumns, widths
from ppk_torch.gp.composition import Load, View, components_of
from ppk_torch.gp.placement import Placement
from ppk_torch.gp.replicas import holds, replicate
from ppk_torch.regions.stitches import Stitches
from ppk_torch.runtime.shards import Shards
from ppk_torch.solver.components import Component
from ppk_torch.solver.prior import Prior
from ppk_torch.solver.rows import Observations, Rows

_STITCHED = ("effect", "two tasks")


class Description:
    """The ``prior`` of a base kernel at its present hyperparameters, and the rows that it takes."""

    def __init__(
        self,
        kernel: Kernel,
        cuts: Tensor,
        pseudo_inputs: Tensor,
        sides: Tensor | None = None,
        *,
        has_treatment: bool = False,
        placement: Placement | None = None,
        shards: Shards,
    ) -> None:
        self._cuts, self._width = cuts, pseudo_inputs.shape[-1]
        self.has_treatment = has_treatment or holds(kernel, "treatment")
        self._placement = placement or Placement()
        components, self.loads = self._list(kernel, pseudo_inputs)
        self.n_effects = sum(load.role != "cluster" for load in self.loads)
        precise = components
        if pseudo_inputs.numel() and cuts.dtype != torch.float64:
            precise, _ = self._list(replicate(kernel, Tensor.double), pseudo_inputs.double())
        n_regions = len(cuts) + 1
        if shards.alone or sides is None:
            stitches = Stitches.of(pseudo_inputs, sides, n_regions)
        else:
            stitches = Stitches.of_share(pseudo_inputs, sides, n_regions, shards)
        first = min(shards.share(n_regions).start, n_regions - 1)
        points = self._with_tasks(pseudo_inputs.flatten(0, 1), 0.0, 1.0)
        self.prior = Prior(components, points, stitches, precise, first)

    def _with_tasks(self, x: Tensor, baseline: Tensor | float, effect: Tensor | float) -> Tensor:
        """The covariates, then any two tasks' weights in ``baseline`` f + ``effect`` θ."""
        if not any(load.role == "two tasks" for load in self.loads):
            return x
        zero = x.new_zeros(len(x))
        return torch.column_stack([x, zero + baseline - effect, zero + effect])

    def _list(self, kernel: Kernel, like: Tensor) -> tuple[list[Component], list[Load]]:
        view = View(tuple(range(self._width + self.has_treatment)), like, len(self._cuts) + 1)
        components = components_of(kernel, view)
        if self.has_treatment and not view.loads:
            raise InputError(
                f"The {type(kernel).__name__} hides the treatment, which the inputs hold. End its "
                f"active_dims with {self._width}, the number of covariates, or pass no treatment."
            )
        if self.has_treatment:
            stitched = [False, *(load.role in _STITCHED for load in view.loads)]
            components = [replace(part, stitched=stitched[part.load]) for part in components]
        return components, view.loads

    def outcomes(self, inputs: Tensor) -> Rows:
        """f + w θ, or the function itself where there is no treatment."""
        columns = self._read(inputs, self.has_treatment)
        loads = [load.of(columns) for load in self.loads]
        if columns.stretch is not None:
            for j, load in enumerate(loads[: self.n_effects]):
                loads[j] = load if load is None else load * columns.stretch
        covariates = self._with_tasks(columns.covariates, 1.0, columns.w)  # type: ignore[arg-type]
        if len(loads) > self.n_effects and columns.cluster is not None:
            covariates = torch.column_stack([covariates, columns.cluster])
        return Rows(covariates, columns.region, (_ones(inputs), *loads))

    def effect_loads(self, inputs: Tensor, step: Tensor | None = None) -> Tensor:
        """The effects' loads (n, L), before any stretch. A ``step`` changes the treatment."""
        columns = self._read(inputs, needs_weight=True)
        columns = columns if step is None else columns.moved(step)
        return torch.stack([load.of(columns) for load in self.loads[: self.n_effects]], 1)  # type: ignore[misc]

    def sums(self, inputs: Tensor, baseline: Tensor | None, effects: Tensor) -> Rows:
        """f and the L effects, times ``baseline`` (n,) and ``effects`` (n or 1, L)."""
        columns = self._read(inputs, needs_weight=False)
        loads = [load.expand(len(inputs)) if load.any() else None for load in effects.unbind(1)]
        loads[0] = effects[:, 0].expand(len(inputs))
        absent = [None] * (len(self.loads) - self.n_effects)
        return Rows(columns.covariates, columns.region, (baseline, *loads, *absent))

    def processes(self, inputs: Tensor, clusters: bool = False) -> list[Rows]:
        """f, each effect, and with ``clusters`` each process of the rows' own clusters."""
        if clusters:
            rows, count = self.outcomes(inputs), 1 + len(self.loads)
        else:
            rows, count = Rows(*self._read(inputs, needs_weight=False)[:2], ()), 1 + self.n_effects
        one, places = _ones(inputs), range(1 + len(self.loads))
        return [rows.under(*(one if j == i else None for j in places)) for i in range(count)]

    def effects(self, inputs: Tensor) -> Rows:
        if not self.has_treatment:
            raise InputError(
                "This model has no effect, as its inputs hold no treatment. "
                "Call the model itself for the posterior of the function."
            )
        if any(load.role == "further effect" for load in self.loads):
            raise InputError(
                "This model has several arms or a dose, and so no one effect. Call the model "
                "itself on inputs with a treatment, or use the estimator's effect_distribution."
            )
        rows = self.sums(inputs, None, inputs.new_ones(1, self.n_effects))
        return replace(rows, covariates=self._with_tasks(rows.covariates, 0.0, 1.0))

    def require_placed(self, inputs: Tensor) -> None:
        """Refuse a user's ``inputs`` (..., n, ·) if their regions contradict their covariates."""
        rows = InputColumns.of(inputs.flatten(0, -2), self._cuts, self._width)
        self._placement.require(rows, self._cuts)

    def observations(self, inputs: Tensor, targets: Tensor, noise: Tensor) -> Observations:
        return Observations(self.outcomes(inputs), targets, noise)

    def _read(self, inputs: Tensor, needs_weight: bool) -> InputColumns:
        if torch.jit.is_tracing():
            raise InputError(
                "A PatchworkKernel cannot be traced: which rows share a region depends on their "
                "values, and a trace would keep those of its example. Call the model itself."
            )
        # Without a treatment, w is there only to keep the place of the multiplicity after it.
        last = ["score", "multiplicity"]
        if self.has_treatment:
            last = ["score", "w", "multiplicity", "stretch"]
        allowed = widths(self._width, *last[needs_weight:])
        least, [full] = allowed[0], widths(self._width, "cluster_load")
        further = sum(load.role == "further effect" for load in self.loads)
        if any(load.role not in _STITCHED for load in self.loads):
            allowed = [*(() if further and needs_weight else allowed), full + further]
        if inputs.ndim != 2 or inputs.shape[-1] not in allowed:
            raise InputError(
                f"The inputs have shape {tuple(inputs.shape)}, but need {least} columns: "
                f"{self._width} covariates, the score{', the treatment' * needs_weight}. "
                f"Build them with partition.inputs(x{', treatment' * needs_weight})."
            )
        if inputs.dtype != self._cuts.dtype:
            raise InputError(
                f"The inputs are {inputs.dtype}, but the kernel is {self._cuts.dtype}. "
                f"Convert one of them with .to({inputs.dtype})."
            )
        return InputColumns.of(inputs, self._cuts, self._width)


def _ones(inputs: Tensor) -> Tensor:
    return inputs.new_ones(()).expand(len(inputs))
