"""A panel's effect on the treated, by Callaway and Sant'Anna's (2021) outcome regression.

Each treated row's change since its unit's last untreated period is set against what a line in the
covariates expects of it, from the units that are never treated, or if few are, not yet treated.
"""

import numpy as np

from ppk_torch.treatments.protocol import Assigned
from ppk_torch.treatments.rollout import Places

# With fewer units for each covariate, a regression would fit their noise.
UNITS_PER_FEATURE = 10


def cohort_comparison(rows: Assigned, counted: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The mean over the ``counted`` rows and its influence (n,), or None without any controls."""
    places = Places.of(rows.further)
    order = np.lexsort((places.period, places.unit))
    rows, counted, places = rows.at(order), counted[order], Places(*(own[order] for own in places))
    _, first, unit = np.unique(places.unit, return_index=True, return_inverse=True)
    period, previous = places.period.astype(int), places.previous.astype(int)
    levels = _levels(rows.y * (period - previous), unit, first, period, previous)
    base = np.full(len(first), period.max())
    np.minimum.at(base, unit[rows.t == 1], previous[rows.t == 1])

    weights, start = rows.sampling.row_weights(len(order))[first], places.start[first]
    every_term = np.column_stack([np.ones(len(first)), rows.x[first]])
    enough = UNITS_PER_FEATURE * max(1, rows.x.shape[1])
    never = np.isinf(start)
    sums, sizes = np.zeros((2, len(first)))
    for since, now in np.unique(np.c_[base[unit], period][counted], axis=0):
        change = levels[:, now] - levels[:, since]
        members = unit[counted & (period == now) & (base[unit] == since)]
        controls = np.flatnonzero((start > now) & ~np.isnan(change))
        if never[controls].sum() >= enough:
            controls = controls[never[controls]]
        if len(controls) < 2:
            continue
        terms = every_term if len(controls) >= enough else every_term[:, :1]
        weighted = terms[controls] * weights[controls, None]
        solved = weighted @ np.linalg.pinv(weighted.T @ terms[controls], hermitian=True)
        left = change - terms @ (change[controls] @ solved)
        sums[members] += weights[members] * left[members]
        sums[controls] -= solved @ (weights[members] @ terms[members]) * left[controls]
        sizes[members] += weights[members]
    if not sizes.any():
        return None
    estimate, influence = sums.sum() / sizes.sum(), np.zeros(len(order))
    influence[order[first]] = (sums - sizes * estimate) / sizes.sum()
    return float(estimate), influence


def _levels(
    changes: np.ndarray,
    unit: np.ndarray,
    first: np.ndarray,
    period: np.ndarray,
    previous: np.ndarray,
) -> np.ndarray:
    """(units, periods), each unit's outcome less its first, and NaN where it was not seen."""
    running, levels = changes.cumsum(), np.full((len(first), period.max() + 1), np.nan)
    levels[unit, period] = running - (running - changes)[first][unit]
    levels[unit[first], previous[first]] = 0
    return levels
