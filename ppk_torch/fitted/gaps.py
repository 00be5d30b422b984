"""Gaps in a confounder. Where its value is missing, it confounds as if it were hidden."""

import itertools

import numpy as np
from scipy.stats import chi2, norm

from ppk_torch.data.ordering import spread_rows
from ppk_torch.fitted.fit import Fit, without_held_out_sums
from ppk_torch.fitted.outcomes import outcomes
from ppk_torch.fitted.subsample import fit_on_subsample
from ppk_torch.runtime.memo import remembered
from ppk_torch.study.levels import outcome_columns
from ppk_torch.study.sample import Sample

# These bound the cost: the rows, the columns that are tested, and the shuffles of each.
_MOST_ROWS, _MOST_COLUMNS, _SHUFFLES = 10_000, 8, 3
# Standard errors by which a column must move the treatment, and the outcome.
_CLEAR = 3.0
# A bias of this many standard errors takes a 95% interval's coverage only to 92%.
_HARMLESS = 0.5


@remembered
def gappy_confounders(fit: Fit) -> tuple[str, ...]:
    """The covariates that drive both treatment and outcome, and whose gaps bias the average."""
    spans = {c.name: span for c, span in fit.sample.encoder.blocks() if c.n_missing}
    if not spans or fit.sample.is_by_design:
        return ()
    n_rows = fit.sample.shards.sum(fit.sample.in_fit.sum())
    some = without_held_out_sums(fit_on_subsample(fit))
    sample = some.sample.at(some.sample.in_fit)
    sample = sample.take(spread_rows(sample.x, _MOST_ROWS, sample.t, sample.y))
    suspects = sorted(spans, key=lambda name: -_suspicion(sample, name, spans[name]))
    found = set()
    for name in suspects[:_MOST_COLUMNS]:
        if (known := _has_value(sample, name)).any():
            bias = _largest_bias(some, sample.at(known), spans[name])
            if bias * (1 - known.mean()) * np.sqrt(n_rows / known.sum()) > _HARMLESS:
                found.add(name)
    return tuple(name for name in spans if name in found)


def complete_weights(fit: Fit) -> np.ndarray | None:
    """The training rows' weights, with 0 where a confounder has a gap. None if none has."""
    weights = fit.sample.weights * complete_rows(fit)
    return weights if gappy_confounders(fit) and fit.sample.shards.any(weights) else None


def complete_rows(fit: Fit) -> np.ndarray:
    """(n,), true at the training rows that have every one of the `gappy_confounders`."""
    every = np.ones(len(fit.sample.y), dtype=bool)
    return np.all([every, *(_has_value(fit.sample, name) for name in gappy_confounders(fit))], 0)


def _has_value(sample: Sample, name: str) -> np.ndarray:
    """(n,), by the design matrix's flag, since the table shows a date with no end as missing."""
    return sample.x[:, sample.encoder.names.index(f"{name} is missing")] <= 0


def _suspicion(sample: Sample, name: str, span: slice) -> float:
    """The share of gaps, times the standard errors by which the column goes with the treatment."""
    had = sample.treatment.columns(sample.t)
    had = (had - had.mean(0)) / had.std(0).clip(1e-300)
    clearness = np.abs(sample.x[:, span].T @ had).max() / np.sqrt(len(had))
    return np.mean(~_has_value(sample, name)) * max(clearness, _CLEAR)


def _largest_bias(fit: Fit, sample: Sample, span: slice) -> float:
    """`_omitted_bias` of these columns, or of the shape in which the fit uses them, for any arm."""
    others = ~outcome_columns(sample)
    shapes = sample.x[:, span][:, others[span]], _part_in_outcome(fit, sample.x, span)
    others[span] = False
    cases = itertools.product(shapes, sample.treatment.columns(sample.t).T)
    return max(_omitted_bias(shape, sample.x[:, others], had, sample.y) for shape, had in cases)


def _part_in_outcome(fit: Fit, x: np.ndarray, span: slice) -> np.ndarray:
    """(n, 1), what these columns add to the expected outcome of rows in a random order."""
    control = fit.sample.treatment.pairs[0][0]
    others = np.tile(x, (1 + _SHUFFLES, 1, 1))
    for shift, rows in enumerate(others):
        rows[:, span] = np.roll(x[:, span], shift, 0)
    own, *without = outcomes(fit, others.reshape(-1, x.shape[1]), control).reshape(len(others), -1)
    part = own - np.mean(without, 0)
    return part[:, None] / (part.std() or 1)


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
