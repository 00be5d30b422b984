"""How a new table differs from the training rows, column by column, and what that changes."""

import numpy as np
import pandas as pd
from scipy.constants import golden_ratio

from ppk_torch.data.ordering import shuffled_places, spread_rows
from ppk_torch.errors import InputError
from ppk_torch.fitted.contrast import Contrasts
from ppk_torch.fitted.effects import effect_means
from ppk_torch.fitted.new_rows import profile
from ppk_torch.inference.subjects import Subjects
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.profile import FALSE_ALARMS, N_TYPICAL, Difference, Distribution

# A smaller difference is not flagged however sure it is, as in the usual check of balance.
_LEAST_SIZE = 0.1
# These bound the cost: the rows at which effects are predicted, for all columns and for one.
_PREDICTIONS = 60_000
_ROWS = 200, 2000


def drift(contrasts: Contrasts, rows: Subjects) -> pd.DataFrame:
    """A row for each covariate that the ``rows`` have."""
    table = differences(rows)
    versions = _each_as_in_training(rows, list(table.index))
    x = versions.reshape(-1, versions.shape[-1])
    for place, contrast in enumerate(contrasts):
        means = effect_means(contrast.fit, contrast.pair, x).reshape(len(versions), -1).mean(1)
        name = "effect_shift" + f"[{contrast.treated}]" * (len(contrasts) > 1)
        table.insert(1 + place, name, means[0] - means[1:])
    return table


def differences(rows: Subjects) -> pd.DataFrame:
    """The table of `drift` without its shifts, which needs no prediction."""
    if rows.is_training:
        raise InputError("drift compares a new table with the training rows. Pass one as X.")
    names = rows.sample.encoder.used if rows.complete else rows.covariates
    compared = [own for own in profile(rows.contrast.fit) if own.name in names]
    found = {own.name: _compared(own, rows.table, len(names)) for own in compared}
    return pd.DataFrame.from_dict(found, orient="index").rename_axis("covariate")


def _each_as_in_training(rows: Subjects, names: list[str]) -> np.ndarray:
    """(1 + names, m, p): some of the rows, then with each covariate distributed as in training.

    A row keeps its rank in that column, and takes the training rows' value at that rank.
    """
    some = spread_rows(rows.x, int(np.clip(_PREDICTIONS // len(names), *_ROWS)))
    # The chosen rows come first in the shuffled order, and must not come first among their ties.
    ties = shuffled_places(rows.x, shards=ALONE) * golden_ratio % 1
    versions = np.tile(rows.x[some], (1 + len(names), 1, 1))
    blocks = rows.sample.encoder.blocks()
    for own, (_, span) in zip(profile(rows.contrast.fit), blocks, strict=True):
        if own.name in names:
            ranks = np.lexsort((ties, rows.x[:, span.start], own.cells.of(rows.table))).argsort()
            places = (2 * ranks[some] + 1) * N_TYPICAL // (2 * len(rows))
            versions[1 + names.index(own.name), :, span] = own.typical[places]
    return versions


def _compared(own: Distribution, table: pd.DataFrame, n_columns: int) -> dict[str, object]:
    crowded = own.crowded_cell(table, n_columns, ALONE)
    found: Difference = crowded[1] if crowded else own.clearest_difference(table)
    return {
        "flagged": found.p_value < FALSE_ALARMS / n_columns and found.size >= _LEAST_SIZE,
        "where": found.words,
        "training_share": found.before,
        "new_share": found.after,
        "p_value": found.p_value,
    }
