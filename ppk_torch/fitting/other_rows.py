"""From a model that was tuned on the rows with outcomes and weight, to one of all the rows."""

from dataclasses import replace

import numpy as np

from ppk_torch.fitted.fit import Origins, Tuned
from ppk_torch.fitting.default.propensity import fit_propensity
from ppk_torch.fitting.options import Options
from ppk_torch.study.other_rows import padded
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.scores.weighting import effective_sampling


def for_all_rows(tuned: Tuned, sample: Sample, options: Options) -> Tuned:
    """With a value for each of the ``sample``'s rows, and the whole population's propensities."""
    in_fit, input_map = sample.in_fit, tuned.input_map
    if sample.shards.all(in_fit):
        return tuned
    warped = input_map.warp(sample.x)
    known_at, own = in_fit, tuned.propensities
    if sample.known_scores is not None:
        known_at, own = np.ones_like(in_fit), sample.known_scores
    elif sample.shards.any(sample.lost):
        known_at = sample.weights > 0
        population = sample.at(known_at)
        sampling = effective_sampling(population.sampling, warped[known_at])
        smooth, local, own = fit_propensity(population, warped[known_at], sampling, options)
        input_map = replace(input_map, local=local or smooth)
    propensities = padded(own, known_at, np.nan)
    propensities[~known_at] = input_map.weighting.propensities(warped[~known_at])
    return replace(
        tuned,
        input_map=input_map,
        propensities=propensities,
        guess=None if tuned.guess is None else padded(tuned.guess, in_fit, 0),
        origins=tuned.origins and Origins(*(padded(part, in_fit, 0) for part in tuned.origins)),
    )
