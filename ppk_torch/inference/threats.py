"""What may bias an average, in words, and the warnings of it that follow a fit."""

import numpy as np
import pandas as pd

from ppk_torch.data.wording import listing
from ppk_torch.errors import DataWarning, OverlapWarning
from ppk_torch.fitted.contrast import Contrast, Contrasts, training_chances, training_sides
from ppk_torch.fitted.gaps import complete_rows, gappy_confounders
from ppk_torch.fitted.subsample import subsample
from ppk_torch.inference.averages import average_effect
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import overlap_problem, warn_about_overlap
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.warning import silenced, warn
from ppk_torch.study import lookalikes


def warn_of_threats(contrasts: Contrasts) -> None:
    if reason := next(filter(None, map(no_answer, contrasts)), None):
        warn(reason, OverlapWarning)
    else:
        warn_about_overlap(contrasts)
    if problem := gap_problem(contrasts[0]):
        warn(problem, DataWarning)


@remembered
def no_answer(contrast: Contrast) -> str | None:
    """Why these data cannot show the effect, if like rows are never in different arms."""
    if contrast.sample.known_scores is not None or not overlap_problem(contrast):
        return None
    some = subsample(contrast)
    counted = some.sample.weights > 0
    sample, side = some.sample.at(counted), training_sides(some)[counted]
    opening = "These data cannot answer the question, as the arms never meet:"
    if period := lookalikes.rollout(sample, side):
        return (
            f"{opening} units start the treatment in turn along {period!r}, and never stop. That "
            "looks like a rollout over time. Use differences in differences, which compare each "
            "unit with its own past."
        )
    if column := lookalikes.cutoff(sample, side):
        return (
            f"{opening} the treatment follows a cutoff in {column!r}. If it was assigned by that "
            "rule, use a regression discontinuity design. If the column follows from the "
            "treatment, leave it out."
        )
    chance = training_chances(some).after[counted][side >= 0]
    if lookalikes.area_under_curve(chance, side[side >= 0] == 1) > lookalikes.SEPARATED:
        return (
            f"{opening} the covariates tell which arm a row is in, as they would under a cutoff "
            "or a rollout over time. Leave out any covariate that follows from the treatment, or "
            "find like rows that were treated differently."
        )
    return None


def complete_average(
    contrast: Contrast, target: str = "all", alpha: float = 0.05
) -> pd.Series | None:
    """The average over the rows without gaps in a confounder, if any row has such gaps."""
    sample = contrast.sample
    if not gappy_confounders(contrast.fit):
        return None
    weights = sample.weights * complete_rows(contrast.fit)
    if not sample.shards.any(weights):
        return None
    with silenced(DataWarning):
        row = average_effect(Subjects.read(contrast), Request(target, weights, alpha=alpha)).iloc[0]
    return row if np.isfinite(row["lower"]) else None


def gap_problem(contrast: Contrast) -> str | None:
    """A warning of gaps in a confounder, or None."""
    if not (names := gappy_confounders(contrast.fit)):
        return None
    subject = f"Column {names[0]!r}" if len(names) == 1 else f"Each of {listing(names)}"
    return (
        f"{subject} has gaps, and drives both the treatment and the outcome. It cannot be adjusted "
        "for where it is missing, so bias may remain. Compare the average over the complete rows, "
        "which the summary gives."
    )
