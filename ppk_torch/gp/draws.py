"""A model whose hyperparameters are S draws from their posterior, as S models."""

from collections.abc import Mapping, Sequence

import torch
from gpytorch import Module
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.distribution import ExactNormal
from ppk_torch.solver.deferred_operator import DeferredOperator
from ppk_torch.solver.exact_operator import exact


def load_draws(model: Module, samples: Mapping[str, Tensor]) -> tuple[int, frozenset[str]]:
    """Give each parameter with a prior its draws. Returns S, and the names of those parameters."""
    n_draws, priors = len(next(iter(samples.values()))), {}
    for name, module, prior, read, write in model.named_priors():
        if prior not in priors:  # as in GPyTorch, a shared prior has one set of draws
            priors[prior] = name, module, write
            shape = (n_draws, *read(module).shape)
            found = tuple(samples[name].shape) if name in samples else None
            if write is None or found is None or samples[name].numel() != torch.Size(shape).numel():
                raise InputError(
                    f"The prior {name!r} needs a setting closure and samples of shape {shape}, "
                    f"with a value for each region that has its own. Their shape is {found}."
                )
            samples = {**samples, name: samples[name].reshape(shape)}
    before = {name: value.ndim for name, value in model.named_parameters()}
    for name, module, write in priors.values():
        module._strict(False)
        write(module, samples[name])
        module._strict(True)
    return n_draws, frozenset(k for k, value in model.named_parameters() if value.ndim > before[k])


def stacked(members: Sequence[ExactNormal], inputs: Tensor) -> ExactNormal:
    """One distribution, whose last batch dimension holds the ``members`` at ``inputs``."""
    return ExactNormal(
        torch.stack([each.mean for each in members], -2),
        DeferredOperator(
            inputs,
            n_columns=inputs.shape[-2],
            build=lambda: exact(torch.stack([each.covariance_matrix for each in members], -3)),
            diagonal=torch.stack([each.variance for each in members], -2),
        ),
    )
