"""Weights that let the rows with an outcome stand for like rows without one."""

import numpy as np
from scipy.special import expit

from ppk_torch.data.warp import Warp, long_tailed
from ppk_torch.regions.assignment import tie_break_direction
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.influence import CLIP
from ppk_torch.treatments.protocol import Assigned
from ppk_torch.treatments.scores.curvature import fit_curved
from ppk_torch.treatments.scores.thinning import fit_on_some


def outcome_weights(sample: Sample, rows: Assigned) -> np.ndarray | float:
    """(n,): 0 without an outcome, and else one over the row's chance of having one.

    That chance is modelled on the covariates within each arm, and predicted without the row.
    ``rows`` are coded as the ``sample``'s are.
    """
    shards, seen = rows.sampling.shards, ~np.isnan(rows.y)
    if shards.all(seen):
        return 1.0
    counted, weights = rows.sampling.row_weights(len(seen)) > 0, 1.0 * seen
    strata = np.full(len(seen), -1.0)
    strata[counted] = sample.treatment.strata(rows.t[counted], shards)
    for stratum in range(int(shards.ends(strata)[1]) + 1):
        own = strata == stratum
        if not shards.varies(seen[own]):
            continue
        x, t = rows.x[own], rows.t[own]
        tails = Warp.fit(x, long_tailed(x, sample.encoder.continuous, shards), shards)
        if shards.varies(t):
            x = np.column_stack([x, (t - shards.mean(t)) / shards.std(t)])
        given = x, 1.0 * seen[own], rows.sampling.take(own), tie_break_direction(x.shape[1])
        weights[own] /= expit(fit_on_some(fit_curved, *given, tails=tails)[1]).clip(CLIP)
    return weights
