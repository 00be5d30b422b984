"""Another model's effects beside ours, judged on the same rows, whose noise largely cancels."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppk_torch.diagnostics.validation import Validation
from ppk_torch.inference.estimates import Estimates, sandwich


class Checked(NamedTuple):
    """A check's ``table`` of q estimates, and the (n, q) terms that pair them with others."""

    table: pd.DataFrame
    influence: np.ndarray  # each row's part in an estimate's error
    weights: np.ndarray  # of each row's effect in an estimate
    alpha: float
    clip: float


def judging_anyone(check: Callable[..., Checked]) -> Callable[..., pd.DataFrame]:
    """The check's table: of our effects, or else of the validation's ``other`` ones beside ours."""

    @functools.wraps(check)
    def wrapped(validation: Validation, *arguments: Any, **named: Any) -> pd.DataFrame:
        ours = check(validation, *arguments, **named)
        if validation.other is None:
            return ours.table
        theirs = check(replace(validation, effect=validation.other), *arguments, **named)
        index = theirs.table.index
        if not index.equals(ours.table.index):  # ties have merged some groups of one of them
            ours = theirs._replace(table=theirs.table * np.nan)
        gap = (theirs.table["estimate"] - ours.table["estimate"]).to_numpy()
        errors = sandwich(theirs.influence - ours.influence, validation.observed.sampling)
        extra = validation.extra_covariance(theirs.weights - ours.weights, ours.clip)
        difference = Estimates(index, gap, *errors).widened(extra).blanked(np.isnan(gap))
        return beside_ours(theirs.table, ours.table["estimate"], difference.table(ours.alpha))

    return wrapped


def beside_ours(theirs: pd.DataFrame, ours: Any, difference: pd.DataFrame) -> pd.DataFrame:
    """Their table, then our estimates, and theirs less ours with its interval."""
    columns = difference.add_prefix("difference_").rename(
        columns={"difference_estimate": "difference"}
    )
    return pd.concat([theirs.assign(ours=ours), columns], axis=1)
