"""A patchwork kernel, and its input tensor, in the solver's terms."""

from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.columns import InputColumns
from ppk_torch.gp.composition import View, Weight, components_of
from ppk_torch.gp.replicas import holds, replicate
from ppk_torch.regions.stitches import Stitches
from ppk_torch.solver.components import Component
from ppk_torch.solver.prior import Prior
from ppk_torch.solver.rows import Observations, Rows


class Description:
    """The ``prior`` of a base kernel at its present hyperparameters, and the rows that it takes."""

    def __init__(
        self, kernel: Kernel, cuts: Tensor, pseudo_inputs: Tensor, sides: Tensor | None = None
    ) -> None:
        self._cuts, self._width = cuts, pseudo_inputs.shape[-1]
        self.has_treatment = holds(kernel, "treatment")
        components, self.weights = self._list(kernel, pseudo_inputs)
        precise = components
        if pseudo_inputs.numel() and cuts.dtype != torch.float64:
            precise, _ = self._list(replicate(kernel, Tensor.double), pseudo_inputs.double())
        stitches = Stitches.of(pseudo_inputs, sides, len(cuts) + 1)
        self.prior = Prior(components, pseudo_inputs.flatten(0, 1), stitches, precise)

    def _list(self, kernel: Kernel, like: Tensor) -> tuple[list[Component], list[Weight]]:
        view = View(tuple(range(self._width + self.has_treatment)), like, len(self._cuts) + 1)
        components = components_of(kernel, view)
        if self.has_treatment and not view.weights:
            raise InputError(
                f"The {type(kernel).__name__} hides the treatment from its TreatmentEffectKernel. "
                f"End its active_dims with {self._width}, the number of covariates."
            )
        if self.has_treatment:
            components = [replace(part, stitched=part.load > 0) for part in components]
        return components, view.weights

    def outcomes(self, inputs: Tensor) -> Rows:
        """f + w θ, or the function itself where there is no treatment."""
        columns = self._read(inputs, self.has_treatment)
        effects = [] if columns.w is None else [weight(columns.w) for weight in self.weights]
        if columns.stretch is not None:
            effects = [load * columns.stretch for load in effects]
        return Rows(columns.covariates, columns.region, (_ones(inputs), *effects))

    def effects(self, inputs: Tensor) -> Rows:
        if not self.has_treatment:
            raise InputError(
                "This model has no effect, as its base kernel holds no TreatmentEffectKernel. "
                "Call the model itself for the posterior of the function."
            )
        columns = self._read(inputs, needs_weight=False)
        loads = (None, *[_ones(inputs)] * len(self.weights))
        return Rows(columns.covariates, columns.region, loads)

    def observations(self, inputs: Tensor, targets: Tensor, noise: Tensor) -> Observations:
        return Observations(self.outcomes(inputs), targets, noise)

    def _read(self, inputs: Tensor, needs_weight: bool) -> InputColumns:
        least = self._width + 1 + needs_weight
        # Without a treatment, w is there only to keep the place of the counts after it.
        allowed = range(least, self._width + 5) if self.has_treatment else (least, least + 2)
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
