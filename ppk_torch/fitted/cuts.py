"""A fit's cuts, in the user's own columns and units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from ppk_torch.data.encoder import Encoder
from ppk_torch.data.warp import Warp
from ppk_torch.fitted.input_map import InputMap
from ppk_torch.regions.tree import subtrees

SCORES = ("propensity", "prognosis")


def cuts_of(input_map: InputMap, encoder: Encoder) -> pd.DataFrame:
    """A table of the cuts. The propensity is a probability there, the prognosis standardised."""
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
