"""What treating costs, which every method reads alike: by row, by arm, or both."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import rounding
from ppk_torch.data.ordering import spread_rows
from ppk_torch.data.wording import listing, show
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.fitted.contrast import Contrast, Contrasts
from ppk_torch.fitted.effects import training_effects_at
from ppk_torch.fitted.subsample import subsample
from ppk_torch.inference.estimates import critical_value
from ppk_torch.inference.subjects import Subjects
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.warning import warn

_SEARCHED_ROWS = 1000


def read_costs(contrasts: Contrasts, rows: Subjects, cost: Any) -> np.ndarray:
    """(J, n), what each contrast's treatment costs in each row, beyond its control.

    ``cost`` is a number, a column's name or a number for each row, or a dict or table of those by
    arm, in which an arm that is not named is free.
    """
    if isinstance(cost, Mapping | pd.DataFrame):
        by_arm = {_code(rows, arm): rows.numbers(own, "cost") for arm, own in cost.items()}

        def of(code: float) -> np.ndarray:
            # A dose's label is rounded.
            found = (own for arm, own in by_arm.items() if np.isclose(arm, code, 1e-5, 0))
            return next(found, np.zeros(len(rows)))

        costs = np.array([of(own.pair[1]) - of(own.pair[0]) for own in contrasts])
    else:
        costs = np.tile(rows.numbers(cost, "cost"), (len(contrasts), 1))
    for contrast, own in zip(contrasts, costs, strict=True):
        _warn_unless_repaid(contrast, rows.shards.ends(own)[0])
    return costs


def cost_of(rows: Subjects, cost: Any) -> np.ndarray:
    """(n,), the cost of the rows' own contrast."""
    return read_costs((rows.contrast,), rows, cost)[0]


def _code(rows: Subjects, arm: Any) -> float:
    """That of any of the arms, or of one of the two doses that are compared."""
    treatment = rows.sample.treatment
    known = treatment.labels or (rows.contrast.control, rows.contrast.treated)
    with contextlib.suppress(InputError):
        code, *codes = (float(treatment.encode(own, 1)[0]) for own in (arm, *known))
        if np.isclose(code, codes, 1e-5, 0).any():
            return code
    raise InputError(
        f"cost names {show(arm)}, but the arms are {listing(known)}. Use those labels."
    )


def _warn_unless_repaid(contrast: Contrast, least: float) -> None:
    if not 0 < least < np.inf or least < (most := _largest_benefit(contrast)):
        return
    name = contrast.sample.outcome_name
    warn(
        f"No effect could repay a cost of {least:g}: the most that {show(contrast.treated)} "
        f"plausibly gains in any row is {rounding.number(max(most, 0))}. A cost is in the units "
        f"of {name}, so divide one in money by what a unit of {name} is worth.",
        DataWarning,
    )


@remembered
def _largest_benefit(contrast: Contrast) -> float:
    """The highest end of the rows' 95% intervals. An export knows only what is possible."""
    possible = contrast.fit.link.family.effect_range[1]
    if contrast.fit.digest:
        return possible
    some = subsample(contrast)
    mean, variance = training_effects_at(some, spread_rows(some.sample.x, _SEARCHED_ROWS))
    ends = contrast.fit.sign * mean + critical_value(0.05) * np.sqrt(variance)
    return min(float(ends.max()), possible)
