"""A model's hyperparameters as a table with a row for each region, and back."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from gpytorch.constraints import Interval
from torch import nn

from ppk_torch.errors import InputError
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.replicas import is_regional
from ppk_torch.runtime.warning import process_settings

# What the entries of a vector stand for, by the parameter's name.
EntryNames = Mapping[str, Sequence[str]]
_PARTS = {
    "effect_kernel": "_effect",
    "baseline_kernel": "_baseline",
    "effect_map": "_effect_map",
    "baseline_map": "_baseline_map",
}


class Entry(NamedTuple):
    parameter: nn.Parameter
    constraint: Interval | None
    regional: bool
    columns: list[str]

    def values(self) -> np.ndarray:
        """The constrained values: (K, columns) if regional, else (1, columns)."""
        raw = self.parameter.detach().double()
        value = raw if self.constraint is None else self.constraint.transform(raw)
        return value.reshape(-1, len(self.columns)).cpu().numpy().copy()


def _entries(model: PatchworkGP, labels: EntryNames) -> Iterator[Entry]:
    seen: Counter[str] = Counter()
    for module in (model.covar_module, model.likelihood):
        for path, owner in module.named_modules():
            part = next((suffix for name, suffix in _PARTS.items() if name in path), "")
            if further := re.search(r"\bfurther\.(\d+)", path):
                part = f"_effect{int(further[1]) + 1}"
            for raw_name, parameter in owner.named_parameters(recurse=False):
                if not parameter.numel():
                    continue
                kind = raw_name.removeprefix("raw_")
                name = ("noise_variance" if kind == "noise" else kind) + part
                seen[name] += 1
                name += f"_{seen[name]}" if seen[name] > 1 else ""
                regional = is_regional(owner)
                size = parameter[0].numel() if regional else parameter.numel()
                on_map = part.endswith("_map")
                known = labels.get(kind + "_map" * on_map, ())
                suffixes = known[:size] if size <= len(known) else range(size)
                bare = size == 1 and not (on_map and known)
                columns = [name] if bare else [f"{name}[{suffix}]" for suffix in suffixes]
                constraint = getattr(owner, f"{raw_name}_constraint", None)
                yield Entry(parameter, constraint, regional, columns)


def to_table(model: PatchworkGP, labels: EntryNames) -> pd.DataFrame:
    """A row for each region, but for those that repeat the last. Shared values fill a column."""
    entries, n_regions = list(_entries(model, labels)), len(model.covar_module.cuts) + 1
    blocks = [entry.values() for entry in entries]
    fresh = np.arange(n_regions) == 0
    for block in blocks:
        fresh[1 : len(block)] |= (block[1:] != block[:-1]).any(1)
    regions = np.flatnonzero(fresh)
    values = np.hstack([block[regions % len(block)] for block in blocks])
    columns = [column for entry in entries for column in entry.columns]
    return pd.DataFrame(values, pd.Index(regions, name="region"), columns)


def for_every_region(table: pd.DataFrame, n_regions: int) -> pd.DataFrame:
    return table.reindex(pd.RangeIndex(n_regions, name="region"), method="ffill").copy()


@process_settings()
def read_hyperparameters(given: Any) -> pd.DataFrame:
    """The user's hyperparameters as floats, from a table or from a mapping of columns."""
    try:
        if not isinstance(given, pd.DataFrame):
            columns = np.broadcast_arrays(*map(np.atleast_1d, dict(given).values()))
            given = pd.DataFrame(dict(zip(dict(given), columns, strict=True)))
        return given.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "hyperparameters must be a table of numbers like hyperparameters_, or a dict such as "
            f"{{'noise_variance': 0.5}}. Got a {type(given).__name__} that is neither."
        ) from error


def table_by_region(table: pd.DataFrame, n_regions: int) -> pd.DataFrame:
    """A table of K rows from one of K rows or one row."""
    if len(table) not in (1, n_regions):
        raise InputError(
            f"hyperparameters has {len(table)} rows, but there are {n_regions} regions. "
            "Give one row for each region, or a single row for all."
        )
    return table.iloc[np.arange(n_regions) % len(table)]


def assign_table(model: PatchworkGP, table: pd.DataFrame, labels: EntryNames) -> None:
    """Set the hyperparameters that ``table`` has columns for. It has K rows, or one for all."""
    table = table_by_region(table, len(model.covar_module.cuts) + 1)
    entries = list(_entries(model, labels))
    known = [column for entry in entries for column in entry.columns]
    for column in table.columns.difference(known):
        near = get_close_matches(str(column), known, n=3, cutoff=0)
        raise InputError(
            f"hyperparameters has a column {column!r}, which this model does not. Its nearest are "
            f"{', '.join(map(repr, near))}; hyperparameters_ of a fit with these options lists all."
        )
    for entry in entries:
        present = [column for column in entry.columns if column in table]
        if not present:
            continue
        given, values = table[present].to_numpy(), entry.values()
        if not entry.regional and np.ptp(given, axis=0).max() > 0:
            raise InputError(
                f"All regions share {present[0]!r}, but hyperparameters gives it several values. "
                "Use one value down that column."
            )
        values[:, np.isin(entry.columns, present)] = given[: len(values)]
        raw = torch.as_tensor(values, device=entry.parameter.device).view(entry.parameter.shape)
        raw = raw if entry.constraint is None else entry.constraint.inverse_transform(raw)
        if not raw.isfinite().all():
            raise InputError(
                f"hyperparameters gives {present[0]!r} a value that is missing or out of range. "
                "Length scales and variances must be positive and finite."
            )
        entry.parameter.data.copy_(raw)
