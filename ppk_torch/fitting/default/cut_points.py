"""Where a ramp begins and ends, from sums over the bins of its covariate."""

import torch
from torch import Tensor

from ppk_torch.fitting.default.dictionary import NARROWEST
from ppk_torch.gp.basis import HIGH, LOW, SHIFT

# A move may be of any power of two, so a few reach any place.
_MOVES = 3
# The gain in z² that moving a cut point must bring. A smaller one is within its usual error.
_LEAST_GAIN = 3.0
# The prior probability that a step is no wider than a bin: rules are as common as gradual rises.
_SHARP = 0.5


def placed(factor: Tensor, levels: Tensor, sums: Tensor, weight: float) -> Tensor:
    """``sums`` (3, bins) are of pull × o, weight × o and weight × o², o being the other factors."""
    return _averaged(_best_ends(factor, levels, sums, weight), levels, sums, weight)


def _best_ends(factor: Tensor, levels: Tensor, sums: Tensor, weight: float) -> Tensor:
    steps = 2 ** torch.arange(10, device=levels.device)
    steps = torch.cat([-steps, steps.new_zeros(1), steps])
    for _ in range(_MOVES):
        places = torch.searchsorted(levels, factor[[LOW, HIGH]])[:, None] + steps
        low, high = (levels[each.clamp(0, len(levels) - 1).unique()] for each in places)
        options = factor.repeat(1 + len(low) * len(high), 1)
        options[1:, [LOW, HIGH]] = torch.cartesian_prod(low, high)
        options = options[options[:, HIGH] - options[:, LOW] > NARROWEST / 2]
        z_squared = _z_squared(options, levels, sums, weight)
        if z_squared.max() < z_squared[0] + _LEAST_GAIN:
            break
        factor = options[z_squared.argmax()]
    return factor


def _averaged(factor: Tensor, levels: Tensor, sums: Tensor, weight: float) -> Tensor:
    """The ramp nearest to the posterior mean of a step, over its place and its sharpness."""
    n_levels, (first, last) = len(levels), torch.searchsorted(levels, factor[[LOW, HIGH]]).tolist()
    if last - first > n_levels / 4:  # a hinge or a line
        return factor
    widths = 2 ** torch.arange((n_levels // 4).bit_length(), device=levels.device)
    middles = torch.arange(first - n_levels // 8, last + n_levels // 8 + 1, device=levels.device)
    middle, width = torch.cartesian_prod(middles, widths).unbind(1)
    low = middle - width // 2
    inside = (low >= 0) & (low + width < n_levels)
    low, width = low[inside], width[inside]
    options = factor.repeat(len(low), 1)
    options[:, LOW], options[:, HIGH] = levels[low], levels[low + width]
    prior = torch.where(width == 1, _SHARP, (1 - _SHARP) / len(widths)).log()
    mass = (_z_squared(options, levels, sums, weight) / 2 + prior).softmax(0) / width
    rises = levels.new_zeros(n_levels).index_add(0, low, mass).index_add(0, low + width, -mass)
    shape = rises.cumsum(0).cumsum(0)
    # The line through the shape's points at 0.2 and 0.8, which its long tails do not move.
    start, stop = torch.searchsorted(shape, shape.new_tensor([0.2, 0.8])).tolist()
    margin = (stop - start) // 3
    factor = factor.clone()
    factor[LOW] = levels[max(0, start - margin)]
    factor[HIGH] = levels[min(n_levels - 1, stop + 1 + margin)].clamp_min(factor[LOW] + NARROWEST)
    return factor


def _z_squared(options: Tensor, levels: Tensor, sums: Tensor, weight: float) -> Tensor:
    """Of each ramp, which is a + b x on three runs of bins, from running sums of 1, x and x²."""
    low, high, shift = options[:, LOW], options[:, HIGH], options[:, SHIFT]
    powers = torch.stack([torch.ones_like(levels), levels, levels.square()])
    running = torch.nn.functional.pad((sums[:, None] * powers).cumsum(-1), (1, 0))  # (3, 3, ·)
    below, through = (
        running[..., torch.searchsorted(levels, end.contiguous())] for end in (low, high)
    )
    inside, above = through - below, running[..., -1:] - through
    slope = 1 / (high - low)
    start = -low * slope - shift
    linear = -shift * below[:, 0] + start * inside[:, 0] + slope * inside[:, 1]
    linear += (1 - shift) * above[:, 0]
    square = shift**2 * below[2, 0] + (1 - shift) ** 2 * above[2, 0] + start**2 * inside[2, 0]
    square += 2 * start * slope * inside[2, 1] + slope**2 * inside[2, 2]
    return linear[0].square() / (square - linear[1].square() / weight).clamp_min(1e-6 * weight)
