"""The default model's training rows: warped, scored, pooled and cut into regions."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ppk_torch.data import Sample
from ppk_torch.data.warp import Warp, crushed, long_tailed
from ppk_torch.gp.inputs import SCORE_INPUTS, InputMap
from ppk_torch.regions.assignment import Regions, tie_break_direction
from ppk_torch.regions.curvature import fit_curved
from ppk_torch.regions.cuts import REGION_ROWS, choose_sizes, equal_count_cuts
from ppk_torch.regions.propensity import row_dot
from ppk_torch.tuning.options import Options
from ppk_torch.tuning.pooling import Cells
from ppk_torch.tuning.tuned import fit_score

# The trend carries most of the effect across a boundary, and the system's memory grows with B.
_BOUNDARY_POINTS = 5


@dataclass(frozen=True)
class TrainingRows:
    """One row for each cell of identical rows, in the order of the score."""

    input_map: InputMap
    scores: np.ndarray  # (N,), of the rows before pooling
    inputs: np.ndarray  # (n, d + 2), and a column of counts if any cell has several rows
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
        built_in = partial(fit_curved, order_key=nudge, tails=tails)
        score, scores = fit_score(sample, warped, options, built_in)
        logit = score(warped)
        key = logit + nudge
        cells = Cells.of(warped, sample.t, key)
        if options.n_regions == "auto":
            n_regions = max(1, round(len(cells.first) / REGION_ROWS))
        if options.n_boundary_points == "auto":
            n_points = min(n_points, _BOUNDARY_POINTS)
        cuts = equal_count_cuts(key[cells.first], n_regions)
        regions = Regions(score, tie_break, cuts, sample.known_score is not None)
        # A classifier of the user's may have memorised the treatment, so its logit is no input.
        informative = options.propensity is None and logit.std() > 1e-6
        scale = (float(logit.mean()), float(logit.std())) if informative else None
        input_map = InputMap(warp, regions, scale, centred=True)
        points = regions.boundary_points(warped[cells.first], continuous, n_points, spread=True)
        inputs = input_map(sample.x[cells.first], sample.t[cells.first], cells.mean(scores))
        pseudo_inputs = input_map.lift(points)
        return cls(
            input_map,
            scores,
            np.column_stack([inputs, cells.counts]) if cells.counts.max() > 1 else inputs,
            cells.mean(targets),
            cells.counts,
            cells.scatter(targets),
            pseudo_inputs,
            [*sample.encoder.names, *SCORE_INPUTS][: pseudo_inputs.shape[-1]],
        )
