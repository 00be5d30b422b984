"""The default model's training rows: warped, scored, pooled and cut into regions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from gpytorch.kernels import Kernel

from ppk_torch.data.limits import WIDE_COLUMNS
from ppk_torch.data.sampling import Sampling, effective_counts
from ppk_torch.data.warp import Warp, crushed, long_tailed
from ppk_torch.families.link import Link
from ppk_torch.fitted.input_map import SCORE_INPUTS, InputMap
from ppk_torch.fitted.local_score import LocalScore
from ppk_torch.fitted.screen import SUMS, Screen
from ppk_torch.fitting.default.clusters import anchors, renumbered
from ppk_torch.fitting.default.directions import PROGNOSTIC, outcome_directions
from ppk_torch.fitting.default.propensity import Propensity, fit_propensity
from ppk_torch.fitting.default.screening import screen_columns
from ppk_torch.fitting.default.working_rows import WorkingRows
from ppk_torch.fitting.hyperparameters import read_hyperparameters
from ppk_torch.fitting.options import Options
from ppk_torch.fitting.partitions import named_columns
from ppk_torch.fitting.pooling import Pools
from ppk_torch.gp.columns import InputColumns, with_columns
from ppk_torch.regions.assignment import Regions, tie_break_direction
from ppk_torch.regions.cuts import REGION_ROWS, choose_sizes, equal_count_cuts
from ppk_torch.runtime.pieces import by_pieces
from ppk_torch.runtime.routes import Route, look_up
from ppk_torch.runtime.shards import Shards
from ppk_torch.runtime.threads import chunk_rows
from ppk_torch.study.levels import outcome_columns
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.scores.models import row_dot
from ppk_torch.treatments.scores.weighting import effective_sampling

# The trend carries most of the effect across a boundary, and the system's memory grows with B.
_BOUNDARY_POINTS = 5
_MOST_POINTS_IN_ALL = 20_000
_FEWEST_REGION_ROWS, _THIN_FROM = 50, 5000
_UNEXPLAINED = 0.01
# A yes/no outcome has half its rows or more at one value, and a small count about a quarter or
# more. A measurement has far fewer, unless it is rounded to over half its standard deviation.
_LUMP = 0.25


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
    counts: (
        np.ndarray | None
    )  # (N,), how much each row counts, unless the model has them as they are
    n_cluster_processes: int  # an intercept, and an effect if treatment varies within a cluster

    @property
    def n_regions(self) -> int:
        return len(self.input_map.regions.cuts) + 1

    @classmethod
    def of(cls, sample: Sample, link: Link, options: Options) -> "TrainingRows":
        n_regions, n_points = choose_sizes(
            sample.n_rows, options.n_regions, options.n_boundary_points
        )
        continuous, shards = sample.encoder.continuous, sample.shards
        # Squeezing an ordinary long tail would bend a straight effect. But through a link, a line
        # in such a covariate grows exponentially, and a few far rows would get absurd effects.
        squeezed = crushed if link.family.is_linear else long_tailed
        warp = Warp.fit(sample.x, squeezed(sample.x, continuous, shards), shards)
        warp = warp.with_rare_flags(sample.x, sample.encoder.flags, shards)
        warped, tie_break = warp(sample.x), tie_break_direction(sample.x.shape[1])
        nudge = row_dot(warped, tie_break)
        sampling = effective_sampling(sample.sampling, warped)
        if sampling.clusters is not None:
            clusters = renumbered(
                sampling,
                warped,
                sample.t / np.ptp(shards.ends(sample.t)),
                (sample.y - shards.mean(sample.y)) / shards.std(sample.y),
            )
            sampling = replace(sampling, clusters=clusters)
        propensity = fit_propensity(sample, warped, sampling, options)
        assignment, local, scores = propensity
        score = assignment.score
        logit = by_pieces(score, warped)
        key = logit + nudge
        loads = assignment.observed_loads(lambda: warped, sample.t, sample.further)
        had = sample.t if sample.further is None else np.column_stack([sample.t, loads])
        pools = Pools.of(warped, had, key, sampling)
        n_pools = shards.count(pools)
        if options.n_regions == "auto":
            n_regions = max(1, round(n_pools / _region_rows(n_pools)))
        if options.n_boundary_points == "auto":
            affordable = max(1, _MOST_POINTS_IN_ALL // n_regions)
            n_points = min(sample.n_rows // (20 * n_regions), _BOUNDARY_POINTS, affordable)
        if sampling.clusters is None:
            cuts, homes = equal_count_cuts(pools.first(key), n_regions, shards), None
        else:
            pools, cuts, homes = _keeping_clusters_whole(pools, key, sampling.clusters, n_regions)
        # In whole chunks, so that sums in float32 round as they do in one process.
        even = Route.evenly(shards, len(pools), chunk_rows(options.device))
        pools = pools.moved(even)
        regions = Regions(score, tie_break, cuts, sample.known_scores is not None)
        # A classifier of the user's may have memorised the treatment, so its logit is no input.
        centred = options.recipe.score_as_input
        moments = float(shards.mean(logit)), float(shards.std(logit))
        scale = moments if centred and options.propensity is None and moments[1] > 1e-6 else None
        bends = link.family.is_linear and options.recipe.directions and not _is_lumpy(sample)
        screen = _screen(sample, warped, sampling, propensity, options)
        seen = by_pieces(screen, warped) if screen else warped
        directions = outcome_directions(seen, sample.y, sample.exposed(), bends, shards)
        del seen  # which would keep the rows alive after they are pooled
        if sample.modifiers is not None or not options.recipe.prognostic_score:
            directions.pop(PROGNOSTIC, None)
        along = tuple(directions.values())
        input_map = InputMap(warp, assignment, regions, scale, centred, along, local, screen)
        beyond = regions.known and know_more(scores, assignment.propensities(warped), shards)
        warped = pools.first(warped)
        points = regions.boundary_points(warped, continuous, n_points, spread=True, shards=shards)
        pooled = warped, pools.first(logit), pools.first(sample.t), pools.mean(scores)
        inputs = by_pieces(input_map.of_warped, *pooled)
        pseudo_inputs = input_map.lift(points)
        width = pseudo_inputs.shape[-1]
        if sample.further is not None:
            inputs = _with_step(inputs, width, pools.first(loads - assignment.loads(sample.t)))
        if homes is not None:
            cluster, load = _cluster_columns(sampling, pools)
            inputs = with_columns(
                inputs, width, score=even.forth(homes), cluster=cluster, cluster_load=load
            )
        given, outcome, counts, scatter = (
            torch.as_tensor(values, dtype=torch.float64, device=options.device)
            for values in (inputs, *pools.moments(sample.outcomes))
        )
        weighted = sampling.weights is not None
        w = InputColumns.of(given, None, width).w
        assert w is not None
        guess = given.new_zeros(2).expand(len(given), 2)
        counted = weighted or n_pools < sample.n_rows or sample.working is not None
        kind = weighted, counted, homes is not None
        working = WorkingRows(link, given, width, outcome, counts, scatter, guess, w, shards, *kind)
        plain = shards.alone and not (counted or working.clustered) and sample.further is None
        # The effect may depend on the score too. Without it, rows would count by their overlap.
        free = sample.modifiers is None
        sums = screen.sum_names if screen else ()
        derived = [*[False, free][: len(sums)], *[free] * len(directions), True, free]
        kept = input_map.kept
        names = [sample.encoder.names[j] for j in kept]
        return cls(
            input_map,
            scores,
            pools,
            working.with_noise_judged(),
            pseudo_inputs,
            _with_derived(names, [*sums, *directions, *SCORE_INPUTS])[:width],
            beyond,
            np.r_[sample.modifying[kept], derived][:width],
            None if plain else pools.of_working(sample.outcomes).weights,
            _count_cluster_processes(sample.sampling, loads[:, 0]),
        )


def _screen(
    sample: Sample, warped: np.ndarray, sampling: Sampling, propensity: Propensity, options: Options
) -> Screen | None:
    """None unless the table is wide. A kernel of the user's was made for all its columns."""
    if warped.shape[1] <= WIDE_COLUMNS or any(isinstance(own, Kernel) for own in options.kernels):
        return None
    model = propensity.smooth
    loads = model.observed_loads(lambda: warped, sample.t, sample.further)
    centred = loads - model.mean_loads(warped, by_pieces(model.score, warped), propensity.scores)
    varying = slice(loads.shape[1] - model.n_constant_loads)
    entries = _given_entries(options)
    named = _named(sample, propensity, options, entries)
    # Hyperparameters that came from a screen serve its columns alone.
    selects = SUMS[0] + ", line" not in entries
    loads, centred = loads[:, varying], centred[:, varying]
    return screen_columns(warped, sample.y, loads, centred, sampling, named, selects)


