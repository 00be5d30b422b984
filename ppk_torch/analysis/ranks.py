"""How the estimator's methods run when its rows are sharded. Every process makes each call."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from ppk_torch.data.frames import as_frame, as_series
from ppk_torch.errors import InputError
from ppk_torch.presets.views import SAMPLED_ROWS

Method = TypeVar("Method", bound=Callable[..., Any])
# The arguments that may hold a value for each row.
_BY_ROW = (
    "X",
    "y",
    "treatment",
    "propensity_score",
    "sample_weight",
    "cluster",
    "cost",
    "covariate",
)


def on_every_rank(method: Method) -> Method:
    """An error in one process, or a call that the others are not making, stops them all."""

    @functools.wraps(method)
    def wrapped(model: Any, *args: Any, **kwargs: Any) -> Any:
        with model._state().resources.shards.together(method.__name__):
            return method(model, *args, **kwargs)

    return cast(Method, wrapped)


def from_a_sample(method: Method) -> Method:
    """As `on_every_rank`, for an answer that needs its rows in one place."""

    @on_every_rank
    @functools.wraps(method)
    def wrapped(self: Any, *args: Any, **kwargs: Any) -> Any:
        state = self._state()
        if state.sample.shards.alone:
            return method(self, *args, **kwargs)
        call = inspect.signature(method).bind(self._sampled(), *args, **kwargs)
        pick, n_rows = state.pick, len(state.sample.y)
        if (X := call.arguments.get("X")) is not None:
            n_rows = len(as_frame(X)[0])
            pick = state.sample.shards.every(n_rows, SAMPLED_ROWS)
        for name, value in call.arguments.items():
            if name in _BY_ROW and pd.api.types.is_list_like(value) and not isinstance(value, dict):
                call.arguments[name] = pick(_as_rows(value, name, n_rows)).reset_index(drop=True)
        return method(*call.args, **call.kwargs)

    return cast(Method, wrapped)


def _as_rows(value: Any, name: str, n_rows: int) -> pd.Series | pd.DataFrame:
    if name != "X" and (np.ndim(value) == 1 or np.shape(value)[1] == 1):
        return as_series(value, name, n_rows)
    frame, named = as_frame(value)
    if len(frame) != n_rows:
        raise InputError(
            f"{name} has {len(frame):,} rows, but X has {n_rows:,}. Pass one for each."
        )
    return frame if named else frame.set_axis(range(frame.shape[1]), axis=1)
