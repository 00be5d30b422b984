"""P-values that allow for all the comparisons made, by their joint normal distribution.

They are those of the step-down test of the largest statistic (Westfall and Young, 1993). The chance
of any false finding is then at most their level. Estimates without influence values count as
independent, which can only raise a p-value.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ppk_torch.data.sampling import Sampling
from ppk_torch.inference.estimates import Estimates, gram

# Beyond so many, comparisons are of groups, which are nearly independent, and Šidák's bound serves.
_MOST_SIMULATED, _DRAWS = 100, 4000


def adjusted_p_values(parts: Sequence[Estimates], sampling: Sampling) -> list[np.ndarray]:
    """For each of the ``parts``, its p-values as adjusted for those of all. NaN stays NaN."""
    p_values = np.concatenate([part.tested(0.05)["p_value"] for part in parts])
    tested, adjusted = np.flatnonzero(~np.isnan(p_values)), p_values.copy()
    order = tested[np.argsort(p_values[tested], kind="stable")]
    if len(order) > 1:
        correlation = None
        if len(order) <= _MOST_SIMULATED and all(part.influence is not None for part in parts):
            correlation = _correlation(parts, sampling)[np.ix_(order, order)]
        adjusted[order] = step_down(p_values[order], correlation)
    return np.split(adjusted, np.cumsum([len(part.mean) for part in parts])[:-1])


def step_down(p_values: np.ndarray, correlation: np.ndarray | None) -> np.ndarray:
    """Each of the rising two-sided ``p_values``, as the least of itself and those after it."""
    counts = np.arange(len(p_values), 0, -1)
    bound = -np.expm1(counts * np.log1p(-p_values.clip(max=1 - 1e-16)))
    if correlation is not None:
        bound = np.minimum(bound, _chances_of_any(p_values, correlation))
    return np.maximum.accumulate(np.maximum(bound, p_values))


def _chances_of_any(p_values: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The chance that any of m statistics passes a limit is m p E[1 / how many do | one does].

    So every draw has one beyond the limit, and a tiny chance is as precise as a large one (Owen,
    Maximov and Chertkov, 2019).
    """
    values, vectors = np.linalg.eigh(correlation)
    rng, draws = np.random.default_rng(0), np.arange(_DRAWS)
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    normal, levels = rng.standard_normal((_DRAWS, len(root))) @ root, (draws + 0.5) / _DRAWS
    chances = np.empty(len(root))
    for step, p_value in enumerate(p_values.clip(1e-290)):
        z, among = normal[:, step:], correlation[step:, step:]
        chosen = draws % len(among)
        z = z + (-ndtri(levels * p_value / 2) - z[draws, chosen])[:, None] * among[chosen]
        n_beyond = (np.abs(z) >= -ndtri(p_value / 2)).sum(1).clip(1)
        chances[step] = len(among) * p_value * np.mean(1 / n_beyond)
    return chances


def _correlation(parts: Sequence[Estimates], sampling: Sampling) -> np.ndarray:
    """Between parts it is that of their influence values, and within each its own."""
    ends = np.cumsum([0, *(len(part.mean) for part in parts)])
    covariance = np.zeros((ends[-1], ends[-1]))
    if len(parts) > 1:
        influence = sparse.hstack([part.influence for part in parts], "csr")
        covariance = gram(sampling.totals(influence), sampling.shards)
    for part, start, stop in zip(parts, ends, ends[1:], strict=False):
        covariance[start:stop, start:stop] = part.covariance
    covariance = np.nan_to_num(covariance)
    scale = np.sqrt(covariance.diagonal().clip(1e-300))
    correlation = (covariance / scale / scale[:, None]).clip(-1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation
