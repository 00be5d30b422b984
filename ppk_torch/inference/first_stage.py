"""How far an instrument moves the treatment."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.fitted.fit import Fit
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.subjects import Subjects
from ppk_torch.runtime.memo import remembered

# Staiger and Stock's (1997) bound on the F statistic of a weak instrument.
WEAK = 10.0


def first_stage(rows: Subjects, by: Any = None, alpha: float = 0.05) -> pd.DataFrame:
    groups, readings = rows.groups(by, "all"), _readings(rows.contrast.fit)
    shares = groups.shares(rows.weights(None))
    means = rows.shards.sum(shares.T @ readings)
    influence = shares.multiply((readings - means[groups.codes])[:, None]).tocsr()
    found = Estimates(groups.labels, means, *sandwich(influence, rows.sample.sampling))
    table = found.blanked(groups.totals(rows.weights(None) > 0) < 2).tested(alpha)
    strength = np.square(table["estimate"] / table["std_error"])
    return table.assign(n_rows=groups.totals(), f_statistic=strength)


@remembered
def _readings(fit: Fit) -> np.ndarray:
    sample, input_map = fit.sample, fit.input_map
    x = partial(input_map.warp, sample.x)
    return input_map.weighting.first_stage(x, sample.assigned, fit.propensities)
