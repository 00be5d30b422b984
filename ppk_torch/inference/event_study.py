"""A panel's effects by time since treatment, and its trends before treatment."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.fitted.contrast import Contrast, contrasts_of
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.inference.averages import group_estimates
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.groups import Groups, cross
from ppk_torch.inference.multiplicity import adjusted_p_values
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.runtime.memo import remembered
from ppk_torch.treatments.histories import UnitRows
from ppk_torch.treatments.protocol import Timing

# Earlier periods share one term, which is not shown.
_MOST_LEADS = 12


def event_study(rows: Subjects, by: Any, by_cohort: bool, alpha: float) -> pd.DataFrame:
    contrast = rows.contrast
    rows, timing = replace(rows, contrast=_whole(contrast)), _timing(contrast)
    weights = rows.weights(None) * (timing.elapsed >= 0)
    elapsed = np.where(weights > 0, timing.elapsed, 0).astype(int)
    parts = [Groups(elapsed, pd.RangeIndex(elapsed.max() + 1, name="elapsed"), rows.shards)]
    if by_cohort:
        cohorts = pd.Index(timing.periods, name="cohort")
        parts.insert(0, Groups(np.nan_to_num(timing.cohort).astype(int), cohorts, rows.shards))
    if by is not None:
        own = rows.groups(by, "all")
        labels = pd.Index(list(own.labels), name=own.labels.name, tupleize_cols=False)
        parts.insert(0, Groups(own.codes, labels, rows.shards))
    groups = cross(parts)
    found = group_estimates(rows, Request(weights=weights, method="aipw"), groups)
    n_rows = groups.totals(weights > 0).astype(int)
    table = _directed(found, contrast).band(alpha).assign(n_rows=n_rows)[n_rows > 0]
    if len(parts) == 1 and (before := trends_before(contrast)) is not None:
        since = (timing.elapsed - timing.span)[timing.span > 0]
        sizes = [np.sum(since == lead) for lead in before.index]
        leads = _directed(before, contrast).band(alpha).assign(n_rows=sizes)
        table = pd.concat([leads, table]).sort_index()
    return table.assign(trends_p_value=trends_p_value(contrast))


@remembered
def trends_before(contrast: Contrast) -> Estimates | None:
    """How far units were from their trend in each period before their last untreated one.

    Where every unit is treated in the end, the earliest period has to serve as a reference too.
    """
    observed, timing = leave_one_out(_whole(contrast)), _timing(contrast)
    assert isinstance(observed, UnitRows)
    now, then = (
        np.nan_to_num(own).clip(-1 - _MOST_LEADS)
        for own in (timing.elapsed, timing.elapsed - timing.span)
    )
    leads = np.arange(-2, then.min() - 1, -1).astype(int)
    if not len(leads):
        return None
    changes = (now[:, None] == leads).astype(np.int8) - (then[:, None] == leads)
    kept, slopes, influence = observed.placebos(changes)
    # A term that one cluster alone has fits that cluster exactly, and so shows no error.
    n_clusters = (observed.sampling.totals(1.0 * (changes[:, kept] != 0)) > 0).sum(0)
    if not (shown := (leads[kept] >= -_MOST_LEADS) & (n_clusters > 1)).any():
        return None
    index = pd.Index(leads[kept][shown], name="elapsed")
    return Estimates(index, slopes[shown], *sandwich(influence[:, shown], observed.sampling))


@remembered
def trends_p_value(contrast: Contrast) -> float:
    """That of the largest departure, allowing for all. NaN if no unit has two untreated periods."""
    if (before := trends_before(contrast)) is None:
        return np.nan
    return float(pd.Series(adjusted_p_values([before], contrast.sample.sampling)[0]).min())


def _directed(found: Estimates, contrast: Contrast) -> Estimates:
    """Estimates of treatment against none, negated if the ``contrast`` runs the other way."""
    before, after = contrast.pair
    return found if after > before else replace(found, mean=-found.mean)


def _timing(contrast: Contrast) -> Timing:
    timing = contrast.sample.treatment.timing(contrast.sample.further)
    assert timing is not None
    return timing


def _whole(contrast: Contrast) -> Contrast:
    """The effect over all the treated rows, whatever time the user has named."""
    usual = contrasts_of(contrast.fit)[0]
    return contrast if contrast.pair == usual.pair else usual
