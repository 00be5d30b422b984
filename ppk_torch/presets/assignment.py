"""The step that both presets begin with: a model of how the treatment was assigned."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ppk_torch.data import Sample, Sampling
from ppk_torch.errors import InputError
from ppk_torch.presets.options import Options
from ppk_torch.regions.assignment import tie_break_direction
from ppk_torch.treatments.arms import ArmsModel, Score
from ppk_torch.treatments.doses import DoseModel
from ppk_torch.treatments.propensity import fit_classifier
from ppk_torch.treatments.thinning import fit_on_some


class Assignment(NamedTuple):
    score: Score  # the logit that regions are cut on
    scores: np.ndarray  # to weight the training rows: (N,) of treatment, or (N, arms)
    treatments: ArmsModel | DoseModel | None = None  # None for two arms


def fit_assignment(
    sample: Sample,
    x: np.ndarray,
    sampling: Sampling,
    options: Options,
    built_in: Callable[..., tuple[Score, np.ndarray]],
) -> Assignment:
    """``built_in`` takes rows, targets and their sampling to a model and the rows' logits."""
    known, classifier = sample.known_score, options.propensity
    if known is not None and classifier is not None:
        raise InputError(
            "Both a propensity model and known propensity scores were given. Keep one of them."
        )

    def classify(x: np.ndarray, target: np.ndarray, own: Sampling) -> tuple[Score, np.ndarray]:
        score, scores = fit_classifier(classifier, x, target, options.seed, own)
        return score, logit(scores)

    def fit(rows: Any, target: np.ndarray) -> tuple[Score, np.ndarray]:
        if classifier is None:
            return built_in(x[rows], target, sampling.at(rows))
        if sampling.shards.alone:
            return classify(x[rows], target, sampling.at(rows))
        return fit_on_some(
            classify, x[rows], target, sampling.at(rows), tie_break_direction(x.shape[1])
        )

    if sample.n_arms > 2:
        arms, chances = ArmsModel.fit(x, sample.t, sample.n_arms, known, fit)
        return Assignment(arms, chances, arms)
    if sample.n_arms == 2:
        score, logits = fit(slice(None), sample.t if known is None else known)
        return Assignment(score, expit(logits).clip(1e-12, 1 - 1e-12) if known is None else known)
    doses, score = DoseModel.fit(
        x,
        sample.t,
        sample.y,
        sampling,
        lambda target, size: built_in(x, target, sampling, dispersion=size),
    )
    return Assignment(score, expit(score(x)), doses)
