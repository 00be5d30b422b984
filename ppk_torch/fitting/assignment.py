"""The step that both presets begin with: a model of how the treatment was assigned."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import logit

from ppk_torch.data.sampling import Sampling
from ppk_torch.errors import InputError
from ppk_torch.fitting.options import Options
from ppk_torch.fitting.thinning import fit_on_some
from ppk_torch.regions.assignment import tie_break_direction
from ppk_torch.runtime.reuse import reused
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.protocol import Assigned, Assignment, Nuisance, Regressed
from ppk_torch.treatments.scores.models import LogisticScore, fit_classifier

# The regressions, as a step that several outcomes share.
REGRESSIONS = "regressions of the treatment"


def fit_assignment(
    sample: Sample,
    x: np.ndarray,
    sampling: Sampling,
    options: Options,
    built_in: Callable[..., Regressed],
) -> tuple[Assignment, np.ndarray]:
    """The model, and the propensities that weight the training rows.

    ``built_in`` takes rows, targets, their sampling and any dispersion to a model and its logits.
    """
    classifier = options.propensity
    if sample.known_scores is not None and classifier is not None:
        raise InputError(
            "Both a propensity model and known propensity scores were given. Keep one of them."
        )

    def classify(x: np.ndarray, target: np.ndarray, own: Sampling) -> Regressed:
        score, scores = fit_classifier(classifier, x, target, options.seed, own)
        return score, logit(scores)

    def fit(asked: Nuisance, x: np.ndarray, own: Sampling) -> Regressed:
        if classifier is None:
            return built_in(x, asked.target, own, dispersion=asked.dispersion, smooth=asked.smooth)
        if sampling.shards.alone:
            return classify(x, asked.target, own)
        return fit_on_some(classify, x, asked.target, own, tie_break_direction(x.shape[1]))

    def regress(asked: Nuisance) -> Regressed:
        own_x, own = x[asked.rows], sampling.at(asked.rows)
        if options.same_chances and asked.is_assigned:
            return _constant(asked.target, own, x.shape[1])
        inputs = own_x, asked.target, own.weights, own.clusters, asked.dispersion, asked.smooth
        work = partial(fit, asked, own_x, own)
        return reused(REGRESSIONS, inputs, sampling.shards, work)

    rows = Assigned(x, sample.t, sample.y, sample.known_scores, sampling, sample.further)
    regressed = list(map(regress, sample.treatment.regressions(rows)))
    return sample.treatment.assignment(rows, regressed)


def _constant(target: np.ndarray, sampling: Sampling, width: int) -> Regressed:
    """The ``target``'s mean, as a model of ``width`` covariates."""
    weights, total = sampling.row_weights(len(target)), sampling.shards.sum
    level = float(logit(total(weights @ target) / total(weights.sum())))
    return LogisticScore(level, np.zeros(width)), np.full(len(target), level)
