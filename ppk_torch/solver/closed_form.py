"""Operations whose first derivatives are in closed form, and all others by plain operations."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ppk_torch.runtime.autograd import is_transformed


class ClosedForm(torch.autograd.Function):
    """A subclass gives ``forward``, ``backward``, and the same function in ``plain`` operations.

    Gradients are enabled in ``backward`` only where its result is to be differentiated in turn.
    One that autograd cannot follow must then return `plain_gradients`.
    """

    plain: Callable[..., Any]

    @classmethod
    def of(cls, *inputs: Any) -> Any:
        return cls.plain(*inputs) if is_transformed() else cls.apply(*inputs)

    @classmethod
    def plain_gradients(
        cls, ctx: Any, inputs: Sequence[Any], gradients: Sequence[Tensor]
    ) -> tuple[Tensor | None, ...]:
        # An input may descend from another. Aliases keep each gradient to its own direct path.
        needed = ctx.needs_input_grad
        own = [x.view_as(x) if wanted else x for x, wanted in zip(inputs, needed, strict=True)]
        found = cls.plain(*own)
        pairs = zip([found] if torch.is_tensor(found) else found, gradients, strict=True)
        outputs, seeds = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
        variables = [x for x, wanted in zip(own, needed, strict=True) if wanted]
        parts = iter(
            torch.autograd.grad(outputs, variables, seeds, create_graph=True, allow_unused=True)
        )
        return tuple(next(parts) if wanted else None for wanted in needed)
