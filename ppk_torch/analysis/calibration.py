"""Whether predicted effects are the right size, judged on rows that they were not learnt from."""

from numbers import Integral

import numpy as np
import pandas as pd

from ppk_torch.analysis.averages import group_means
from ppk_torch.analysis.columns import Groups, places
from ppk_torch.analysis.doubly_robust import CLIP
from ppk_torch.analysis.estimates import Estimates
from ppk_torch.analysis.projection import robust_regression
from ppk_torch.analysis.validation import Validation
from ppk_torch.errors import InputError


def calibration(validation: Validation, alpha: float = 0.05) -> pd.DataFrame:
    """Regress y − E[y | x] on (t − e) × the mean prediction and (t − e) × the deviation from it."""
    effect, evidence = validation.effect, validation.evidence
    w, weights = evidence.centred_treatment, evidence.weights
    mean = np.average(effect, weights=weights)
    terms = np.column_stack([np.full(len(effect), mean), effect - mean])
    scale = np.sqrt((terms**2).mean(axis=0))
    # Predictions that are all the same, or all zero, have no slope to estimate.
    usable = scale > 1e-10 * np.abs(effect).max()
    index = pd.Index(["average", "variation"], name="prediction")
    z = terms[:, usable] / scale[usable]
    equation = weights * w * evidence.centred_outcome, weights * w**2
    fit = Estimates(index[usable], *robust_regression(z, *equation, evidence.sampling))
    if usable.any():
        weighted = z * equation[1][:, None]
        fit = validation.widened(fit, weighted @ np.linalg.inv(z.T @ weighted))
    return fit.mapped(np.diag(1 / scale[usable])).table(alpha).reindex(index)


def calibration_curve(
    validation: Validation, n_groups: int = 5, alpha: float = 0.05, clip: float = CLIP
) -> pd.DataFrame:
    """The doubly robust average effect in groups of rising predicted effect."""
    effect = validation.effect
    if not isinstance(n_groups, Integral) or not 1 <= n_groups <= len(effect) // 2:
        raise InputError(
            f"n_groups is {n_groups!r}, but with {len(effect):,} rows to judge on it must be a "
            f"whole number from 1 to {len(effect) // 2:,}."
        )
    evidence, weights = validation.evidence, validation.evidence.weights
    bins = (np.add(*places(effect, weights)) / 2 / len(effect) * n_groups).astype(int)
    used, codes = np.unique(bins.clip(max=n_groups - 1), return_inverse=True)
    groups = Groups(codes, pd.RangeIndex(1, len(used) + 1, name="group"))
    observed = group_means(evidence.scores("all", clip), groups, weights, evidence.sampling)
    shares = groups.indicators() * weights[:, None] / groups.totals(weights).clip(1e-300)
    table = validation.widened(observed, shares).table(alpha)
    return table.assign(predicted=effect @ shares, n_rows=groups.totals())