def _given_entries(options: Options) -> set[str]:
    """What stands in brackets in the names of any hyperparameters that the user gave."""
    if options.hyperparameters is None:
        return set()
    columns = map(str, read_hyperparameters(options.hyperparameters))
    return {column.partition("[")[2].removesuffix("]") for column in columns}


def _named(
    sample: Sample, propensity: Propensity, options: Options, entries: set[str]
) -> list[int]:
    """The design columns that an option or the design calls for, which no screen sets aside."""
    encoder = sample.encoder
    named = np.isin(encoder.sources, [*(sample.modifiers or ()), encoder.beyond])
    named |= outcome_columns(sample)  # a training row's differ when it is asked about
    for ending in ("", ", line", ", ramps"):
        named |= np.array([name + ending in entries for name in encoder.names])
    if isinstance(options.partition, tuple):
        named[[j for j in named_columns(options.partition, encoder) if j < len(named)]] = True
    for part in propensity.local.parts if propensity.local else ():
        if isinstance(part, LocalScore):
            named[list(part.columns)] = True
    return np.flatnonzero(named).tolist()


def _is_lumpy(sample: Sample) -> bool:
    """Whether the outcome has only a few values, and a design that denies it their family.

    Any direction that sorts such rows would pass for one along which the outcome bends.
    """
    if sample.treatment.allows("family"):
        return False
    shards, y = sample.shards, sample.y
    values = *shards.ends(y), shards.quantile(y, 0.5, "lower")
    return max(shards.mean(y == value) for value in values) > _LUMP


