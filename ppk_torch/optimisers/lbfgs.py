"""Bounded, scaled L-BFGS on a model's raw parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import Module
from torch import Tensor, nn

from ppk_torch.errors import NumericalError
from ppk_torch.optimisers.objective import flat_gradient
from ppk_torch.runtime.progress import Verbosity, progress_bar
from ppk_torch.runtime.threads import Workers

# A gain in log likelihood too small to matter: the search ends when several steps add less.
TOLERANCE = 0.05
_PATIENCE = 4
# A posterior draw of k parameters lies k / 2 below the mode. This share of that is immaterial.
_DRAW_SHARE = 0.01


@dataclass(frozen=True)
class Knob:
    """A raw parameter as start + reach · tanh(step · z / reach), where L-BFGS moves z from 0.

    ``step`` should be about the parameter's posterior deviation, which makes the problem round.
    ``reach`` keeps the line search away from values at which Cholesky fails. Entries of the
    leading dimension with the same number in ``ties`` move together.
    """

    parameter: nn.Parameter
    step: float | Tensor
    reach: float = 6.0
    ties: Tensor | None = None

    def variable(self) -> Tensor:
        shape = list(self.parameter.shape)
        if self.ties is not None:
            shape[0] = int(self.ties.max()) + 1
        return self.parameter.new_zeros(shape, dtype=torch.float64).requires_grad_()

    def offset(self, variable: Tensor) -> Tensor:
        tied = variable if self.ties is None else variable[self.ties]
        return self.reach * torch.tanh(self.step * tied / self.reach)


def immaterial_gain(knobs: Sequence[Knob]) -> float:
    """A gain in log posterior that is lost in the uncertainty of so many parameters."""
    return _DRAW_SHARE * sum(knob.variable().numel() for knob in knobs) / 2


def registered_priors(model: Module) -> Tensor | float:
    """−log of the GPyTorch priors that the user put on the model's parameters."""
    return -sum(
        prior.log_prob(read(owner)).sum() for _, owner, prior, read, _ in model.named_priors()
    )


def unsettled(max_iter: int) -> str:
    return (
        f"L-BFGS was still improving the likelihood after max_iter={max_iter} steps, so the "
        "hyperparameters may be poor. Raise max_iter."
    )


class _LBFGS(torch.optim.LBFGS):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # The stock method imports torch's compiler, which takes longer than a small fit.
        self.param_groups.append({**self.defaults, **param_group})


class _Settled(Exception):
    """Ends the optimiser's own loop."""


def minimise(
    objective: Callable[[Sequence[Tensor], Workers], tuple[Tensor, Tensor]],
    knobs: Sequence[Knob],
    penalty: Callable[[], Tensor | float],
    pool: Workers,
    max_iter: int,
    verbose: Verbosity = False,
    tolerance: float = TOLERANCE,
) -> bool:
    """Leave the parameters at the least ``objective`` + ``penalty`` seen. True if that settled.

    Several knobs may turn one parameter, and their offsets add.
    """
    parameters = list({id(knob.parameter): knob.parameter for knob in knobs}.values())
    if not parameters:
        return True
    starts = {id(parameter): parameter.detach().double().clone() for parameter in parameters}
    variables = [knob.variable() for knob in knobs]
    history: list[float] = []
    best = torch.cat([start.flatten() for start in starts.values()])

    def assign(values: Tensor) -> None:
        with torch.no_grad():
            pieces = values.split([parameter.numel() for parameter in parameters])
            for parameter, piece in zip(parameters, pieces, strict=True):
                parameter.copy_(piece.view_as(parameter))

    @torch.enable_grad()
    def closure() -> Tensor:
        nonlocal best
        values = dict(starts)
        for knob, variable in zip(knobs, variables, strict=True):
            values[id(knob.parameter)] = values[id(knob.parameter)] + knob.offset(variable)
        flat = torch.cat([value.flatten() for value in values.values()])
        assign(flat)
        loss, gradient = objective(parameters, pool)
        extra = penalty()
        if isinstance(extra, Tensor) and extra.requires_grad:
            loss, gradient = loss + extra.detach(), gradient + flat_gradient([extra], parameters)
        parts = torch.autograd.grad(flat, variables, gradient)
        for variable, part in zip(variables, parts, strict=True):
            variable.grad = part
        bar.update()
        value = float(loss + 0 * gradient.sum())
        if value != value:
            raise NumericalError(
                "The likelihood or its gradient is not finite. Check the kernels and the starting "
                "hyperparameters, or standardise the outcome."
            )
        improved = not history or value < history[-1]
        if improved:
            best = flat.detach()
        history.append(value if improved else history[-1])
        # A line search that has not yet found a better point says nothing about convergence.
        patience = _PATIENCE if improved else 2 * _PATIENCE
        if len(history) > 2 * _PATIENCE and history[-1 - patience] - history[-1] < tolerance:
            raise _Settled
        return loss

    optimizer = _LBFGS(
        variables,
        max_iter=max_iter,
        max_eval=2 * max_iter + 1,
        history_size=30,
        tolerance_grad=1e-4,
        tolerance_change=1e-9,
        line_search_fn="strong_wolfe",
    )
    with progress_bar("Tuning", None, "steps", verbose) as bar:
        try:
            optimizer.step(closure)
            state = optimizer.state[variables[0]]
            settled = state["n_iter"] < max_iter and state["func_evals"] <= 2 * max_iter
        except _Settled:
            settled = True
        finally:
            assign(best)
    return settled
