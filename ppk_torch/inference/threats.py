"""What may bias an average, in words, and the warnings of it that follow a fit."""

import numpy as np
import pandas as pd

from ppk_torch.data.wording import listing
from ppk_torch.errors import DataWarning, OverlapWarning
from ppk_torch.fitted.contrast import Contrast, Contrasts, training_chances, training_sides
from ppk_torch.fitted.gaps import complete_weights, gappy_confounders
from ppk_torch.fitted.loss import loss_problem
from ppk_torch.fitted.subsample import subsample
from ppk_torch.inference.averages import average_effect
from ppk_torch.inference.design_checks import design_problems
from ppk_torch.inference.randomization import randomization_problems
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import overlap_problem, warn_about_overlap
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.warning import silenced, warn
from ppk_torch.study import lookalikes

NO_ANSWER = "These data cannot answer the question, as the arms never meet."


def warn_of_threats(contrasts: Contrasts) -> None:
    if reason := next(filter(None, map(no_answer, contrasts)), None):
        warn(reason, OverlapWarning)
    else:
        warn_about_overlap(contrasts)
    for problem in [
        *randomization_problems(contrasts),
        *missing_data_problems(contrasts[0]),
        *design_problems(contrasts[0]),
    ]:
        warn(problem, DataWarning)


def no_answer(contrast: Contrast) -> str | None:
    """That these data cannot show the effect, and why, if that is so."""
    reason = why_arms_never_meet(contrast)
    return reason and f"{NO_ANSWER} {reason}"


@remembered
def why_arms_never_meet(contrast: Contrast) -> str | None:
    """The design that the data look like, if like rows are never in different arms."""
    is_poor = overlap_problem(contrast) is not None
    has_units = contrast.sample.sampling.clusters is not None
    if contrast.sample.is_by_design or not (is_poor or has_units):
        return None
    some = subsample(contrast)
    compared = (some.sample.weights > 0) & (training_sides(some) >= 0)
    sample, is_treated = some.sample.at(compared), training_sides(some)[compared] == 1
    has_arms = sample.treatment.allows("propensity_score")
    if has_arms and (period := lookalikes.rollout(sample, is_treated, by_category=is_poor)):
        return (
            f"Units start the treatment in turn along {period!r}, and never stop. That looks like "
            "a rollout over time. Use differences in differences, which compare each unit with "
            "its own past. Fit with unit= and period= (--unit, --period)."
        )
    if not is_poor:
        return None
    if has_arms and (column := lookalikes.cutoff(sample, is_treated)):
        return (
            f"The treatment follows a cutoff in {column!r}. If it was assigned by that rule, use "
            "a regression discontinuity design. If the column follows from the treatment, leave "
            "it out."
        )
    chance = training_chances(some).after[compared]
    if lookalikes.area_under_curve(chance, is_treated) > lookalikes.SEPARATED:
        return (
            "The covariates all but decide the treatment, as they would under a cutoff or a "
            "rollout over time. Leave out any covariate that follows from the treatment, or find "
            "like rows that were treated differently."
        )
    return None


def missing_data_problems(contrast: Contrast) -> list[str]:
    return list(filter(None, [_gap_problem(contrast), loss_problem(contrast.sample)]))


def complete_average(
    contrast: Contrast, target: str = "all", alpha: float = 0.05
) -> pd.Series | None:
    """The average over the rows without gaps in a confounder, if any row has such gaps."""
    if (weights := complete_weights(contrast.fit)) is None:
        return None
    with silenced(DataWarning):
        row = average_effect(Subjects.read(contrast), Request(target, weights, alpha=alpha)).iloc[0]
    return row if np.isfinite(row["lower"]) else None


def _gap_problem(contrast: Contrast) -> str | None:
    """A warning of gaps in a confounder, or None."""
    if not (names := gappy_confounders(contrast.fit)):
        return None
    subject = f"Column {names[0]!r}" if len(names) == 1 else f"Each of {listing(names)}"
    return (
        f"{subject} has gaps, and drives both the treatment and the outcome. It cannot be adjusted "
        "for where it is missing, so bias may remain. Compare the average over the complete rows, "
        "which the summary gives."
    )
