"""Fits of the estimator, and the dense twin of a fitted one."""

import copy
import warnings

import torch

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import PPKWarning
from tests.dense import DenseModel


def fit(data, propensity_score=None, **options):
    """The package's own warnings have their own tests."""
    with warnings.catch_warnings(action="ignore", category=PPKWarning):
        model = PropensityPatchworkKriging(**options)
        return model.fit(
            data.X, data.y, treatment=data.treatment, propensity_score=propensity_score
        )


def largest_gap(one, other, X):
    """Between two models' effects, and their standard errors, in standard errors."""
    a, b = (model.effect_table(X)[["effect", "std_error"]] for model in (one, other))
    return (a - b).abs().div(a["std_error"], axis=0).max(axis=None)


def components(state):
    """A dense model for each component of the mixture."""
    for scales in state.mixture.scales:
        kernel = copy.deepcopy(state.model.covar_module)
        trends = kernel.base_kernel.effect_kernel, kernel.base_kernel.baseline_kernel
        sizes = [len(trend.feature_scale) for trend in trends]
        for trend, piece in zip(trends, scales.split(sizes), strict=True):
            trend.feature_scale.mul_(piece)
        yield DenseModel(kernel)


@torch.no_grad()
def unpooled_rows(state):
    """Inputs, targets and noise with a row for each row of the table."""
    sample = state.sample
    inputs = torch.tensor(state.input_map(sample.x, sample.t, state.scores))
    targets = torch.tensor((sample.y - state.link.centre) / state.link.unit)
    return inputs, targets, state.model.likelihood.noise_at(inputs)


def dense_effects(state, X):
    """The mixture's mean, and its covariance Σ π (Σ + d dᵀ)."""
    queries = torch.tensor(state.input_map(state.sample.encoder.transform(X).x))
    parts = [dense.posterior(*unpooled_rows(state), queries, True) for dense in components(state)]
    means, covariances = map(torch.stack, zip(*parts, strict=True))
    weights = state.mixture.weights
    gaps = means - weights @ means
    covariance = torch.einsum("j,jab->ab", weights, covariances + gaps[..., None] * gaps[:, None])
    return weights @ means * state.link.unit, covariance * state.link.unit**2
