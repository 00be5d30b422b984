"""Which covariates the estimated effect depends on."""

import numpy as np
import pandas as pd

from ppk_torch.fitted.effects import effect_means
from ppk_torch.inference.subjects import Subjects

PREDICTIONS = 12_000
FEWEST_ROWS, MOST_ROWS = 100, 1000


def covariate_importance(rows: Subjects) -> pd.DataFrame:
    """Shuffle each covariate, and measure how far the estimated effects move.

    Half the mean squared change is Jansen's estimate of the total variance due to a covariate,
    interactions included. The encoded columns of one covariate move together.
    """
    sources, names = rows.sample.encoder.sources, rows.covariates
    n_rows = int(np.clip(PREDICTIONS // (len(names) + 1), FEWEST_ROWS, MOST_ROWS))
    x = rows.x[rows.typical(n_rows)]
    donors = x[np.random.default_rng(0).permutation(len(x))]
    shuffled = [np.where([source == name for source in sources], donors, x) for name in names]
    stacked = np.vstack([x, *shuffled])
    effects = effect_means(rows.contrast.fit, rows.contrast.pair, stacked).reshape(-1, len(x))
    variance = ((effects[1:] - effects[0]) ** 2).mean(axis=1) / 2
    table = pd.DataFrame(
        {"share": variance / (variance.sum() or 1), "spread": np.sqrt(variance)},
        index=pd.Index(names, name="covariate"),
    )
    return table.sort_values("share", ascending=False, kind="stable")
