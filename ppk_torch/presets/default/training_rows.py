"""The default model's training rows: warped, scored, pooled and cut into regions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ppk_torch.data import Sample
from ppk_torch.data.warp import Warp, crushed, long_tailed
from ppk_torch.presets.default.pooling import Pools
from ppk_torch.presets.inputs import SCORE_INPUTS, InputMap
from ppk_torch.presets.options import Options
from ppk_torch.presets.tuned import Score, fit_score
from ppk_torch.regions.assignment import Regions, tie_break_direction
from ppk_torch.regions.cuts import REGION_ROWS, choose_sizes, equal_count_cuts
from ppk_torch.treatments.curvature import fit_curved
from ppk_torch.treatments.propensity import fit_logistic, row_dot

# The trend carries most of the effect across a boundary, and the system's memory grows with B.
_BOUNDARY_POINTS = 5


@dataclass(frozen=True)
class TrainingRows:
    """One row for each pool of identical rows, in the order of the score."""

    input_map: InputMap
    scores: np.ndarray  # (N,), of the rows before pooling
    inputs: np.ndarray  # (n, d + 2), and a column of counts if any pool has several rows
    targets: np.ndarray  # (n,)
    counts: np.ndarray  # (n,)
    scatter: np.ndarray  # (n,)
    pseudo_inputs: np.ndarray  # (K − 1, B, d)
    names: list[str]  # of the d covariates

    @classmethod
    def of(cls, sample: Sample, targets: np.ndarray, options: Options) -> "TrainingRows":
        n_regions, n_points = choose_sizes(
            len(targets), options.n_regions, options.n_boundary_points
        )
        continuous = sample.encoder.continuous
        # An ordinary long tail is squeezed for the score alone: it would bend a straight effect.
        warp = Warp.fit(sample.x, crushed(sample.x, continuous))
        warped, tie_break = warp(sample.x), tie_break_direction(sample.x.shape[1])
        nudge = row_dot(warped, tie_break)
        tails = Warp.fit(warped, long_tailed(warped, continuous))
        built_in: Callable[..., Score] = partial(fit_curved, order_key=nudge, tails=tails)
        if not options.recipe.bent_score:
            built_in = partial(fit_logistic, penalty=1.0)
        score, scores = fit_score(sample, warped, options, built_in)
        logit = score(warped)
        key = logit + nudge
        pools = Pools.of(warped, sample.t, key)
        if options.n_regions == "auto":
            n_regions = max(1, round(len(pools.first) / REGION_ROWS))
        if options.n_boundary_points == "auto":
            n_points = min(n_points, _BOUNDARY_POINTS)
        cuts = equal_count_cuts(key[pools.first], n_regions)
        regions = Regions(score, tie_break, cuts, sample.known_score is not None)
        # A classifier of the user's may have memorised the treatment, so its logit is no input.
        centred = options.recipe.score_as_input
        informative = centred and options.propensity is None and logit.std() > 1e-6
        scale = (float(logit.mean()), float(logit.std())) if informative else None
        input_map = InputMap(warp, regions, scale, centred)
        points = regions.boundary_points(warped[pools.first], continuous, n_points, spread=True)
        inputs = input_map(sample.x[pools.first], sample.t[pools.first], pools.mean(scores))
        pseudo_inputs = input_map.lift(points)
        return cls(
            input_map,
            scores,
            np.column_stack([inputs, pools.counts]) if pools.counts.max() > 1 else inputs,
            pools.mean(targets),
            pools.counts,
            pools.scatter(targets),
            pseudo_inputs,
            [*sample.encoder.names, *SCORE_INPUTS][: pseudo_inputs.shape[-1]],
        )
