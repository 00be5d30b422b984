"""The gradient of a fitted model's inputs in the user's own columns.

Values always come from the numpy path, which also places rows in regions. These torch twins of
its smooth steps lend only their slopes.
"""

import numpy as np
import torch
from torch import Tensor

from ppk_torch.data.covariates import Quantity
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.warp import Warp
from ppk_torch.fitted.fit import Fit
from ppk_torch.gp.columns import InputColumns, with_columns
from ppk_torch.runtime.autograd import constant
from ppk_torch.treatments.scores.curvature import REACH, CurvedScore
from ppk_torch.treatments.scores.models import LogisticScore


def tracked_inputs(inputs: Tensor, source: Tensor, x: np.ndarray, fit: Fit) -> Tensor:
    """``inputs``, with a gradient to the table ``source``, which ``x`` encodes."""
    input_map, score = fit.input_map, fit.input_map.regions.score
    given = fit.sample.encoder, input_map.warp, inputs.device, fit.sample.modifiers
    warped = tracked_covariates(source, x, *given)
    seen = warped
    if screen := input_map.screen:
        sums = warped @ constant(warped, screen.weights).mT
        seen = torch.cat([warped[:, screen.kept.tolist()], sums], 1)
    columns = [seen, *(seen @ constant(seen, each)[:, None] for each in input_map.directions)]
    logits = torch.stack([_logit(own, warped) for own in input_map.assignment.parts], 1)
    logit = logits.logsumexp(1, keepdim=True)
    if input_map.logit_scale is not None:
        columns.append(logit / input_map.logit_scale[1])
        if isinstance(score, CurvedScore) and score.bent:
            direction = constant(warped, score.linear.coefficients)
            columns.append(_warp(score.tails, warped) @ direction[:, None] / direction.norm())
    covariates = torch.cat(columns, 1)
    width, loads = covariates.shape[1], None
    if InputColumns.of(inputs, None, width).w is not None:
        means = torch.cat(input_map.assignment.tracked_mean_loads(logits, logit), 1)
        loads = -means * input_map.centred
    moving = with_columns(covariates, width, loads, score=0 * logit[:, 0])
    return inputs + (moving - moving.detach()).to(inputs)


def tracked_covariates(
    source: Tensor,
    x: np.ndarray,
    encoder: Encoder,
    warp: Warp,
    device: torch.device,
    modifiers: tuple[str, ...] | None = None,
) -> Tensor:
    """The warped ``x`` in float64, with a gradient to the table ``source`` that it encodes."""
    table = source.reshape(len(x), -1).to(device, torch.float64).nan_to_num()
    slopes = np.zeros((table.shape[1], x.shape[1]))
    names = modifiers if modifiers and len(modifiers) == table.shape[1] else encoder.covariates
    for covariate, span in encoder.blocks():
        if isinstance(covariate, Quantity) and covariate.varies and covariate.name in names:
            slopes[names.index(covariate.name), span.start] = 1
    change = (table - table.detach()) @ constant(table, slopes / encoder.scale)
    return _warp(warp, constant(table, x) + change)


def _warp(warp: Warp, x: Tensor) -> Tensor:
    columns = torch.tensor(warp.columns, device=x.device)
    centre, width, mean, spread = (
        constant(x, each) for each in (warp.centre, warp.width, warp.mean, warp.spread)
    )
    return x.index_copy(1, columns, (((x[:, columns] - centre) / width).asinh() - mean) / spread)


def _logit(score: object, x: Tensor) -> Tensor:
    if not isinstance(score, LogisticScore | CurvedScore):
        return 0 * x[:, 0]
    if isinstance(score, LogisticScore):
        return score.intercept + x @ constant(x, score.coefficients)
    x = _warp(score.tails, x)
    clipped = x[:, score.columns.tolist()].clamp(-REACH, REACH)
    index = _logit(score.linear, x) + (clipped @ constant(x, score.curvature) * clipped).sum(1)
    floor, headroom, span = constant(x, [*score.margins, 1 - score.margins.sum()]).log()
    treated = torch.logaddexp(floor, span + torch.nn.functional.logsigmoid(index))
    return treated - torch.logaddexp(headroom, span + torch.nn.functional.logsigmoid(-index))
