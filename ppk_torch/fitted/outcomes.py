"""Expected outcomes at rows of the design matrix, as float64 arrays in their own units."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from ppk_torch.errors import InputError
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.fitted.digest import LARGEST_GAP
from ppk_torch.fitted.effects import rows_along_the_score
from ppk_torch.fitted.fit import Fit, Moments
from ppk_torch.fitted.queries import inputs_at, predictor, steps_between, to_numpy, to_tensor


def outcomes(fit: Fit, x: np.ndarray, t: Any) -> np.ndarray:
    """Expected outcomes (n,) under the coded treatment ``t``: one for all rows, or one for each."""
    inputs, own = inputs_at(fit, x, t), predictor(fit)
    return to_numpy(own.outcome(own.means(inputs), inputs).value)


def outcomes_under(contrast: Contrast, x: np.ndarray, treatments: Iterable[Any]) -> np.ndarray:
    """Expected outcomes (n, S) under each of S coded treatments, from one pass over the rows."""
    fit, before = contrast.fit, contrast.pair[0]
    inputs, own = inputs_at(fit, x, before), predictor(fit)
    means, steps = own.means(inputs), (steps_between(fit, before, t) for t in treatments)
    return to_numpy(torch.stack([own.outcome(means, inputs, step).value for step in steps], 1))


def latents(fit: Fit, x: np.ndarray, t: Any) -> Moments:
    """The outcomes' means and variances on the link's standardised scale."""
    mean, variance = predictor(fit).latents(inputs_at(fit, x, t))
    return to_numpy(mean), to_numpy(variance)


def latent_spread(fit: Fit) -> float:
    """The variance that a new level adds there: it could move an outcome as far as any row does."""
    if fit.digest:
        return fit.digest.latent_spread
    mean, variance = latents(fit, rows_along_the_score(fit), fit.sample.treatment.pairs[0][0])
    return float(mean.var() + variance.mean())


def require_outcomes(fit: Fit, what: str) -> None:
    fit.sample.treatment.require("outcomes", what=what)
    if fit.digest and not fit.digest.outcome_gap <= LARGEST_GAP:
        raise InputError(
            f"{what} needs expected outcomes, which this export cannot give: they have a rough "
            "part that only the training rows hold. Ask for effects, or open the saved model."
        )


def outcome_interval(
    fit: Fit, x: np.ndarray, t: np.ndarray, unseen: np.ndarray, quantile: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the expected outcome's interval, taken on the link's scale so both can occur."""
    mean, variance = latents(fit, x, t)
    if fit.sample.shards.any(unseen):
        variance = variance + unseen * latent_spread(fit)
    reach = quantile * np.sqrt(variance)
    ends = fit.link.mean(torch.from_numpy(np.stack([mean - reach, mean + reach])))
    lower, upper = fit.link.family.expected(ends)[0].numpy()
    return lower, upper


def weighted_outcomes(
    contrast: Contrast, x: np.ndarray, weights: np.ndarray, treatments: Any
) -> Moments:
    """The means and covariance of q sums with ``weights`` (n, q), under each of the treatments."""
    fit, before = contrast.fit, contrast.pair[0]
    require_outcomes(fit, "A ratio or a dose response")
    inputs, steps = inputs_at(fit, x, before), steps_between(fit, before, treatments)[:, None]
    mean, covariance = predictor(fit).weighted_sums(inputs, steps, to_tensor(fit, weights), False)
    return to_numpy(mean), to_numpy(covariance)
