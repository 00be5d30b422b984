"""Weights that let the rows with an outcome stand for like rows without one."""

import numpy as np
from scipy.special import expit

from ppk_torch.data.warp import Warp, long_tailed
from ppk_torch.regions.assignment import tie_break_direction
from ppk_torch.runtime.memo import remembered
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.influence import CLIP, EXTREME
from ppk_torch.treatments.protocol import Assigned
from ppk_torch.treatments.scores.curvature import fit_curved
from ppk_torch.treatments.scores.thinning import Thinned

_TOLERATED_SHARE = 0.02


def outcome_weights(y: np.ndarray, chances: np.ndarray | float) -> np.ndarray | float:
    """(n,): 0 without an outcome, and else one over the row's chance of having one."""
    return ~np.isnan(y) / np.maximum(chances, CLIP) if np.ndim(chances) else 1.0


@remembered
def training_outcome_chances(sample: Sample) -> np.ndarray | float:
    return outcome_chances(sample, sample.assigned)


def outcome_chances(sample: Sample, rows: Assigned) -> np.ndarray | float:
    """Each row's chance of having an outcome, or 1 if all have one.

    It is modelled on the covariates within each arm, and predicted without the row. ``rows`` are
    coded as the ``sample``'s are.
    """
    shards, seen = rows.sampling.shards, ~np.isnan(rows.y)
    if shards.all(seen):
        return 1.0
    counted = rows.sampling.row_weights(len(seen)) > 0
    strata, chances = np.full(len(seen), -1.0), np.ones(len(seen))
    strata[counted] = sample.treatment.strata(rows.t[counted], shards)
    for stratum in range(int(shards.ends(strata)[1]) + 1):
        own = strata == stratum
        if not shards.varies(seen[own]):
            chances[own] = seen[own]
            continue
        x, t = rows.x[own], rows.t[own]
        tails = Warp.fit(x, long_tailed(x, sample.encoder.continuous, shards), shards)
        if shards.varies(t):
            x = np.column_stack([x, (t - shards.mean(t)) / shards.std(t)])
        target = 1.0 * seen[own]
        thinned = Thinned.of(x, target, tie_break_direction(x.shape[1]), shards)
        sampling = rows.sampling.take(own).gathered(thinned.some)
        found = fit_curved(thinned.some(x), thinned.some(target), sampling, tails)
        chances[own] = expit(thinned.logits(*found))
    return chances


def loss_problem(sample: Sample) -> str | None:
    """A warning if many rows had almost no chance of an outcome, and otherwise None."""
    if not np.ndim(chances := training_outcome_chances(sample)):
        return None
    share = sample.shards.mean(sample.weights * (chances < EXTREME))
    if share <= _TOLERATED_SHARE:
        return None
    return (
        f"For {share:.0%} of the rows, almost no row of their kind has an outcome, so their "
        "effects are extrapolated and bias may remain. Leave such rows out, to learn about the "
        "others."
    )
