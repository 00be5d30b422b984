"""What a preset hands back, and the step that both presets begin with."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit
from torch import Tensor

from ppk_torch.data import Sample
from ppk_torch.errors import InputError
from ppk_torch.families import Link
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.presets.inputs import InputMap
from ppk_torch.presets.options import Options
from ppk_torch.solver.mixture import Mixture
from ppk_torch.treatments.propensity import fit_classifier

Score = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Tuned:
    """A model with its hyperparameters set, not yet conditioned on the rows."""

    input_map: InputMap
    scores: np.ndarray
    model: PatchworkGP
    mix: Callable[[Tensor], Mixture]
    hyperparameters: pd.DataFrame
    settled: bool
    link: Link
    notes: tuple[str, ...] = ()
    guess: np.ndarray | None = None


def fit_score(
    sample: Sample,
    x: np.ndarray,
    options: Options,
    built_in: Callable[[np.ndarray, np.ndarray], tuple[Score, np.ndarray]],
) -> tuple[Score, np.ndarray]:
    """The model of the logit that is stored, and the scores that weight the training rows.

    ``built_in`` gives a model and the training rows' logits.
    """
    if sample.known_score is not None:
        if options.propensity is not None:
            raise InputError(
                "Both a propensity model and known propensity scores were given. Keep one of them."
            )
        return built_in(x, sample.known_score)[0], sample.known_score
    if options.propensity is not None:
        return fit_classifier(options.propensity, x, sample.t, options.seed)
    score, logits = built_in(x, sample.t)
    return score, expit(logits).clip(1e-12, 1 - 1e-12)
