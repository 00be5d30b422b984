"""The ``partition`` option: what the regions are to be cut on, and how many there are."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.frames import find_column, loose_key
from ppk_torch.errors import InputError
from ppk_torch.regions.assignment import Axes
from ppk_torch.regions.cuts import REGION_ROWS, choose_sizes
from ppk_torch.study.sample import Sample

_KINDS = ("auto", "propensity", "tree")
_SPELLINGS = {
    "propensity": 0,
    "propensity score": 0,
    "prognosis": 1,
    "prognostic": 1,
    "prognostic score": 1,
}


def read_partition(given: object) -> str | tuple[str | int, ...]:
    """One of _KINDS, or the names or positions of columns."""
    if isinstance(given, str) and given in _KINDS:
        return given
    listed = list(given) if pd.api.types.is_list_like(given) else []  # type: ignore[call-overload]
    if not listed or any(isinstance(c, bool) or not isinstance(c, str | Integral) for c in listed):
        raise InputError(
            f"partition is {given!r}. Use 'auto', 'propensity', 'tree', or a list of the columns "
            "to cut on, such as ['lon', 'lat'] or ['propensity', 'prognosis']."
        )
    return tuple(c if isinstance(c, str) else int(c) for c in listed)


def named_columns(wanted: Sequence[str | int], encoder: Encoder) -> tuple[int, ...]:
    """The wanted columns, as `Axes` numbers them. A covariate's name comes before a score's."""
    columns, covariates, own = [], encoder.covariates, encoder.partition_names
    names = list(dict.fromkeys([*covariates, *own]))
    for entry in wanted:
        name = find_column(str(entry), names)
        if name is None and isinstance(entry, int) and -len(covariates) <= entry < len(covariates):
            name = covariates[entry]
        if name is None and loose_key(str(entry)) in _SPELLINGS:
            columns.append(len(encoder.names) + _SPELLINGS[loose_key(str(entry))])
        elif name is None:
            raise InputError(
                f"{wording.no_such_column(str(entry), names)} A partition may also be cut on "
                "'propensity' and 'prognosis'."
            )
        elif name not in own:
            reason = encoder.describe().loc[name, "detail"]
            raise InputError(f"Column {name!r} was left out of the model ({reason}). Name another.")
        else:
            columns += [j for j, source in enumerate(own) if source == name]
    return tuple(dict.fromkeys(columns))


def axes_on(columns: tuple[int, ...], sample: Sample, x: np.ndarray) -> Axes:
    """A tree's axes, by default the two scores. The prognosis is the controls' linear outcome."""
    width = x.shape[1]
    columns = columns or (width, width + 1)
    if width + 1 not in columns:
        return Axes(columns, np.zeros(width))
    shards, controls = sample.shards, sample.exposed() == 0
    own, y = (part[controls] - shards.mean(part[controls]) for part in (x, sample.y))
    weights = np.linalg.solve(shards.sum(own.T @ own) + np.eye(width), shards.sum(own.T @ y))
    return Axes(columns, weights / (shards.std(x @ weights) or 1))


def tree_sizes(n_rows: int, n_regions: object, n_boundary_points: object) -> tuple[int, int | None]:
    """K, and any B that was asked for, for this many distinct rows."""
    if n_regions == "auto":
        n_regions = max(1, round(n_rows / REGION_ROWS))
    regions, points = choose_sizes(max(2, n_rows), n_regions, n_boundary_points)
    return regions, None if n_boundary_points == "auto" else points
