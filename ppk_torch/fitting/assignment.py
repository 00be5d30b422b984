"""The step that both presets begin with: a model of how the treatment was assigned."""

from collections.abc import Callable

import numpy as np
from scipy.special import logit

from ppk_torch.data.sampling import Sampling
from ppk_torch.errors import InputError
from ppk_torch.fitting.options import Options
from ppk_torch.fitting.thinning import fit_on_some
from ppk_torch.regions.assignment import tie_break_direction
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.protocol import Assigned, Assignment, Nuisance, Regressed
from ppk_torch.treatments.scores.models import fit_classifier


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

    def regress(asked: Nuisance) -> Regressed:
        given = x[asked.rows], asked.target, sampling.at(asked.rows)
        if classifier is None:
            return built_in(*given, dispersion=asked.dispersion)
        if sampling.shards.alone:
            return classify(*given)
        return fit_on_some(classify, *given, tie_break_direction(x.shape[1]))

    rows = Assigned(x, sample.t, sample.y, sample.known_scores, sampling, sample.further)
    regressed = list(map(regress, sample.treatment.regressions(rows)))
    return sample.treatment.assignment(rows, regressed)
