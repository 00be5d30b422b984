"""The default model of how the treatment was assigned.

A smooth score cuts the regions and centres the treatment. Where near rows are treated alike beyond
what it shows, the score that weights the rows gains a stitched part. That never sees the outcome.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit, log_expit

from ppk_torch.data.ordering import row_keys
from ppk_torch.data.sampling import Sampling
from ppk_torch.data.warp import Warp, long_tailed
from ppk_torch.fitted.local_score import LocalScore
from ppk_torch.fitting.assignment import fit_assignment
from ppk_torch.fitting.default.map_search import find_map
from ppk_torch.fitting.default.map_tuner import LEAST_GAIN, Map, MapTuner, Unexplained
from ppk_torch.fitting.options import Options
from ppk_torch.fitting.pooling import Pools
from ppk_torch.fitting.shrinkage import stitching_shortfall
from ppk_torch.fitting.thinning import fit_on_some
from ppk_torch.gp.columns import with_columns
from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.gp.trend_kernel import log_scale
from ppk_torch.regions.assignment import tie_break_direction, untied
from ppk_torch.regions.partition import tree_partition
from ppk_torch.regions.seams import place_seams
from ppk_torch.regions.tree import Tree
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.influence import CLIP
from ppk_torch.treatments.protocol import Assigned, Assignment, Regressed, Score
from ppk_torch.treatments.scores.curvature import fit_curved

# Weights need only rough length scales, and a misfit too faint for these patches would move none.
_PATCHES = 64


class Propensity(NamedTuple):
    smooth: Assignment
    local: Assignment | None  # the same with short-range parts, if the rows ask for any
    scores: np.ndarray  # each row's propensity without that row, from the better of the two


def fit_propensity(
    sample: Sample, warped: np.ndarray, sampling: Sampling, options: Options
) -> Propensity:
    """The models on the ``warped`` covariates."""
    shards, order = sample.shards, tie_break_direction(warped.shape[1])
    tails = Warp.fit(warped, long_tailed(warped, sample.encoder.continuous, shards), shards)
    curved = partial(fit_curved, tails=tails, bend=options.recipe.bent_score)
    # The rows of a cluster would vouch for one another, and known scores need no help.
    may_refine = sampling.clusters is None and sample.known_scores is None
    may_refine = may_refine and options.recipe.local_score
    refined: list[Regressed] = []

    def regress(
        x: np.ndarray, target: np.ndarray, own: Sampling, dispersion: float | None, smooth: bool
    ) -> Regressed:
        plain = fit_on_some(curved, x, target, own, order, dispersion=dispersion)
        found: Regressed = plain
        if may_refine and not smooth:
            local = partial(with_local_part, plain[0], dispersion=dispersion, options=options)
            found = fit_on_some(local, x, target, own, order, plain[1])
        refined.append(found if isinstance(found[0], LocalScore) else plain)
        return plain

    smooth, scores = fit_assignment(sample, warped, sampling, options, regress)
    if not any(isinstance(score, LocalScore) for score, _ in refined):
        return Propensity(smooth, None, scores)
    rows = Assigned(warped, sample.t, sample.y, None, sampling, sample.further)
    return Propensity(smooth, *sample.treatment.assignment(rows, refined))


def with_local_part(
    smooth: Score,
    x: np.ndarray,
    target: np.ndarray,
    sampling: Sampling,
    logits: np.ndarray,
    dispersion: float | None,
    options: Options,
) -> Regressed:
    """The score and its held-out ``logits``, with a short-range part if left-out rows prefer it.

    That part is a regression of the working residual, as in one step of IRLS. Rows with the same
    covariates are pooled, and left out together.
    """
    chance = expit(logits)
    variance = (chance * (1 - chance)).clip(CLIP)
    counts = sampling.row_weights(len(x)) / (dispersion or 1)
    pools = Pools.of(x, 0 * target, row_keys(x), Sampling(counts * variance, None, ALONE))
    places, precision = pools.first(x), pools.counts()
    residual = pools.mean((target - chance) / variance)
    seen = find_map(places, (residual * np.sqrt(precision))[:, None], ALONE)
    if seen is None:
        return smooth, logits
    one = np.ones(len(places))
    given = places, residual, precision, one, one, 0 * one
    left = Unexplained(*(torch.tensor(part, device="cpu") for part in given))
    alone = replace(options, resources=options.resources.alone())
    tuner, found = MapTuner.first(left, seen, True, alone, _PATCHES)
    # Every process has tuned on the same rows, but L-BFGS magnifies any difference in rounding.
    found, gain = options.resources.shards.gather((found, tuner.gain(found)))[0]
    if gain < LEAST_GAIN:
        return smooth, logits
    score = _stitched(smooth, left, found)
    moved = logits + pools.spread(score.held_out())

    def log_likelihood(logit: np.ndarray) -> float:
        return float(counts @ (target * log_expit(logit) + (1 - target) * log_expit(-logit)))

    return (score, moved) if log_likelihood(moved) > log_likelihood(logits) else (smooth, logits)


def _stitched(smooth: Score, left: Unexplained, found: Map) -> LocalScore:
    x, width = left.x[:, found.columns], len(found.columns)
    keys, n_regions = untied(left.x.numpy())[:, found.columns], found.n_regions(len(x))
    tree = Tree.grow(keys, n_regions, 1 / found.reach, shards=ALONE)
    seams = place_seams(tree, keys, lambda points: points, np.ones(width, bool), None, shards=ALONE)
    partition = tree_partition(x.new_tensor(seams.points), seams.sides, n_regions)
    region = x.new_tensor(tree.of(keys))
    inputs = with_columns(x, width, score=region, multiplicity=left.precision)
    likelihood = PatchworkLikelihood(partition, noise_constraint=log_scale())
    likelihood.noise = found.noise_share
    trend = found.baseline.trend(x, tuple(range(width)), found.rank(len(x)))
    kernel = PatchworkKernel(trend, partition, shared=True)
    model = PatchworkGP(inputs, left.residual, likelihood, kernel).eval()
    trend.raw_remainder_scale += stitching_shortfall(model, ALONE)
    return LocalScore(smooth, found.columns, tree, model)
