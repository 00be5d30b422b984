"""Fits of the estimator, and the dense twin of a fitted one."""

import copy
import warnings
from dataclasses import replace

import torch

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import PPKWarning
from ppk_torch.estimator import with_contrasts
from ppk_torch.fitted.contrast import contrasts_of
from tests.dense import DenseModel


def fit(data, propensity_score=None, **options):
    """The package's own warnings have their own tests."""
    with warnings.catch_warnings(action="ignore", category=PPKWarning):
        model = PropensityPatchworkKriging(**options)
        return model.fit(
            data.X, data.y, treatment=data.treatment, propensity_score=propensity_score
        )


def thinned(model, n_models=8):
    """The model with a few of its mixture's components, as each needs its own dense twin."""
    mixture = model.fit_.mixture
    some = slice(None, None, -(-len(mixture.weights) // n_models))
    weights = mixture.weights[some] / mixture.weights[some].sum()
    fewer = replace(mixture, weights=weights, scales=mixture.scales[some])
    return with_contrasts(model, contrasts_of(replace(model.fit_, mixture=fewer)))


def largest_gap(one, other, X):
    """Between two models' effects, and their standard errors, in standard errors."""
    a, b = (model.effect_table(X)[["effect", "std_error"]] for model in (one, other))
    return (a - b).abs().div(a["std_error"], axis=0).max(axis=None)


def rescaled(fit_, scales):
    """The dense model in which the trend's coefficients have these prior deviations."""
    kernel = copy.deepcopy(fit_.model.covar_module)
    trends = kernel.base_kernel.effect_kernel, kernel.base_kernel.baseline_kernel
    sizes = [len(trend.feature_scale) for trend in trends]
    for trend, piece in zip(trends, scales.split(sizes), strict=True):
        trend.feature_scale.mul_(piece)
    return DenseModel(kernel)


def components(fit_):
    """A dense model for each component of the mixture."""
    return (rescaled(fit_, scales) for scales in fit_.mixture.scales)


@torch.no_grad()
def dense_mixture(fit_, inputs, targets, noise, queries, effect):
    """The mixture's mean, and its covariance Σ π (Σ + d dᵀ) with the doubt added."""
    parts = [one.posterior(inputs, targets, noise, queries, effect) for one in components(fit_)]
    means, covariances = map(torch.stack, zip(*parts, strict=True))
    weights, doubt = fit_.mixture.weights, fit_.mixture.extra_root
    gaps = means - weights @ means
    covariance = torch.einsum("j,jab->ab", weights, covariances + gaps[..., None] * gaps[:, None])
    if doubt is not None:
        # A change of the trend moves the queries, less what the regions' own processes take back.
        whole, regional = DenseModel(fit_.model.covar_module), rescaled(fit_, 0 * doubt[:, 0])
        taken_back = regional.posterior(inputs, whole.trend(inputs), noise, queries, effect)[0]
        moves = (whole.trend(queries, effect) - taken_back) @ doubt
        covariance += moves @ moves.T
    return weights @ means, covariance


@torch.no_grad()
def unpooled_rows(fit_):
    """Inputs, targets and noise with a row for each row of the table."""
    sample = fit_.sample
    inputs = torch.tensor(fit_.input_map(sample.x, sample.t, fit_.propensities))
    targets = torch.tensor((sample.y - fit_.link.centre) / fit_.link.unit)
    return inputs, targets, fit_.model.likelihood.noise_at(inputs)


def dense_effects(fit_, X):
    queries = torch.tensor(fit_.input_map(fit_.sample.encoder.transform(X).x))
    mean, covariance = dense_mixture(fit_, *unpooled_rows(fit_), queries, True)
    return mean * fit_.link.unit, covariance * fit_.link.unit**2
