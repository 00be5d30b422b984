"""Groups that the model cannot tell apart, such as clusters, or those of a column outside X.

The posterior would give such groups the same effect. So each gets a departure of its own from the
posterior's figure, read from its held-out residuals and partly pooled (Fay and Herriot, 1979).
"""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.tree import DecisionTreeClassifier

from ppk_torch.data.covariates import Category
from ppk_torch.data.ordering import spread
from ppk_torch.data.wording import listing
from ppk_torch.errors import DataWarning
from ppk_torch.fitted.effects import effect_means
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.inference.estimates import Estimates, gram
from ppk_torch.inference.groups import Groups, quartile_or_level_groups
from ppk_torch.inference.subjects import Subjects
from ppk_torch.runtime.warning import process_settings, warn
from ppk_torch.treatments.influence import CrossFitted

_JUDGED_ROWS, _LEAVES_PER_GROUP, _RECOGNISED = 5000, 4, 0.95
# The deviation between groups, over the noise's. Its prior is half a Cauchy of scale 1.
_DEVIATIONS = np.geomspace(1e-3, 1e2, 120)


def has_seen(rows: Subjects, groups: Groups) -> bool:
    """Whether the groups follow from what the effect may depend on."""
    if len(groups.labels) < 2 or all(_is_modifier(rows, name) for name in groups.labels.names):
        return True
    if not rows.sample.has_covariates:
        return False
    fit, encoder = rows.contrast.fit, rows.sample.encoder
    some = spread(rows.x, _JUDGED_ROWS, shards=rows.shards)
    x, codes = some(rows.x), some(groups.codes)
    effect = some.shards.joined(effect_means(fit, rows.contrast.pair, rows.x[some.own]))[some.order]
    # A number that is constant within each group, such as a school's size, only names the groups.
    only_names = (
        encoder.continuous & (pd.DataFrame(x).groupby(codes).nunique().max() == 1).to_numpy()
    )
    usable = x[:, rows.sample.modifying & ~encoder.summaries & ~only_names]
    slant = usable @ np.linalg.lstsq(usable - usable.mean(0), codes)[0]
    features = np.column_stack([usable, slant, effect / (effect.std() or 1), fit.region(x)])
    n_leaves = min(_LEAVES_PER_GROUP * len(groups.labels), max(len(x) // 10, len(groups.labels)))
    tree = DecisionTreeClassifier(max_leaf_nodes=n_leaves, class_weight="balanced", random_state=0)
    with process_settings(), warnings.catch_warnings(action="ignore", category=UserWarning):
        is_right = tree.fit(features, codes).predict(features) == codes
    return bool(pd.Series(is_right).groupby(codes).mean().mean() >= _RECOGNISED)


def _is_modifier(rows: Subjects, name: object) -> bool:
    """Whether the name is that of a covariate whose every value the effect may depend on."""
    pooled = (c.name for c in rows.sample.encoder.inputs if isinstance(c, Category) and c.pooled)
    return rows.name(name) in set(rows.covariates).difference(pooled)


def method_for(rows: Subjects, method: str, columns: Iterable[pd.Series]) -> str:
    """The method for an answer along the ``columns``, which the posterior must have seen."""
    if (method := rows.method(method)) == "aipw":
        return method
    groups = (quartile_or_level_groups(column, rows.shards) for column in columns)
    if not (unseen := [own for own in groups if not has_seen(rows, own)]):
        return method
    warn_of_unseen(rows, unseen[0])
    return "aipw" if rows.is_training else method


def warn_of_unseen(rows: Subjects, groups: Groups) -> None:
    names = [name for name in groups.labels.names if name is not None]
    outcome = (
        "The answer is the doubly robust one, which uses the outcomes."
        if rows.is_training
        else "These figures differ only as far as the rows' other covariates do. To learn what it "
        "changes, fit with it as a covariate."
    )
    column = listing(names) if names else "this column"
    warn(f"The model has not seen how the effect depends on {column}. {outcome}", DataWarning)


def partly_pooled(
    rows: Subjects, groups: Groups, weights: np.ndarray, counts: np.ndarray, model: Estimates
) -> Estimates:
    """The ``model``'s figure for each group, moved towards what the group's own outcomes show.

    Outcomes count by the ``weights``, and effects by the target population's ``counts``.
    """
    observed = leave_one_out(rows.contrast)
    slope, variance, noise = _residual_effects(observed, groups, weights)
    gap = groups.totals(counts * observed.effect) / groups.totals(counts).clip(1e-300)
    gap += slope - model.mean
    if not (told := np.isfinite(gap + variance)).any():
        warn(
            "The model has not seen these groups, and the treatment varies within none of them, so "
            "their effects cannot be told apart. Use larger groups.",
            DataWarning,
        )
        return model.blanked(~told)
    between = noise * np.square(_DEVIATIONS)[:, None]  # (grid, 1)
    gap, total = np.where(told, gap, 0), between + np.where(told, variance, np.inf)
    evidence = -(np.log(total[:, told]) + gap[told] ** 2 / total[:, told]).sum(1) / 2
    chances = softmax(evidence + np.log(_DEVIATIONS / (1 + _DEVIATIONS**2)))
    trust = between / total  # (grid, q), in each group's own figure
    moves, kept = trust * gap - chances @ trust * gap, 1 - trust
    covariance = model.covariance * ((kept.T * chances) @ kept) + (moves.T * chances) @ moves
    covariance += np.diag(chances @ (between * kept))
    return Estimates(model.index, model.mean + chances @ trust * gap, covariance)


def _residual_effects(
    observed: CrossFitted, groups: Groups, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each group's slope of the residuals on the treatment, its variance, and that of the noise.

    The slope is NaN where a group lacks a side.
    """
    counts = weights * observed.has_outcome * observed.standing_for
    size, n_rows = groups.totals(counts).clip(1e-300), groups.totals(counts > 0)

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (groups.totals(counts * values) / size)[groups.codes]

    w, residual = centred(observed.centred_treatment()), centred(observed.raw_residual)
    is_mixed = groups.smaller_arm(observed.side, counts > 0) > 0
    information = np.where(is_mixed, groups.totals(counts * w**2), np.nan)
    slope = groups.totals(counts * w * residual) / information
    errors = (residual - np.nan_to_num(slope)[groups.codes] * w) * (counts > 0)
    squares, freedom = groups.totals(errors**2), (n_rows - 1 - is_mixed).clip(0)
    noise = squares.sum() / freedom.sum() if freedom.sum() else observed.mean(observed.residual**2)
    influence = groups.columns(
        counts * w * errors / np.nan_to_num(information, nan=1)[groups.codes]
    )
    robust = np.diag(gram(observed.sampling.totals(influence), groups.shards))
    # A group without events has no residuals to speak of, so the study's noise is a floor.
    usual = noise * groups.totals(np.square(counts * w)) / information**2
    return slope, np.maximum(usual, robust), noise
