"""How many ramps and inducing points the data earn."""

from dataclasses import replace

import torch
from torch import Tensor

from ppk_torch.fitting.default.learner import Learned
from ppk_torch.fitting.default.terms import BASELINE
from ppk_torch.fitting.inducing import evenly_spaced, most_inducing_points
from ppk_torch.gp.composition import View
from ppk_torch.gp.features import trends_of
from ppk_torch.gp.trend_kernel import TrendKernel
from ppk_torch.solver.correlations import Points

# A further feature must explain this much of the noise over all rows.
_LEAST_SIGNAL = 0.1
# An error in the baseline reaches the effect only as more noise. A doubling must take this share.
_LEAST_SHARE = 0.02
# These bound the cost: the rows at which a remainder is measured, and a covariate's ramps.
_PROBES, _MOST_RAMPS = 500, 24


def with_earned_ramps(learned: Learned) -> Learned:
    """A random walk's kth wave has about 1 / (1.6 k²) of its variance. Keep those that show."""
    if not learned.structure.options.recipe.ramps:
        return learned
    counts, width = [], learned.structure.x.shape[1]
    for trend, total in zip(trends_of(learned.model), _information(learned), strict=False):
        assert trend.basis is not None
        signal = (2 * trend.basis.log_deviation[width:]).exp() * total
        counts.append(signal.sqrt().round().clamp(2, _MOST_RAMPS).long().tolist())
    return replace(learned, structure=learned.structure.with_ramps(counts))


def _information(learned: Learned) -> Tensor:
    """For each trend, the sum of load² / noise over the rows."""
    columns = learned.rows.columns
    assert columns.w is not None
    loads = torch.column_stack([columns.w, torch.ones_like(columns.w), columns.further])
    return learned.rows.shards.sum(learned.rows.noise(learned.model).reciprocal() @ loads.square())


def earned_ranks(learned: Learned) -> list[int]:
    """For each trend: doubled for as long as the added features would show."""
    if asked := learned.structure.options.n_inducing_points:
        return [asked] * learned.structure.n_trends
    n_rows, ranks = learned.rows.count_rows(), []
    most, information = most_inducing_points(n_rows), _information(learned)
    for load, trend in enumerate(trends_of(learned.model)):
        rank = len(trend.inducing_points)
        left = _left_out(learned, load, rank) * float(information[load])
        least = _LEAST_SHARE * n_rows if load == BASELINE else 0
        while rank < most and left > least:
            larger = min(2 * rank, most)
            still_left = _left_out(learned, load, larger) * float(information[load])
            if left - still_left < max(least, _LEAST_SIGNAL * (larger - rank)):
                break
            rank, left = larger, still_left
        ranks.append(rank)
    return ranks


def _left_out(learned: Learned, load: int, rank: int) -> float:
    """The mean variance of the remainder, with this many inducing points."""
    structure, kernel = learned.structure, trends_of(learned.model)[load].base_kernel
    x = structure.sample[evenly_spaced(len(structure.sample), _PROBES, structure.x.device)]
    trend = TrendKernel(kernel, structure.inducing_points(load, kernel, rank))
    [part] = trend.list_components(View(tuple(range(x.shape[1])), x))
    values = part.at(Points(x), x.new_ones(()))
    assert values.nystrom is not None
    share = part.correlation.diagonal(values.seen) - values.nystrom.square().sum(1)
    return float(part.variance * share.mean())
