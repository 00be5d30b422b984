"""Two numbers for each level of a category that has too many for an indicator each.

Comparing rows whose levels have the same share treated removes whatever a level adds to the
outcome, as an indicator for each would (Mundlak, 1978). The level's usual outcome, partly pooled,
then takes that variation out of the noise.
"""

from dataclasses import replace

import numpy as np

from ppk_torch.data.covariates import Category, Unused
from ppk_torch.data.learning import FEW_LEVELS, Learned
from ppk_torch.data.ordering import shuffled_rows
from ppk_torch.data.sampling import Sampling

SHARE, USUAL = "share treated", "usual outcome"
_FOLDS = 5
# Adjusting costs a row for each level. Beyond this share of the rows, the levels must show that
# they differ in treatment, by this many standard errors. So must they in outcome.
_CHEAP, _CLEAR = 0.15, 1.5


def has_many_levels(each: Learned) -> bool:
    return isinstance(each.covariate, Category) and len(each.covariate.pooled) > FEW_LEVELS


def summarise(
    learned: list[Learned], x: np.ndarray, y: np.ndarray, t: np.ndarray | None, sampling: Sampling
) -> tuple[list[Learned], dict[str, np.ndarray]]:
    """With the summaries, and by name the design columns that training rows take in their place.

    A training row's usual outcome comes from other rows. ``x`` is the design without summaries,
    and ``t`` is the dose, or has a column for each arm but the control.
    """
    learned, levels, shares = list(learned), {}, {}
    treated, t = t is not None, np.zeros((len(y), 1)) if t is None else t
    for i, each in enumerate(learned):
        if not has_many_levels(each):
            continue
        level = each.covariate.places(each.content)  # type: ignore[union-attr, arg-type]
        share = np.column_stack([np.bincount(level, own) / np.bincount(level) for own in t.T])
        if treated and np.abs(share[level] - t).max() <= 1e-9 * np.ptp(t):
            learned[i] = _treated_whole(each)
        else:
            levels[i], shares[i] = level, share
    design = np.column_stack([np.ones(len(t)), x, t, *(shares[i][levels[i]] for i in levels)])
    outcome = (y - y.mean()) / y.std()
    ridge = 1e-3 * np.eye(design.shape[1])
    residual = outcome - design @ np.linalg.solve(design.T @ design + ridge, design.T @ outcome)
    held_out = {}
    for i, level in levels.items():
        category = learned[i].covariate
        assert isinstance(category, Category)
        usual, own = _usual_outcomes(level, residual, shuffled_rows(x, *t.T, y), sampling)
        cheap = len(usual) < _CHEAP * len(t)
        names = [SHARE] if t.shape[1] == 1 else [f"{SHARE} {1 + j}" for j in range(t.shape[1])]
        arms = zip(names, shares[i].T, t.T, strict=True)
        found = {name: share for name, share, had in arms if cheap or _differ(level, had)}
        found |= {USUAL: usual} if _differ(level, residual) and np.ptp(own) > 1e-9 else {}
        summaries = {name: values.tolist() for name, values in found.items() if np.ptp(values) > 0}
        learned[i] = replace(learned[i], covariate=replace(category, summaries=summaries))
        if USUAL in summaries:
            held_out[f"{category.name}, {USUAL}"] = own
    return learned, held_out


def _treated_whole(each: Learned) -> Learned:
    name = each.covariate.name
    note = f"The treatment never varies within a level of column {name!r}, so it was left out."
    unused = Unused(name, "treatment never varies within a level", each.covariate.n_missing)
    return replace(each, covariate=unused, notes=(note,), warn=False)


def _differ(level: np.ndarray, values: np.ndarray) -> bool:
    counts, centred = np.bincount(level), (values - values.mean()) / (values.std() + 1e-300)
    # The sum over pairs of rows that share a level, and its variance if levels do not matter.
    agreement = (np.square(np.bincount(level, centred)).sum() - len(level)) / 2
    return bool(agreement > _CLEAR * np.sqrt(counts @ (counts - 1) / 2))


def _usual_outcomes(
    level: np.ndarray, residual: np.ndarray, order: np.ndarray, sampling: Sampling
) -> tuple[np.ndarray, np.ndarray]:
    """Each level's mean residual, shrunk as a random intercept's, and each row's out of fold."""
    counts, sums = np.bincount(level), np.bincount(level, residual)
    within = np.square(residual - (sums / counts)[level]).sum() / (len(level) - len(counts))
    between = max(residual.var() - within, 0.01 * residual.var())
    pooling = within / (between + 1e-12) + 1e-3
    fold = np.empty_like(level)
    fold[order[np.argsort(level[order], kind="stable")]] = np.arange(len(level)) % _FOLDS
    if sampling.clusters is not None:
        fold = sampling.units(order) % _FOLDS
    cell = level * _FOLDS + fold
    others = counts[level] - np.bincount(cell)[cell]
    own = (sums[level] - np.bincount(cell, residual)[cell]) / (others + pooling)
    return sums / (counts + pooling), own
