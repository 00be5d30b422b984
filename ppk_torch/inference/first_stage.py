"""How far an instrument moves the treatment."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.fitted.fit import Fit
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.groups import Groups
from ppk_torch.inference.subjects import Subjects
from ppk_torch.runtime.memo import remembered

# Staiger and Stock's (1997) bound on the F statistic of a weak instrument.
WEAK = 10.0


def first_stage(rows: Subjects, by: Any = None, alpha: float = 0.05) -> pd.DataFrame:
    groups, weights = rows.groups(by, "all"), rows.weights(None)
    fit = rows.contrast.fit
    is_within = rows.needs_own_levels(is_subgroup=len(groups.labels) > 1, is_clipped=False)
    readings, leverage = _readings(fit, groups.codes) if is_within else _usual_readings(fit)
    sizes = groups.totals(weights * leverage).clip(1e-300)
    means = groups.totals(weights * readings) / sizes
    errors = readings - leverage * means[groups.codes]
    influence = groups.columns(weights * errors / sizes[groups.codes])
    found = Estimates(groups.labels, means, *sandwich(influence, rows.sample.sampling))
    table = found.blanked(_is_unmoved(rows, groups, weights)).tested(alpha)
    strength = np.square(table["estimate"] / table["std_error"])
    return table.assign(n_rows=groups.totals(), f_statistic=strength)


def _is_unmoved(rows: Subjects, groups: Groups, weights: np.ndarray) -> np.ndarray:
    """(g,), true for the groups in which the instrument has one value."""
    assert rows.sample.further is not None
    z = rows.sample.further[:, 0]
    means = groups.shards.own_group_mean(groups.codes, z, weights, len(groups.labels))
    return groups.totals((weights > 0) & ~np.isclose(z, means, 1e-12, 1e-12)) == 0


@remembered
def _usual_readings(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    return _readings(fit, None)


def _readings(fit: Fit, codes: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    sample, input_map = fit.sample, fit.input_map
    x = partial(input_map.warp, sample.x)
    return input_map.weighting.first_stage(x, sample.assigned, fit.propensities, codes)
