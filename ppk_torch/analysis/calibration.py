"""Whether predicted effects are the right size, judged on rows that they were not learnt from."""

from numbers import Integral

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from ppk_torch.analysis.averages import group_means
from ppk_torch.analysis.columns import Groups
from ppk_torch.analysis.doubly_robust import CLIP
from ppk_torch.analysis.estimates import Estimates, interval_table
from ppk_torch.analysis.projection import robust_regression
from ppk_torch.analysis.validation import Validation
from ppk_torch.errors import InputError


def calibration(validation: Validation, alpha: float = 0.05) -> pd.DataFrame:
    """Regress y − E[y | x] on (t − e) × the mean prediction and (t − e) × the deviation from it."""
    effect, evidence = validation.effect, validation.evidence
    w = evidence.centred_treatment
    terms = np.column_stack([np.full(len(effect), effect.mean()), effect - effect.mean()])
    scale = np.sqrt((terms**2).mean(axis=0))
    # Predictions that are all the same, or all zero, have no slope to estimate.
    usable = scale > 1e-10 * np.abs(effect).max()
    index = pd.Index(["average", "variation"], name="prediction")
    z = terms[:, usable] / scale[usable]
    fit = Estimates(index[usable], *robust_regression(z, w * evidence.centred_outcome, w**2))
    if usable.any():
        weighted = z * (w**2)[:, None]
        fit = validation.widened(fit, weighted @ np.linalg.inv(z.T @ weighted))
    table = interval_table(
        fit.mean / scale[usable], fit.std_error / scale[usable], fit.index, alpha
    )
    return table.reindex(index)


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
    bins = ((rankdata(effect) - 0.5) / len(effect) * n_groups).astype(int)
    used, codes = np.unique(bins, return_inverse=True)
    groups = Groups(codes, pd.RangeIndex(1, len(used) + 1, name="group"))
    observed = group_means(validation.evidence.scores("all", clip), groups, np.ones(len(effect)))
    sizes = groups.totals()
    observed = validation.widened(observed, groups.indicators() / sizes)
    return observed.table(alpha).assign(predicted=groups.totals(effect) / sizes, n_rows=sizes)
