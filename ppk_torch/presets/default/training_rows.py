"""The default model's training rows: warped, scored, pooled and cut into regions."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.special import expit

from ppk_torch.data import Sample
from ppk_torch.data.warp import Warp, crushed, long_tailed
from ppk_torch.families import Link
from ppk_torch.presets.default.directions import outcome_directions
from ppk_torch.presets.default.pooling import Pools
from ppk_torch.presets.default.working_rows import WorkingRows
from ppk_torch.presets.inputs import SCORE_INPUTS, InputMap
from ppk_torch.presets.options import Options
from ppk_torch.presets.tuned import fit_score
from ppk_torch.regions.assignment import Regions, tie_break_direction
from ppk_torch.regions.cuts import REGION_ROWS, choose_sizes, equal_count_cuts
from ppk_torch.treatments.curvature import fit_curved
from ppk_torch.treatments.propensity import row_dot

# The trend carries most of the effect across a boundary, and the system's memory grows with B.
_BOUNDARY_POINTS = 5
_FEWEST_REGION_ROWS, _THIN_FROM = 50, 5000
_UNEXPLAINED = 0.01


@dataclass(frozen=True)
class TrainingRows:
    """One row for each pool of identical rows, in the order of the score."""

    input_map: InputMap
    scores: np.ndarray  # (N,), of the rows before pooling
    pools: Pools
    working: WorkingRows
    pseudo_inputs: np.ndarray  # (K − 1, B, d)
    names: list[str]  # of the d covariates
    scores_know_more: bool  # whether the user's scores depend on something outside the covariates

    @classmethod
    def of(cls, sample: Sample, link: Link, options: Options) -> "TrainingRows":
        n_regions, n_points = choose_sizes(
            len(sample.y), options.n_regions, options.n_boundary_points
        )
        continuous = sample.encoder.continuous
        # Squeezing an ordinary long tail would bend a straight effect. But through a link, a line
        # in such a covariate grows exponentially, and a few far rows would get absurd effects.
        squeezed = crushed if link.kind.linear else long_tailed
        warp = Warp.fit(sample.x, squeezed(sample.x, continuous))
        warped, tie_break = warp(sample.x), tie_break_direction(sample.x.shape[1])
        nudge = row_dot(warped, tie_break)
        tails = Warp.fit(warped, long_tailed(warped, continuous))
        built_in = partial(fit_curved, order_key=nudge, tails=tails, bend=options.recipe.bent_score)
        score, scores = fit_score(sample, warped, options, built_in)
        logit = score(warped)
        key = logit + nudge
        pools = Pools.of(warped, sample.t, key)
        if options.n_regions == "auto":
            n_regions = max(1, round(len(pools.first) / _region_rows(len(pools.first))))
        if options.n_boundary_points == "auto":
            n_points = min(len(sample.y) // (20 * n_regions), _BOUNDARY_POINTS)
        cuts = equal_count_cuts(key[pools.first], n_regions)
        regions = Regions(score, tie_break, cuts, sample.known_score is not None)
        # A classifier of the user's may have memorised the treatment, so its logit is no input.
        centred = options.recipe.score_as_input
        informative = centred and options.propensity is None and logit.std() > 1e-6
        scale = (float(logit.mean()), float(logit.std())) if informative else None
        bends = link.kind.linear and options.recipe.directions
        directions = outcome_directions(warped, sample.y, sample.t) if bends else {}
        input_map = InputMap(warp, regions, scale, centred, tuple(directions.values()))
        distinct = warped[pools.first]
        points = regions.boundary_points(distinct, continuous, n_points, spread=True)
        inputs = input_map.of_warped(
            distinct, logit[pools.first], sample.t[pools.first], pools.mean(scores)
        )
        given, *vectors = (
            torch.as_tensor(values, dtype=torch.float64, device=options.device)
            for values in (inputs, pools.mean(sample.y), pools.counts, pools.scatter(sample.y))
        )
        guess = given.new_zeros(2).expand(len(given), 2)
        working = WorkingRows(link, given, vectors[0], vectors[1], vectors[2], guess, given[:, -1])
        pseudo_inputs = input_map.lift(points)
        return cls(
            input_map,
            scores,
            pools,
            working,
            pseudo_inputs,
            [*sample.encoder.names, *directions, *SCORE_INPUTS][: pseudo_inputs.shape[-1]],
            regions.known and float(np.std(scores - expit(logit))) > _UNEXPLAINED,
        )


def _region_rows(n_rows: int) -> float:
    """The thinner a slice of the score, the less its rows tell one another beyond the trend."""
    return max(_FEWEST_REGION_ROWS, REGION_ROWS * min(1, _THIN_FROM / n_rows))
