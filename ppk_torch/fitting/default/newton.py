"""Newton's method for an outcome that is not Gaussian, on the sketch of the trend."""

from dataclasses import replace

import torch
from torch import Tensor

from ppk_torch.fitting.default.averaging import is_smooth_shape
from ppk_torch.fitting.default.sketch import Sketch
from ppk_torch.fitting.default.working_rows import LONGEST_STEP, WorkingRows
from ppk_torch.gp.features import Features, trends_of
from ppk_torch.runtime.shards import Shards

# The steps end when the rows move less than this, in root mean square on the link's scale, and no
# row's step was cut short. The sums about such a guess err by about its square.
_SETTLED, _MOST_STEPS = 0.1, 15
# The prior of the scales. It leans to an effect that adds, since one that is wrongly taken to
# multiply errs far more, in the rows with the largest outcomes.
_MULTIPLIES, _ADDS, _TILTED = 0.25, 0.65, 0.1
# Mostly negative, since a treatment more often levels the outcomes than spreads them.
_TILTS = (-3.0, -2.0, -1.2, -0.6, 0.6)
# How far a tilt usually is from the nearest of those.
_TILT_GAP = 0.25
# Factors on the effect's smooth shapes. See `weigh_scales`.
_SHRINKAGES = (0.03, 0.1, 0.3, 1.0)


def settle(sketch: Sketch, rows: WorkingRows) -> WorkingRows:
    """The rows about the mode. The sketch is left observing them, but for the last small step."""
    if rows.link.family.is_linear:
        return rows
    for _ in range(_MOST_STEPS):
        fitted = sketch.fitted(sketch.coefficients(sketch.scales)[0])
        before, rows = rows, rows.stepped(sketch.processes(fitted), sketch.effect_loads)
        moves = (rows.latent - before.latent).abs()
        cut_short = rows.shards.sum(moves.isclose(moves.new_tensor(LONGEST_STEP)).sum())
        if rows.shards.mean(moves.square()) < _SETTLED**2 and not cut_short:
            break
        sketch.observe(rows)
    return rows


def weigh_scales(sketch: Sketch, rows: WorkingRows, any_tilt: bool = True) -> WorkingRows:
    """With the link's ``additive`` and ``tilt`` at their posterior means, and the guess too.

    All the scales get the same working response. The effect's variation is averaged over sizes
    down to almost none, since with enough of it any scale can imitate the others.
    """
    scales = sketch.scales
    varying = Features(trends_of(sketch.model)).mask(is_smooth_shape, len(scales)).double()
    sizes = torch.stack([scales * shrinkage**varying for shrinkage in _SHRINKAGES])
    present, shards = rows.link.tilt, rows.shards
    tilts = [t for t in _TILTS if any_tilt or (present and abs(t - present) < 1)]
    tilts = tilts if sketch.effect_loads.shape[1] == 1 else []
    options = scales.new_tensor([(0, 0), (1, 0), *((0, tilt) for tilt in tilts)])
    prior = [_MULTIPLIES, _ADDS, *[_TILTED / len(_TILTS)] * len(tilts)]
    evidence, residuals, guesses = [], [], []
    for additive, tilt in options.tolist():
        under = _under(rows, additive, tilt)
        sketch.observe(under)
        values = sketch.sums()[0].absorb(sizes).log_value(0)
        # The tilt divides the response, and a density changes with its variable.
        evidence.append(values.logsumexp(0) - tilt * shards.sum(rows.load.sum()))
        left = sketch.leftover(sizes[values.argmax()])
        residuals.append(left.residual)
        guesses.append(under.stepped(sketch.processes(left.fitted), sketch.effect_loads).guess)
    excess = torch.stack([_excess(residuals[0], other, shards) for other in residuals])
    gains = (torch.stack(evidence) - evidence[0]) / excess
    weights = (gains + scales.new_tensor(prior).log()).softmax(0)
    means = weights @ options
    variances = weights @ (options - means).square()
    variances[1] += weights[2:].sum() * _TILT_GAP**2
    # Rounding leaves a scale that is all but certain exactly as it is.
    (additive, tilt), errors = torch.stack([means, variances.sqrt()]).round(decimals=2).tolist()
    guess = torch.stack(guesses, -1) @ weights
    rows = _under(replace(rows, guess=guess), additive + 0.0, tilt + 0.0).with_noise_judged()
    sketch.observe(rows)
    baseline, share = rows.guess[:, 0], sketch.loads[:, 0].square() / sketch.noise
    share /= shards.sum(share.sum())
    link = replace(
        rows.link,
        additive_error=errors[0],
        additive_pivot=float(shards.sum(share @ rows.link.log_stretch(baseline)[0])),
        tilt_error=errors[1],
        tilt_pivot=float(shards.sum(share @ baseline)),
    )
    return replace(rows, link=link)


def _under(rows: WorkingRows, additive: float, tilt: float) -> WorkingRows:
    return replace(rows, link=replace(rows.link, additive=additive, tilt=tilt))


def _excess(residual: Tensor, other: Tensor, shards: Shards) -> Tensor:
    """How far the ``residual`` exceeds the noise in the rows where the ``other`` fit differs.

    The evidence between the two is divided by that, so that one huge amount chooses no scale.
    """
    gaps = (residual - other).square()
    return (shards.sum(gaps @ residual.square()) / (shards.sum(gaps.sum()) + 1e-12)).clamp_min(1)
