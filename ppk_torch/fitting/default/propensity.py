"""The default model of how the treatment was assigned."""

from functools import partial

import numpy as np

from ppk_torch.data.sampling import Sampling
from ppk_torch.data.warp import Warp, long_tailed
from ppk_torch.fitting.assignment import fit_assignment
from ppk_torch.fitting.options import Options
from ppk_torch.regions.assignment import tie_break_direction
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.protocol import Assignment
from ppk_torch.treatments.scores.curvature import fit_curved
from ppk_torch.treatments.scores.weighting import fit_on_some


def fit_propensity(
    sample: Sample, warped: np.ndarray, sampling: Sampling, options: Options
) -> tuple[Assignment, np.ndarray]:
    """The model on the ``warped`` covariates, and each row's propensity without that row."""
    shards = sample.shards
    tails = Warp.fit(warped, long_tailed(warped, sample.encoder.continuous, shards), shards)
    curved = partial(fit_curved, tails=tails, bend=options.recipe.bent_score)
    built_in = partial(fit_on_some, curved, order=tie_break_direction(warped.shape[1]))
    return fit_assignment(sample, warped, sampling, options, built_in)
