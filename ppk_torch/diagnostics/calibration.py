"""Whether predicted effects are the right size, judged on rows that they were not learnt from."""

from numbers import Integral

import numpy as np
import pandas as pd

from ppk_torch.diagnostics.validation import Validation
from ppk_torch.errors import InputError
from ppk_torch.inference.estimates import Estimates
from ppk_torch.inference.groups import Groups, weight_below
from ppk_torch.inference.projection import robust_regression
from ppk_torch.runtime.shards import ALONE


def calibration(validation: Validation, alpha: float) -> pd.DataFrame:
    """Regress y − E[y | x] on (t − e) × the mean prediction and (t − e) × the deviation from it."""
    effect, observed = validation.effect, validation.observed
    w, weights = observed.centred_treatment(), observed.weights
    mean = np.average(effect, weights=weights)
    terms = np.column_stack([np.full(len(effect), mean), effect - mean])
    scale = np.sqrt((terms**2).mean(axis=0))
    # Predictions that are all the same, or all zero, have no slope to estimate.
    usable = scale > 1e-10 * np.abs(effect).max()
    index = pd.Index(["average", "variation"], name="prediction")
    z = terms[:, usable] / scale[usable]
    equation = weights * w * observed.centred_outcome(), weights * w**2
    slopes = weights * w * observed.standing_for
    found = Estimates(index[usable], *robust_regression(z, *equation, slopes, observed))
    if usable.any():
        weighted = z * equation[1][:, None]
        found = found.widened(validation.unreached(weighted @ np.linalg.inv(z.T @ weighted)))
    return found.mapped(np.diag(1 / scale[usable])).table(alpha).reindex(index)


def calibration_curve(
    validation: Validation, n_groups: int, alpha: float, clip: float
) -> pd.DataFrame:
    """The doubly robust average effect in groups of rising predicted effect."""
    effect = validation.effect
    if not isinstance(n_groups, Integral) or not 1 <= n_groups <= len(effect) // 2:
        raise InputError(
            f"n_groups is {n_groups!r}, but with {len(effect):,} rows to judge on it must be a "
            f"whole number from 1 to {len(effect) // 2:,}."
        )
    weights = validation.observed.weights
    bins = (np.add(*weight_below(effect, weights)) / 2 / len(effect) * n_groups).astype(int)
    used, codes = np.unique(bins.clip(max=n_groups - 1), return_inverse=True)
    groups = Groups(codes, pd.RangeIndex(1, len(used) + 1, name="group"), ALONE)
    table = validation.group_effects(groups, clip).table(alpha)
    return table.assign(predicted=effect @ groups.shares(weights), n_rows=groups.totals())
