"""How a new table differs from the training rows, column by column, and what that changes."""

import numpy as np
import pandas as pd

from ppk_torch.data.ordering import shuffled_places, spread_rows
from ppk_torch.errors import InputError
from ppk_torch.fitted.contrast import Contrasts
from ppk_torch.fitted.effects import effect_means
from ppk_torch.fitted.new_rows import profile
from ppk_torch.inference.subjects import Subjects
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.profile import FALSE_ALARMS, N_TYPICAL, Difference, Distribution, cell_counts

# A smaller difference is not flagged however sure it is, as in the usual check of balance.
_LEAST_SIZE = 0.1
# These bound the cost: the rows at which effects are predicted, for all columns and for one.
_PREDICTIONS, _ROWS = 60_000, (200, 2000)


def drift(contrasts: Contrasts, rows: Subjects) -> pd.DataFrame:
    """A row for each covariate that the ``rows`` have."""
    if rows.is_training:
        raise InputError("drift compares a new table with the training rows. Pass one as X.")
    fit, encoder = rows.contrast.fit, rows.sample.encoder
    names = encoder.used if rows.complete else rows.covariates
    some = spread_rows(rows.x, int(np.clip(_PREDICTIONS // len(names), *_ROWS)))
    ties = shuffled_places(rows.x, shards=ALONE)
    found, versions = {}, [rows.x[some]]
    for own, (_, span) in zip(profile(fit), encoder.blocks(), strict=True):
        if own.name not in names:
            continue
        codes = own.cells.of(rows.table)
        found[own.name] = _compared(own, cell_counts(own, codes, ALONE), len(names))
        # Each row keeps its rank in the column, and takes the training rows' value at that rank.
        ranks = np.lexsort((ties, rows.x[:, span.start], codes)).argsort()[some]
        versions.append(versions[0].copy())
        versions[-1][:, span] = own.typical[(2 * ranks + 1) * N_TYPICAL // (2 * len(rows))]
    table = pd.DataFrame.from_dict(found, orient="index").rename_axis("covariate")
    for place, contrast in enumerate(contrasts):
        means = effect_means(fit, contrast.pair, np.vstack(versions)).reshape(-1, len(some)).mean(1)
        name = "effect_shift" + f"[{contrast.treated}]" * (len(contrasts) > 1)
        table.insert(1 + place, name, means[0] - means[1:])
    return table


def _compared(own: Distribution, counts: np.ndarray, n_columns: int) -> dict[str, object]:
    crowded = own.crowded_cell(counts, n_columns)
    found: Difference = crowded[1] if crowded else own.clearest_difference(counts)
    return {
        "flagged": found.p_value < FALSE_ALARMS / n_columns and found.size >= _LEAST_SIZE,
        "where": found.words,
        "training_share": found.before,
        "new_share": found.after,
        "p_value": found.p_value,
    }
