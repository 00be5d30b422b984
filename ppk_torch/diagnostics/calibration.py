"""Whether predicted effects are the right size, judged on rows that they were not learnt from."""

from numbers import Integral

import numpy as np
import pandas as pd

from ppk_torch.diagnostics.comparison import Checked, judging_anyone
from ppk_torch.diagnostics.validation import Validation
from ppk_torch.errors import InputError
from ppk_torch.inference.estimates import Estimates
from ppk_torch.inference.groups import Groups, weight_below
from ppk_torch.inference.projection import robust_regression
from ppk_torch.runtime.shards import ALONE
from ppk_torch.treatments.influence import CLIP


@judging_anyone
def calibration(validation: Validation, alpha: float) -> Checked:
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
    solved = z @ np.linalg.inv(z.T @ (z * equation[1][:, None]))
    if usable.any():
        found = found.widened(validation.unreached(solved * equation[1][:, None]))
    table = found.mapped(np.diag(1 / scale[usable])).table(alpha).reindex(index)
    solved = solved / scale[usable] @ np.eye(2)[usable]
    residual = equation[0] - equation[1] * (z @ found.mean)
    return Checked(table, solved * residual[:, None], solved * equation[1][:, None], alpha, CLIP)


@judging_anyone
def calibration_curve(validation: Validation, n_groups: int, alpha: float, clip: float) -> Checked:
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
    shares = groups.shares(weights).toarray()
    table = table.assign(predicted=effect @ shares, n_rows=groups.totals())
    residual = validation.observed.signal(clip) - table["estimate"].fillna(0).to_numpy()[codes]
    return Checked(table, shares * residual[:, None], shares, alpha, clip)
