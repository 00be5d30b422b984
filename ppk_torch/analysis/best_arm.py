"""Which arm gives each row the best expected outcome, and how likely that is."""

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import qmc

from ppk_torch.analysis.policy import probability_above
from ppk_torch.analysis.subjects import Subjects
from ppk_torch.data import Arms
from ppk_torch.errors import InputError

_DRAWS, _CHUNK_ROWS = 512, 2000


def best_arm(rows: Subjects) -> pd.DataFrame:
    arms = rows.state.sample.arms
    if not isinstance(arms, Arms):
        raise InputError(
            "best_arm cannot be combined with a dose. Compare doses with effect(X, T0=, T1=), or "
            "fit with treatment_kind='arms'."
        )
    return best_of(
        arms, *rows.state.joint_effects(rows.x, rows.unseen), rows.index, rows.state.sign
    )


def best_of(
    arms: Arms, mean: np.ndarray, covariance: np.ndarray, index: pd.Index | None, sign: float = 1.0
) -> pd.DataFrame:
    """From effects against the control, (n, J) and (n, J, J), that are gains times ``sign``."""
    mean = sign * mean
    chances = _chances(mean, covariance)
    best = np.column_stack([np.zeros(len(mean)), mean]).argmax(1)
    columns = {
        "best_arm": pd.Series(arms.labels).to_numpy()[best],
        "probability": chances[np.arange(len(best)), best],
        **{f"probability[{label}]": own for label, own in zip(arms.labels, chances.T, strict=True)},
    }
    return pd.DataFrame(columns, index=index)


def _chances(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(n, J + 1), by quasi-random draws that all rows share."""
    n_rows, size = mean.shape
    if size == 1:
        above = probability_above(mean[:, 0], covariance[:, 0, 0], 0 * mean[:, 0])
        return np.column_stack([1 - above, above])
    draws = ndtri(qmc.Sobol(size, scramble=False).random(_DRAWS) + 0.5 / _DRAWS).T
    chances = np.empty((n_rows, size + 1))
    for rows in (slice(start, start + _CHUNK_ROWS) for start in range(0, n_rows, _CHUNK_ROWS)):
        variances, axes = np.linalg.eigh(covariance[rows])
        effects = mean[rows, :, None] + (axes * np.sqrt(variances.clip(0))[:, None]) @ draws
        highest = effects.max(1, keepdims=True)
        chances[rows, 0] = (highest[:, 0] <= 0).mean(1)
        chances[rows, 1:] = ((effects == highest) & (highest > 0)).mean(2)
    return chances
