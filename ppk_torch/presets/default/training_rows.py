"""The default model's training rows: warped, scored, pooled and cut into regions."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.special import expit

from ppk_torch.data import Sample, Sampling
from ppk_torch.data.warp import Warp, crushed, long_tailed
from ppk_torch.families import Link
from ppk_torch.presets.assignment import fit_assignment
from ppk_torch.presets.default.clusters import anchors, renumbered
from ppk_torch.presets.default.directions import outcome_directions
from ppk_torch.presets.default.pooling import Pools
from ppk_torch.presets.default.working_rows import WorkingRows
from ppk_torch.presets.held_out import Origins
from ppk_torch.presets.inputs import SCORE_INPUTS, InputMap
from ppk_torch.presets.options import Options
from ppk_torch.regions.assignment import Regions, tie_break_direction
from ppk_torch.regions.cuts import REGION_ROWS, choose_sizes, equal_count_cuts
from ppk_torch.treatments.arms import ArmsModel, Score
from ppk_torch.treatments.curvature import fit_curved
from ppk_torch.treatments.propensity import row_dot
from ppk_torch.treatments.weighting import effective_sampling

# The trend carries most of the effect across a boundary, and the system's memory grows with B.
_BOUNDARY_POINTS = 5
_FEWEST_REGION_ROWS, _THIN_FROM = 50, 5000
_UNEXPLAINED = 0.01


@dataclass(frozen=True)
class TrainingRows:
    """One row for each pool of identical rows, in the order of the regions."""

    input_map: InputMap
    scores: np.ndarray  # (N,), of the rows before pooling
    pools: Pools
    working: WorkingRows
    pseudo_inputs: np.ndarray  # (K − 1, B, d)
    names: list[str]  # of the d covariates
    scores_know_more: bool  # whether the user's scores depend on something outside the covariates
    modifying: np.ndarray  # (d,), the covariates that the effect may depend on
    origins: Origins | None
    n_cluster_processes: int  # an intercept, and an effect if treatment varies within a cluster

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
        built_in = partial(fit_curved, tails=tails, order=tie_break, bend=options.recipe.bent_score)
        sampling = effective_sampling(sample.sampling, warped)
        if sampling.clusters is not None:
            clusters = renumbered(
                sampling.clusters,
                warped,
                sample.t / np.ptp(sample.t),
                (sample.y - sample.y.mean()) / sample.y.std(),
            )
            sampling = replace(sampling, clusters=clusters)
        score, scores, treatments = fit_assignment(sample, warped, sampling, options, built_in)
        logit = score(warped)
        key = logit + nudge
        pools = Pools.of(warped, sample.t, key, sampling)
        if options.n_regions == "auto":
            n_regions = max(1, round(len(pools.first) / _region_rows(len(pools.first))))
        if options.n_boundary_points == "auto":
            n_points = min(len(sample.y) // (20 * n_regions), _BOUNDARY_POINTS)
        if sampling.clusters is None:
            cuts, homes = equal_count_cuts(key[pools.first], n_regions), None
        else:
            pools, cuts, homes = _keeping_clusters_whole(pools, key, sampling.clusters, n_regions)
        regions = Regions(score, tie_break, cuts, sample.known_score is not None)
        # A classifier of the user's may have memorised the treatment, so its logit is no input.
        centred = options.recipe.score_as_input
        informative = centred and options.propensity is None and logit.std() > 1e-6
        scale = (float(logit.mean()), float(logit.std())) if informative else None
        bends = link.kind.linear and options.recipe.directions
        directions = outcome_directions(warped, sample.y, sample.exposed) if bends else {}
        input_map = InputMap(warp, regions, scale, centred, tuple(directions.values()), treatments)
        distinct = warped[pools.first]
        points = regions.boundary_points(distinct, continuous, n_points, spread=True)
        inputs = input_map.of_warped(
            distinct, logit[pools.first], sample.t[pools.first], pools.mean(scores)
        )
        pseudo_inputs = input_map.lift(points)
        width = pseudo_inputs.shape[-1]
        inputs, extra = inputs[:, : width + 2], inputs[:, width + 4 :]
        if sampling.clusters is not None:
            inputs[:, width] = homes
            extra = np.column_stack([*_cluster_columns(sampling, pools), extra[:, 2:]])
        given, outcome, counts, scatter, columns = (
            torch.as_tensor(values, dtype=torch.float64, device=options.device)
            for values in (
                inputs,
                pools.mean(sample.y),
                pools.counts,
                pools.scatter(sample.y),
                extra,
            )
        )
        guess, weighted = given.new_zeros(2).expand(len(given), 2), sampling.weights is not None
        working = WorkingRows(
            link, given, outcome, counts, scatter, guess, given[:, -1], columns, weighted
        )
        origins = None
        if weighted or homes is not None or len(given) < len(warped):
            origins = Origins(
                pools.spread(np.arange(len(given))), sampling.row_weights(len(warped))
            )
        # The effect may depend on the score too. Without it, rows would count by their overlap.
        derived = [*[sample.modifiers is None] * len(directions), True, sample.modifiers is None]
        return cls(
            input_map,
            scores,
            pools,
            working,
            pseudo_inputs,
            [*sample.encoder.names, *directions, *SCORE_INPUTS][:width],
            regions.known and _unexplained(scores, score, warped) > _UNEXPLAINED,
            np.r_[sample.modifying, derived][:width],
            origins,
            _count_cluster_processes(sample),
        )


def _count_cluster_processes(sample: Sample) -> int:
    if (clusters := sample.sampling.clusters) is None:
        return 0
    t = sample.exposed if sample.n_arms else sample.t
    one_of_each = np.empty(clusters.max() + 1)
    one_of_each[clusters] = t
    return 1 + bool((one_of_each[clusters] != t).any())


def _unexplained(scores: np.ndarray, score: Score, x: np.ndarray) -> float:
    modelled = score.chances(x) if isinstance(score, ArmsModel) else expit(score(x))
    return float(np.std(scores - modelled))


def _keeping_clusters_whole(
    pools: Pools, key: np.ndarray, clusters: np.ndarray, n_regions: int
) -> tuple[Pools, np.ndarray, np.ndarray]:
    """The pools in the order of their regions, the cuts for other rows, and each pool's region."""
    anchor = anchors(clusters[pools.first])
    order = np.argsort(anchor, kind="stable")
    anchor = anchor[order]
    homes = np.unique(anchor.searchsorted(anchor) * n_regions // len(anchor), return_inverse=True)[
        1
    ]
    keys, last = key[pools.first][anchor], np.flatnonzero(np.diff(homes))
    return pools.reordered(order), (keys[last] + keys[last + 1]) / 2, homes


def _cluster_columns(sampling: Sampling, pools: Pools) -> tuple[np.ndarray, np.ndarray]:
    """Each pool's cluster, and its load. A cluster that counts less has its variance raised."""
    assert sampling.clusters is not None
    own = sampling.clusters[pools.first]
    counts = np.bincount(own, pools.counts) / np.bincount(own, pools.sizes)
    return own, (counts * counts.sum() / (counts @ counts))[own] ** -0.5


def _region_rows(n_rows: int) -> float:
    """The thinner a slice of the score, the less its rows tell one another beyond the trend."""
    return max(_FEWEST_REGION_ROWS, REGION_ROWS * min(1, _THIN_FROM / n_rows))
