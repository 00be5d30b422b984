"""Which arm gives each row the best expected outcome, and how likely that is."""

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import qmc

from ppk_torch.fitted.effects import joint_effects
from ppk_torch.inference.by_row import interval_columns, with_regions
from ppk_torch.inference.subjects import Subjects
from ppk_torch.policy.value import probability_above
from ppk_torch.treatments.protocol import Label

_DRAWS, _CHUNK_ROWS = 512, 2000


def best_arm(rows: Subjects) -> pd.DataFrame:
    fit = rows.contrast.fit
    fit.sample.treatment.require("best_arm")
    mean, covariance = joint_effects(fit, rows.x, rows.unseen)
    return best_of(fit.sample.treatment.labels, fit.sign * mean, covariance, rows.index)


def table_of_arms(rows: Subjects, quantile: float) -> pd.DataFrame:
    """Each arm's effect against the control with its interval, then the best arm."""
    fit, labels = rows.contrast.fit, rows.sample.treatment.labels
    mean, covariance = joint_effects(fit, rows.x, rows.unseen)
    columns: dict[str, np.ndarray] = {}
    for j, label in enumerate(labels[1:]):
        own = interval_columns(fit, (mean[:, j], covariance[:, j, j].clip(0)), quantile)
        columns |= {f"{name}[{label}]": values for name, values in own.items()}
    best = best_of(labels, fit.sign * mean, covariance, None)
    columns |= {name: best[name].to_numpy() for name in ("best_arm", "probability")}
    return with_regions(rows, columns)


def best_of(
    labels: tuple[Label, ...], mean: np.ndarray, covariance: np.ndarray, index: pd.Index | None
) -> pd.DataFrame:
    """Each row's best arm, from the means (n, J) and covariances (n, J, J) of the arms' gains."""
    chances = _chances(mean, covariance)
    best = np.column_stack([np.zeros(len(mean)), mean]).argmax(1)
    columns = {
        "best_arm": pd.Series(labels).to_numpy()[best],
        "probability": chances[np.arange(len(best)), best],
        **{f"probability[{label}]": own for label, own in zip(labels, chances.T, strict=True)},
    }
    return pd.DataFrame(columns, index=index)


def _chances(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Each arm's chance (n, J + 1) of being the best, by quasi-random draws that all rows share."""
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
