"""A fit's posterior, and rows of the design matrix as the tensors that it takes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppk_torch.fitted.differentiable import tracked_inputs
from ppk_torch.fitted.fit import Fit, Mix
from ppk_torch.fitted.predictor import Predictor
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.runtime.autograd import to_numpy as to_numpy
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.pieces import joined, pieces
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import ALONE
from ppk_torch.solver.posterior import Posterior
from ppk_torch.solver.sharded import ShardedPosterior
from ppk_torch.solver.trend_posterior import TrendPosterior


@torch.no_grad()
def condition(model: PatchworkGP, resources: Resources, mix: Mix) -> Posterior:
    """The model's posterior, given its own training rows."""
    inputs, kernel = model.train_inputs[0], model.covar_module
    described = kernel.describe(frozen=True, shards=resources.shards)
    runs = ([model.likelihood.noise_at(inputs[rows])] for rows in pieces(len(inputs)))
    data = described.observations(inputs, model.train_targets, *joined(runs, len(inputs)))
    if resources.shards.alone:
        return Posterior(described.prior, data, resources, mix)
    return ShardedPosterior(described.prior, data, resources, mix, len(kernel.cuts) + 1)


@remembered
def posterior(fit: Fit) -> Posterior:
    if fit.digest:
        prior = fit.model.covar_module.describe(stitched=False, frozen=True, shards=ALONE).prior
        parts = fit.digest.coefficients, fit.digest.root
        return TrendPosterior(prior, *(to_tensor(fit, part) for part in parts))
    mixture = fit.mixture
    return condition(fit.model, fit.resources.after_fit(), lambda gram: mixture)


@remembered
def predictor(fit: Fit) -> Predictor:
    described = fit.model.covar_module.describe(stitched=False, frozen=True, shards=ALONE)
    found = Predictor(described, posterior(fit), fit.link, fit.sample.shards)
    # A subsample of a sharded table is the same in every process.
    return found.for_same_rows() if fit.sample.shards.alone else found


def to_tensor(fit: Fit, values: np.ndarray) -> Tensor:
    """The values as a tensor in the model's precision, and on its device."""
    return fit.model.train_targets.new_tensor(np.ascontiguousarray(values))


def inputs_at(fit: Fit, x: np.ndarray, t: Any, source: Tensor | None = None) -> Tensor:
    """The model's inputs under the coded treatment ``t``, or None for no treatment.

    Gradients reach the table ``source``, of which ``x`` is the encoding.
    """
    inputs = to_tensor(fit, fit.input_map(x, None if t is None else np.broadcast_to(t, len(x))))
    if source is None or not source.requires_grad:
        return inputs
    return tracked_inputs(inputs, source, x, fit)


def steps_between(fit: Fit, before: Any, after: Any) -> Tensor:
    """(n or 1, L), the change in the loads from one coded treatment to another."""
    loads = fit.input_map.assignment.loads
    return to_tensor(fit, loads(np.atleast_1d(after)) - loads(np.atleast_1d(before)))
