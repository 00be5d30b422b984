"""Which family an outcome is given: the one asked for, or the one that best predicts it."""

import numpy as np
import torch
from torch import Tensor

from ppk_torch.data.ordering import spread
from ppk_torch.errors import InputError
from ppk_torch.families.choice import FAMILIES, PLAIN
from ppk_torch.families.link import Link
from ppk_torch.families.protocol import Family
from ppk_torch.fitting.default.dictionary import N_RAMPS, quantile_knots, ramps_between
from ppk_torch.fitting.inducing import even_places
from ppk_torch.fitting.options import Options
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.sample import Sample

# These bound the trial's cost: its rows, its Newton steps, and the bins that score it.
_MOST_ROWS, _STEPS, _BINS = 10_000, 8, 16
# Bounds a row's score, so that no wild outcome chooses the family.
_LEAST_CHANCE = 1e-3
# A family must beat the Gaussian, which is the fastest to fit, by so much log score for each row.
_LEAST_GAIN = 0.02


def choose_family(sample: Sample, options: Options) -> tuple[Family, str]:
    """The family, and the reason for it."""
    asked, y, shards = options.family, sample.outcomes.modelled, sample.shards
    if sample.family is not None:
        return sample.family, "as the rows say which ended in an event"
    if not sample.treatment.allows("family"):
        if asked not in ("auto", PLAIN.name):
            sample.treatment.require("family", family=getattr(asked, "name", asked))
        return PLAIN, "as the design needs"
    if options.preset == "paper":
        if asked not in ("auto", PLAIN.name):
            raise InputError(
                f"family is {asked!r}, but the paper's model is Gaussian. Leave family out, or use "
                "the default preset."
            )
        return PLAIN, "as in the paper"
    if asked != "auto":
        family = FAMILIES[asked] if isinstance(asked, str) else asked
        if objection := family.objection(y, sample.outcome_name, shards):
            raise InputError(f"family is {family.name!r}, but {objection}")
        return family, "as asked"
    for family in FAMILIES.values():
        if reason := family.reason(y, shards):
            return family, reason
    return _by_prediction(sample)


def _by_prediction(sample: Sample) -> tuple[Family, str]:
    shards = sample.shards
    some = spread(sample.x, _MOST_ROWS, sample.t, sample.y, shards=shards)
    features = _additive_features(np.column_stack([some(sample.x), some(sample.t)]))
    y = features.new_tensor(some(sample.y))
    for family in FAMILIES.values():
        if family == PLAIN or shards.any(family.objection(sample.y, "", shards) is not None):
            continue
        # A Gaussian fit can learn the same means and variances, so it is given them here.
        moments = _held_out_moments(family, features, y)
        gains = _log_scores(family, y, *moments) - _log_scores(PLAIN, y, *moments)
        if gains.mean() > _LEAST_GAIN:
            return family, "as that predicts rows left out of a trial fit best"
    return PLAIN, "as no other family predicts rows left out of a trial fit clearly better"


def _additive_features(columns: np.ndarray) -> Tensor:
    """A constant, and a bounded curve in each column. Together the curves have variance 1."""
    x = torch.as_tensor(columns, dtype=torch.float64, device="cpu")
    x = (x - x.mean(0)) / x.std(0).clamp_min(1e-12)
    curves = torch.cat([x.asinh(), ramps_between(quantile_knots(x, N_RAMPS), x)(x)], 1)
    return torch.nn.functional.pad(curves / x.shape[1] ** 0.5, (1, 0), value=1)


def _held_out_moments(family: Family, features: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's mean and variance, as a ridge regression of the family predicts without it."""
    link = Link(family, *family.standardise(y.numpy(), ALONE))
    latent, one = torch.zeros_like(y), torch.ones_like(y)
    for _ in range(_STEPS):
        link = link.with_noise_of((y - link.mean(latent)).square(), one, latent, ALONE)
        mean = link.mean(latent)
        slope = link.unit * family.slope(mean)
        response, weight = latent + (y - mean) / slope, slope.square() / link.variance(mean)
        precision = features.mT @ (features * weight[:, None])
        precision.diagonal().add_(1)
        solved = features @ torch.linalg.inv(precision)
        latent = latent + (solved @ (features.mT @ (weight * response)) - latent).clamp(-1, 1)
    leverage = (solved * features).sum(1) * weight
    mean = link.mean(latent - leverage / (1 - leverage) * (response - latent))
    link = link.with_noise_of((y - mean).square(), one, latent, ALONE)
    return mean, link.variance(mean)


def _log_scores(family: Family, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """The log of the chance of each row's bin. Bins put ties and smooth values on one footing."""
    levels = y.unique()
    gaps = levels.diff(prepend=2 * levels[:1] - levels[:2].max())
    starts = levels - gaps / 2
    edges = starts[np.union1d([0], even_places(len(levels), _BINS))].unique()
    below = family.chance_below(edges, mean[:, None], variance[:, None])
    chances = below.diff(dim=1, append=torch.ones_like(below[:, :1]))
    bins = torch.bucketize(y, edges, right=True) - 1
    return (chances.gather(1, bins[:, None])[:, 0] + _LEAST_CHANCE).log()
