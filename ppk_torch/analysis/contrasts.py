"""The estimator as a comparison of two treatments, and answers for each of several arms."""

import copy
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import numpy as np
import pandas as pd

from ppk_torch.analysis.overlap import warn_about_doses
from ppk_torch.analysis.ranks import on_every_rank
from ppk_torch.data.vectors import is_single
from ppk_torch.errors import InputError

if TYPE_CHECKING:
    from ppk_torch.presets.state import Ends, FittedState

Method = TypeVar("Method", bound=Callable[..., Any])


class ContrastMixin:
    state_: "FittedState"

    def _state(self) -> "FittedState":
        raise NotImplementedError

    @on_every_rank
    def contrast(self, T0: Any = None, T1: Any = None) -> Self:
        """This fit as a comparison of two arms or doses, for every method, plot and report.

        `T0` counts as the control and `T1` as the treatment. The fit is shared, not repeated.
        """
        state = self._state()
        if not all(given is None or is_single(given) for given in (T0, T1)):
            raise InputError(
                "Here T0 and T1 must each be one treatment. Only effect and effect_interval take "
                "one for each row."
            )
        before, after = (float(np.ravel(end)[0]) for end in read_ends(state, T0, T1, 1))
        if before == after:
            raise InputError(
                f"T0 and T1 are both {state.sample.arms.label(before)!r}. Name two treatments."
            )
        view = state.between(before, after)
        if not 0 < state.sample.shards.mean(view.side == 1) < 1:
            raise InputError(
                f"Every dose in the data is nearer to the same one of {before:g} and {after:g}. "
                "Compare doses within their range, or extrapolate with effect(X, T0=, T1=)."
            )
        warn_about_doses(state, state.sample.x, view.ends)
        return self._viewing(view)

    def _viewing(self, state: "FittedState") -> Self:
        other = copy.copy(self)
        other.state_ = state
        return other

    def _sampled(self) -> Self:
        return self._viewing(self._state().sampled)

    def _by_arm(self) -> dict[Any, Self]:
        """Each of several arms against the control."""
        return {view.arms.treated: self._viewing(view) for view in self._state().against_control}


def read_ends(state: "FittedState", T0: Any, T1: Any, n_rows: int) -> "Ends":
    if T1 is None and state.has_several_effects:
        raise InputError(
            f"There are {state.sample.n_arms} arms, and so several effects. Name the one that is "
            "meant with T1=, or call this on model.contrast(T1=...)."
        )
    before, after = (
        usual
        if given is None
        else state.sample.arms.encode(given, 1 if is_single(given) else n_rows)
        for given, usual in zip((T0, T1), state.ends, strict=True)
    )
    return before, after


def for_each_arm(method: Method) -> Method:
    """With several arms, tables are stacked under each arm's label, and vectors become columns."""

    @functools.wraps(method)
    def wrapped(self: ContrastMixin, *args: Any, **kwargs: Any) -> Any:
        if not self._state().has_several_effects:
            return method(self, *args, **kwargs)
        parts = {arm: method(view, *args, **kwargs) for arm, view in self._by_arm().items()}
        if isinstance(first := next(iter(parts.values())), np.ndarray):
            return np.column_stack(list(parts.values()))
        outer = "against control" if "arm" in first.index.names else "arm"
        return pd.concat(parts, names=[outer])

    return cast(Method, wrapped)