def _with_derived(names: Sequence[str], derived: list[str]) -> list[str]:
    """The names, and then the derived inputs', each marked if a user's column has it already."""
    found = list(names)
    for name in derived:
        while name in found:
            name += "*"
        found.append(name)
    return found


def _with_step(inputs: np.ndarray, width: int, step: np.ndarray) -> np.ndarray:
    """The inputs with ``step`` (n, L) added to their loads."""
    moved = InputColumns.of(torch.from_numpy(inputs), None, width).moved(torch.from_numpy(step))
    assert moved.w is not None
    return with_columns(inputs, width, torch.column_stack([moved.w, moved.further]).numpy())


def _count_cluster_processes(sampling: Sampling, load: np.ndarray) -> int:
    if sampling.clusters is None:
        return 0
    groups = sampling.by_cluster()
    return 1 + sampling.shards.any(groups.spread(groups.first(load)) != load)


def know_more(scores: np.ndarray, modelled: np.ndarray, shards: Shards) -> bool:
    """Whether known ``scores`` depend on more than the covariates that they were modelled on."""
    return bool(shards.std((scores - modelled).ravel()) > _UNEXPLAINED)


def _keeping_clusters_whole(
    pools: Pools, key: np.ndarray, clusters: np.ndarray, n_regions: int
) -> tuple[Pools, np.ndarray, np.ndarray]:
    """The pools in the order of their regions, the cuts for other rows, and each pool's region."""
    shards = pools.groups.shards
    anchor = anchors(pools.first(clusters), shards)
    route = Route.sorting(shards, anchor)
    keys, anchor = route.forth(look_up(shards, pools.first(key), anchor)), route.forth(anchor)
    start, total = shards.span(len(anchor))
    homes = (start + anchor.searchsorted(anchor)) * n_regions // total
    sizes = shards.bincount(homes, size=n_regions)
    ends = sizes[sizes > 0].cumsum()[:-1]
    below, above = (shards.at(len(keys), rows)(keys) for rows in (ends - 1, ends))
    return pools.moved(route), (below + above) / 2, ((sizes > 0).cumsum() - 1)[homes]


def _cluster_columns(sampling: Sampling, pools: Pools) -> tuple[np.ndarray, np.ndarray]:
    """Each pool's cluster, and its load. A cluster that counts less has its variance raised."""
    assert sampling.clusters is not None
    groups, shards = sampling.by_cluster(), sampling.shards
    counts = groups.reduce(pools.weights) / groups.reduce(np.ones(len(pools.weights)))
    counts = effective_counts(counts, shards)
    return pools.first(sampling.clusters), pools.first(groups.spread(counts**-0.5))


def _region_rows(n_rows: int) -> float:
    """The thinner a slice of the score, the less its rows tell one another beyond the trend."""
    return max(_FEWEST_REGION_ROWS, REGION_ROWS * min(1, _THIN_FROM / n_rows))
