"""Groups that were made from the model's own effects, and would be judged on the same outcomes.

The rows with the highest fitted effects are those whose noise pointed that way, so such groups
differ even when the effect is constant.
"""

import itertools

import numpy as np

from ppk_torch.data.ordering import spread_rows
from ppk_torch.errors import DataWarning
from ppk_torch.fitted.effects import training_effects_at
from ppk_torch.fitted.subsample import in_subsample, subsample
from ppk_torch.inference.groups import Groups
from ppk_torch.inference.subjects import Subjects
from ppk_torch.runtime.warning import warn

_MOST_ROWS = 500
_MULTIPLES = np.arange(-400, 401) / 100
# A gap between the groups' effects of this many standard errors is not one that a cut has made.
_WIDE_GAP = 0.5


def warn_if_circular(rows: Subjects, groups: Groups) -> None:
    if not (rows.is_training and rows.sample.has_covariates) or len(groups.labels) < 2:
        return
    if None not in map(rows.name, groups.labels.names):  # they are groups of covariates
        return
    contrast = subsample(rows.contrast)
    chosen = spread_rows(contrast.sample.x, _MOST_ROWS)
    effect, variance = training_effects_at(contrast, chosen)
    codes = in_subsample(rows.contrast.fit, groups.codes)[chosen]
    error, n_groups = np.sqrt(variance), len(np.unique(codes))
    if n_groups < 2 or len(np.unique(effect)) < 10 * n_groups:
        return
    ladder = sorted(np.unique(codes), key=lambda code: np.median(effect[codes == code]))
    neighbours = [(codes == low, codes == high) for low, high in itertools.pairwise(ladder)]
    if all(_cut_apart(effect, error, low, high) for low, high in neighbours):
        warn(
            "These groups follow the model's own effects, which were fitted to the same "
            "outcomes, so they will differ even if the effect is constant. Judge such groups "
            "on held-out rows, with calibration_curve(n_groups=...).",
            DataWarning,
        )


def _cut_apart(effect: np.ndarray, error: np.ndarray, low: np.ndarray, high: np.ndarray) -> bool:
    """Whether a cut in effect + z × error lies between two groups, for some z.

    That covers the effect, the ends of its interval, and the probability of exceeding any cost.
    """
    values = effect + _MULTIPLES[:, None] * error
    gaps = values[:, high].min(axis=1) - values[:, low].max(axis=1)
    order = np.hstack([values[:, low], values[:, high]]).argsort(axis=1)
    misplaced = (order[:, : low.sum()] >= low.sum()).sum(axis=1)
    in_order = misplaced.min() <= (low | high).sum() // 100
    return in_order and gaps.max() < _WIDE_GAP * np.median(error)
