"""Gaps in a confounder. Where its value is missing, it confounds as if it were hidden."""

import numpy as np
from scipy.stats import chi2, norm

from ppk_torch.data.ordering import spread
from ppk_torch.runtime.memo import remembered
from ppk_torch.study.levels import outcome_columns
from ppk_torch.study.sample import Sample

_MOST_ROWS = 50_000
# Standard errors by which a column must move the treatment, and the outcome.
_CLEAR = 3.0
# A bias of this many standard errors takes a 95% interval's coverage only to 92%.
_HARMLESS = 0.5


@remembered
def gappy_confounders(sample: Sample) -> tuple[str, ...]:
    """The covariates that drive both treatment and outcome, and whose gaps bias the average."""
    blocks = [(c.name, span) for c, span in sample.encoder.blocks() if c.n_missing]
    if not blocks or sample.known_scores is not None:
        return ()
    own = sample.at(sample.in_fit)
    some = own.gathered(spread(own.x, _MOST_ROWS, own.t, own.y, shards=own.shards))
    growth, usable = np.sqrt(own.n_rows / some.n_rows), ~outcome_columns(sample)
    found = []
    for name, span in blocks:
        known, columns = some.table[name].notna().to_numpy(), np.zeros_like(usable)
        columns[span] = True
        x, y = some.x[known], some.y[known]
        for had in sample.treatment.columns(some.t[known]).T:
            bias = _omitted_bias(x[:, columns & usable], x[:, ~columns & usable], had, y)
            if bias * (1 - known.mean()) / np.sqrt(known.mean()) * growth > _HARMLESS:
                found.append(name)
    return tuple(dict.fromkeys(found))


def complete_rows(sample: Sample) -> np.ndarray:
    """(n,), true at the rows that have every one of the `gappy_confounders`."""
    return sample.table[list(gappy_confounders(sample))].notna().all(axis=1).to_numpy()


def _omitted_bias(own: np.ndarray, others: np.ndarray, t: np.ndarray, y: np.ndarray) -> float:
    """How far a linear regression's effect moves without the ``own`` columns, in standard errors.

    It is 0 unless they clearly move both the treatment and the outcome.
    """
    design = np.column_stack([np.ones(len(y)), others])
    freedom = len(y) - design.shape[1] - own.shape[1] - 1
    if freedom < 1 or not np.ptp(t) or not np.ptp(y):
        return 0.0
    given = np.column_stack([own, t / t.std(), (y - y.mean()) / y.std()])
    left = given - design @ np.linalg.lstsq(design, given)[0]
    own, t, y = left[:, :-2], left[:, -2], left[:, -1]
    basis, sizes, _ = np.linalg.svd(own, full_matrices=False)
    basis = basis[:, sizes > 1e-6 * np.sqrt(len(y))]
    on_t, on_y = basis.T @ t, basis.T @ y
    free_t, free_y = t - basis @ on_t, y - basis @ on_y
    if not len(on_t) or free_t @ free_t < 1e-9:
        return 0.0
    effect = free_t @ free_y / (free_t @ free_t)
    on_y -= effect * on_t
    t_noise, y_noise = (part @ part / freedom for part in (free_t, free_y - effect * free_t))
    least = chi2.isf(2 * norm.sf(_CLEAR), len(on_t))
    if on_t @ on_t <= least * t_noise or on_y @ on_y <= least * y_noise:
        return 0.0
    return float(abs(on_t @ on_y) / np.sqrt((t @ t) * y_noise))
