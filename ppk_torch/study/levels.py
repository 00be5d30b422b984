"""Two numbers for each level of a category that has too many for an indicator each.

Comparing rows whose levels have the same share treated removes whatever a level adds to the
outcome, as an indicator for each would (Mundlak, 1978). The level's usual outcome, partly pooled,
then takes that variation out of the noise.
"""

from dataclasses import replace

import numpy as np

from ppk_torch.data.covariates import Category, Unused
from ppk_torch.data.learning import FEW_LEVELS, LearnedColumn
from ppk_torch.data.ordering import shuffled_places
from ppk_torch.data.sampling import Sampling
from ppk_torch.runtime.routes import places
from ppk_torch.runtime.shards import Shards

SHARE, USUAL = "share treated", "usual outcome"
_FOLDS = 5
# Adjusting costs a row for each level. Beyond this share of the rows, the levels must show that
# they differ in treatment, by this many standard errors. So must they in outcome.
_CHEAP, _CLEAR = 0.15, 1.5


def has_many_levels(each: LearnedColumn) -> bool:
    return isinstance(each.covariate, Category) and len(each.covariate.pooled) > FEW_LEVELS


def with_summaries(
    learned: list[LearnedColumn],
    x: np.ndarray,
    y: np.ndarray,
    t: np.ndarray | None,
    sampling: Sampling,
) -> tuple[list[LearnedColumn], dict[str, np.ndarray]]:
    """The columns with their summaries, and by name what training rows take in place of those.

    A training row's usual outcome comes from other rows. ``x`` is the design without summaries,
    and ``t`` is the dose, or has a column for each arm but the control.
    """
    learned, levels, shares, shards = list(learned), {}, {}, sampling.shards
    treated, t = t is not None, np.zeros((len(y), 1)) if t is None else t
    for i, each in enumerate(learned):
        if not has_many_levels(each):
            continue
        level = each.covariate.places(each.content)  # type: ignore[union-attr, arg-type]
        share = np.column_stack([shards.bincount(level, own) for own in t.T])
        share /= shards.bincount(level)[:, None]
        if treated and shards.all(np.abs(share[level] - t) <= 1e-9 * np.ptp(shards.ends(t))):
            note = (
                f"The treatment never varies within a level of column {each.covariate.name!r}, "
                "so it was left out."
            )
            learned[i] = _left_out(each, "treatment never varies within a level", note)
        else:
            levels[i], shares[i] = level, share
    design = np.column_stack([np.ones(len(t)), x, t, *(shares[i][levels[i]] for i in levels)])
    outcome = (y - shards.mean(y)) / shards.std(y)
    ridge = 1e-3 * np.eye(design.shape[1])
    gram, gradient = shards.sum(design.T @ design), shards.sum(design.T @ outcome)
    residual = outcome - design @ np.linalg.solve(gram + ridge, gradient)
    held_out = {}
    for i, level in levels.items():
        category = learned[i].covariate
        assert isinstance(category, Category)
        order = shuffled_places(x, *t.T, y, shards=shards)
        usual, own = _usual_outcomes(level, residual, order, sampling)
        cheap = len(usual) < _CHEAP * shards.count(t)
        names = [SHARE] if t.shape[1] == 1 else [f"{SHARE} {1 + j}" for j in range(t.shape[1])]
        arms = zip(names, shares[i].T, t.T, strict=True)
        found = {name: share for name, share, had in arms if cheap or _differ(level, had, shards)}
        if _differ(level, residual, shards) and np.ptp(shards.ends(own)) > 1e-9:
            found[USUAL] = usual
        summaries = {name: values.tolist() for name, values in found.items() if np.ptp(values) > 0}
        learned[i] = replace(learned[i], covariate=replace(category, summaries=summaries))
        if USUAL in summaries:
            held_out[f"{category.name}, {USUAL}"] = own
    return learned, held_out


def unless_idle(each: LearnedColumn) -> LearnedColumn:
    """A category whose levels are all rare has only its summaries, and without any is left out."""
    if not isinstance(each.covariate, Category) or each.covariate.columns:
        return each
    note = (
        f"Column {each.covariate.name!r} was left out, and is not adjusted for: its levels are "
        "all rare, and do not clearly differ in treatment or outcome."
    )
    return _left_out(each, "all its levels are rare, and alike", note)


def _left_out(each: LearnedColumn, reason: str, note: str) -> LearnedColumn:
    unused = Unused(each.covariate.name, reason, each.covariate.n_missing)
    return replace(each, covariate=unused, notes=(note,), warn=False)


def _differ(level: np.ndarray, values: np.ndarray, shards: Shards) -> bool:
    counts = shards.bincount(level)
    centred = (values - shards.mean(values)) / (shards.std(values) + 1e-300)
    # The sum over pairs of rows that share a level, and its variance if levels do not matter.
    agreement = (np.square(shards.bincount(level, centred)).sum() - counts.sum()) / 2
    return bool(agreement > _CLEAR * np.sqrt(counts @ (counts - 1.0) / 2))


def _usual_outcomes(
    level: np.ndarray, residual: np.ndarray, order: np.ndarray, sampling: Sampling
) -> tuple[np.ndarray, np.ndarray]:
    """Each level's mean residual, shrunk as a random intercept's, and each row's out of fold.

    ``order`` is each row's place in a shuffle.
    """
    shards = sampling.shards
    counts, sums = shards.bincount(level), shards.bincount(level, residual)
    scatter, variance = np.square(residual - (sums / counts)[level]), shards.std(residual) ** 2
    within = shards.sum(scatter.sum()) / (counts.sum() - len(counts))
    pooling = within / (max(variance - within, 0.01 * variance) + 1e-12) + 1e-3

    turn = places(shards, order, level) if sampling.clusters is None else sampling.units_by(order)
    cell = level * _FOLDS + turn % _FOLDS
    others = counts[level] - shards.bincount(cell)[cell]
    own = (sums[level] - shards.bincount(cell, residual)[cell]) / (others + pooling)
    return sums / (counts + pooling), own
