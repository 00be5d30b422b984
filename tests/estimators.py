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


def rescaled(state, scales):
    """The dense model in which the trend's coefficients have these prior deviations."""
    kernel = copy.deepcopy(state.model.covar_module)
    trends = kernel.base_kernel.effect_kernel, kernel.base_kernel.baseline_kernel
    sizes = [len(trend.feature_scale) for trend in trends]
    for trend, piece in zip(trends, scales.split(sizes), strict=True):
        trend.feature_scale.mul_(piece)
    return DenseModel(kernel)


def components(state):
    """A dense model for each component of the mixture."""
    return (rescaled(state, scales) for scales in state.mixture.scales)


@torch.no_grad()
def dense_mixture(state, inputs, targets, noise, queries, effect):
    """The mixture's mean, and its covariance Σ π (Σ + d dᵀ) with the doubt added."""
    parts = [one.posterior(inputs, targets, noise, queries, effect) for one in components(state)]
    means, covariances = map(torch.stack, zip(*parts, strict=True))
    weights, doubt = state.mixture.weights, state.mixture.doubt
    gaps = means - weights @ means
    covariance = torch.einsum("j,jab->ab", weights, covariances + gaps[..., None] * gaps[:, None])
    if doubt is not None:
        # A change of the trend moves the queries, less what the regions' own processes take back.
        whole, regional = DenseModel(state.model.covar_module), rescaled(state, 0 * doubt[:, 0])
        taken_back = regional.posterior(inputs, whole.trend(inputs), noise, queries, effect)[0]
        moves = (whole.trend(queries, effect) - taken_back) @ doubt
        covariance += moves @ moves.T
    return weights @ means, covariance


@torch.no_grad()
def unpooled_rows(state):
    """Inputs, targets and noise with a row for each row of the table."""
    sample = state.sample
    inputs = torch.tensor(state.input_map(sample.x, sample.t, state.scores))
    targets = torch.tensor((sample.y - state.link.centre) / state.link.unit)
    return inputs, targets, state.model.likelihood.noise_at(inputs)


def dense_effects(state, X):
    queries = torch.tensor(state.input_map(state.sample.encoder.transform(X).x))
    mean, covariance = dense_mixture(state, *unpooled_rows(state), queries, True)
    return mean * state.link.unit, covariance * state.link.unit**2
