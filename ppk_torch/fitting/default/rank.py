"""How many inducing points the data earn."""

from torch import Tensor

from ppk_torch.fitting.default.learner import Learned
from ppk_torch.fitting.default.terms import BASELINE
from ppk_torch.fitting.inducing import evenly_spaced, most_inducing_points
from ppk_torch.gp.composition import View
from ppk_torch.gp.features import trends_of
from ppk_torch.gp.trend_kernel import TrendKernel
from ppk_torch.solver.correlations import Points

# A further feature must explain this much of the noise over all rows.
_LEAST_SIGNAL = 0.3
# An error in the baseline reaches the effect only as more noise, so a small share of it is free.
_FREE_SHARE = 0.02
_PROBES = 500


def earned_ranks(learned: Learned, information: Tensor) -> list[int]:
    """For each trend: doubled for as long as the added features would show."""
    n_rows, ranks = learned.rows.count_rows(), []
    most = most_inducing_points(n_rows)
    for load, trend in enumerate(trends_of(learned.model)):
        rank = len(trend.inducing_points)
        left = _left_out(learned, load, rank) * float(information[load])
        while rank < most and (load != BASELINE or left > _FREE_SHARE * n_rows):
            larger = min(2 * rank, most)
            still_left = _left_out(learned, load, larger) * float(information[load])
            if left - still_left < _LEAST_SIGNAL * (larger - rank):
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
