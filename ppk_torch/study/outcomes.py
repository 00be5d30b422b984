"""A table of outcomes as its columns, each with its own family and direction."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data.frames import as_frame, find_column
from ppk_torch.data.sharing import same_columns
from ppk_torch.data.wording import listing, suggestion
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import Shards


def split_outcomes(y: Any, family: Any, shards: Shards) -> dict[str, Any]:
    """Each outcome by its name. The further columns that a ``family`` reads are no outcomes.

    ``shards`` are the processes that share the fit, all of which must have the same outcomes.
    """
    try:
        frame, named = as_frame(y)
    except InputError as error:
        if pd.api.types.is_list_like(y):
            raise InputError(f"y must have a column for each outcome. {error}") from error
        frame, named = pd.DataFrame(), False
    if max(shards.gather(frame.shape[1])) < 2 or getattr(family, "further_columns", ()):
        return {str(frame.columns[0]) if named and frame.shape[1] else "outcome": y}
    frame, named = same_columns(frame, named, shards)
    parts = y.values() if isinstance(y, Mapping) else [y]
    has_index = any(isinstance(part, pd.DataFrame | pd.Series) for part in parts)
    names = list(frame.columns) if named else [f"y{j}" for j in range(frame.shape[1])]
    return {
        name: column.rename(name) if has_index else {name: column.to_numpy()}
        for name, (_, column) in zip(names, frame.items(), strict=True)
    }


def columns_for(y: Any, names: Sequence[str]) -> list[Any]:
    """From further rows' ``y``, the column of each outcome: by name, or else by position."""
    if len(names) == 1:
        return [y]
    frame, named = as_frame(y) if pd.api.types.is_list_like(y) else (pd.DataFrame(), False)
    found = [find_column(name, frame.columns) for name in names] if named else list(frame.columns)
    if None in found or len(found) != len(names):
        raise InputError(
            f"y needs a column for each of the outcomes {listing(names)}. Pass all of them, "
            "or ask model.outcome(name) alone."
        )
    return [frame[own] if isinstance(y, pd.DataFrame) else frame[own].to_numpy() for own in found]


def find_outcome(name: Any, names: Sequence[str], who: str) -> str:
    if (found := find_column(str(name), names)) is None:
        hint = suggestion(str(name), names) or f"The outcomes are {listing(names, 12)}."
        raise InputError(f"{who} names {name!r}, which is no outcome. {hint}")
    return found


def own_parameters(parameters: Mapping[str, Any], names: Sequence[str]) -> list[dict[str, Any]]:
    """An estimator's parameters for each outcome, with one family and one direction."""
    families = _families(parameters["family"], names)
    directions = _directions(parameters["lower_is_better"], names)
    return [
        {**parameters, "family": family, "lower_is_better": direction}
        for family, direction in zip(families, directions, strict=True)
    ]


def _families(given: Any, names: Sequence[str]) -> list[Any]:
    if not isinstance(given, Mapping):
        return [given] * len(names)
    by_name = {find_outcome(name, names, "family"): own for name, own in given.items()}
    return [by_name.get(name, "auto") for name in names]


def _directions(given: Any, names: Sequence[str]) -> list[Any]:
    if not pd.api.types.is_list_like(given) or isinstance(given, Mapping):
        return [given] * len(names)
    listed = list(given)
    if not listed or not all(isinstance(own, bool | np.bool_) for own in listed):
        lower = {find_outcome(name, names, "lower_is_better") for name in listed}
        return [name in lower for name in names]
    if len(listed) != len(names):
        raise InputError(
            f"lower_is_better has {len(listed)} flags, for the outcomes {listing(names)}. Give "
            "one for each, or the names of those for which lower is better."
        )
    return listed
