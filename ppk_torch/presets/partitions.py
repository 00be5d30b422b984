"""The ``partition`` option, and a fit's cuts, in the user's own columns and units."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
from scipy.special import expit

from ppk_torch.data import Encoder, Sample, wording
from ppk_torch.data.frames import find_column, loose_key
from ppk_torch.data.warp import Warp
from ppk_torch.errors import InputError
from ppk_torch.presets.inputs import InputMap
from ppk_torch.regions.assignment import Axes
from ppk_torch.regions.cuts import REGION_ROWS, choose_sizes
from ppk_torch.regions.tree import subtrees

KINDS = ("auto", "propensity", "tree")
SCORES = ("propensity", "prognosis")
_SPELLINGS = {
    "propensity": 0,
    "propensity score": 0,
    "prognosis": 1,
    "prognostic": 1,
    "prognostic score": 1,
}


def read_partition(given: object) -> str | tuple[str | int, ...]:
    """One of KINDS, or the names or positions of columns."""
    if isinstance(given, str) and given in KINDS:
        return given
    listed = list(given) if pd.api.types.is_list_like(given) else []  # type: ignore[call-overload]
    if not listed or any(isinstance(c, bool) or not isinstance(c, str | Integral) for c in listed):
        raise InputError(
            f"partition is {given!r}. Use 'auto', 'propensity', 'tree', or a list of the columns "
            "to cut on, such as ['lon', 'lat'] or ['propensity', 'prognosis']."
        )
    return tuple(c if isinstance(c, str) else int(c) for c in listed)


def named_columns(wanted: Sequence[str | int], encoder: Encoder) -> tuple[int, ...]:
    """As `Axes` numbers them. A covariate's own name comes before a score's."""
    columns, names = [], encoder.covariates
    for entry in wanted:
        name = find_column(str(entry), names)
        if name is None and isinstance(entry, int) and -len(names) <= entry < len(names):
            name = names[entry]
        if name is None and loose_key(str(entry)) in _SPELLINGS:
            columns.append(len(encoder.names) + _SPELLINGS[loose_key(str(entry))])
        elif name is None:
            raise InputError(
                f"{wording.no_such_column(str(entry), names)} A partition may also be cut on "
                "'propensity' and 'prognosis'."
            )
        elif name not in encoder.sources:
            reason = encoder.describe().loc[name, "detail"]
            raise InputError(f"Column {name!r} was left out of the model ({reason}). Name another.")
        else:
            columns += [j for j, source in enumerate(encoder.sources) if source == name]
    return tuple(dict.fromkeys(columns))


def axes_on(columns: tuple[int, ...], sample: Sample, x: np.ndarray) -> Axes:
    """By default the two scores. The prognosis is the controls' outcome, linear in ``x``."""
    width = x.shape[1]
    columns = columns or (width, width + 1)
    if width + 1 not in columns:
        return Axes(columns, np.zeros(width))
    shards, controls = sample.shards, sample.exposed == 0
    own, y = (part[controls] - shards.mean(part[controls]) for part in (x, sample.y))
    weights = np.linalg.solve(shards.sum(own.T @ own) + np.eye(width), shards.sum(own.T @ y))
    return Axes(columns, weights / (shards.std(x @ weights) or 1))


def tree_sizes(n_rows: int, n_regions: object, n_boundary_points: object) -> tuple[int, int | None]:
    """K, and any B that was asked for, for this many distinct rows."""
    if n_regions == "auto":
        n_regions = max(1, round(n_rows / REGION_ROWS))
    regions, points = choose_sizes(max(2, n_rows), n_regions, n_boundary_points)
    return regions, None if n_boundary_points == "auto" else points


def cuts_of(input_map: InputMap, encoder: Encoder) -> pd.DataFrame:
    """The propensity's are probabilities, and the prognosis's are in its standard deviations."""
    regions, width = input_map.regions, len(encoder.names)
    if regions.branches is None:
        return cut_table([SCORES[0]] * len(regions.cuts), expit(regions.cuts))
    columns, cuts = regions.branches.columns, regions.branches.tree.cuts
    plain = column_cuts(cuts, columns.clip(0, width - 1), encoder, input_map.warp)
    values = np.select([columns < width, columns == width], [plain, expit(cuts)], cuts)
    names = (*encoder.names, *SCORES)
    return cut_table([names[j] for j in columns], values)


def column_cuts(cuts: np.ndarray, columns: np.ndarray, encoder: Encoder, warp: Warp) -> np.ndarray:
    """Cuts on warped design ``columns``, as values of those columns."""
    rows = np.arange(len(cuts))
    points = np.zeros((len(cuts), len(encoder.centre)))
    points[rows, columns] = cuts
    return (warp.invert(points) * encoder.scale + encoder.centre)[rows, columns]


def cut_table(columns: Sequence[str], values: np.ndarray) -> pd.DataFrame:
    """Cut k parts the regions from ``first_region`` to k from the rest up to ``last_region``."""
    level, first, last = subtrees(len(values) + 1).T
    table = {
        "column": pd.array(columns, dtype=object),
        "value": values,
        "depth": level,
        "first_region": first,
        "last_region": last,
    }
    return pd.DataFrame(table).rename_axis("cut")
