"""Two numbers for each level of a category that has too many for an indicator each.

Comparing rows whose levels have the same share treated removes whatever a level adds to the
outcome, as an indicator for each would (Mundlak, 1978). The level's usual outcome, partly pooled,
then takes that variation out of the noise.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ppk_torch.data.covariates import Category, Unused
from ppk_torch.data.learning import FEW_LEVELS, LearnedColumn
from ppk_torch.data.ordering import shuffled_places
from ppk_torch.data.sampling import Sampling
from ppk_torch.runtime.grouping import Grouping
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.routes import places
from ppk_torch.runtime.shards import ALONE, Shards
from ppk_torch.study.sample import Sample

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
    residual = _residual(
        np.column_stack([x, t, *(shares[i][levels[i]] for i in levels)]), y, shards
    )
    held_out = {}
    for i, level in levels.items():
        category = learned[i].covariate
        assert isinstance(category, Category)
        order = shuffled_places(x, *t.T, y, shards=shards)
        rare = _is_pooled(category, level)
        given = level[rare] - len(category.labels), residual[rare], order[rare]
        usual, own = _usual_outcomes(*given, sampling.take(rare))
        usual = np.pad(usual, (len(category.labels), int(category.n_missing > 0)))
        groups = Grouping.of(shards, level)
        cheap = len(usual) < _CHEAP * shards.count(t)
        names = [SHARE] if t.shape[1] == 1 else [f"{SHARE} {1 + j}" for j in range(t.shape[1])]
        arms = zip(names, shares[i].T, t.T, strict=True)
        found = {name: share for name, share, had in arms if cheap or differ(groups, had, shards)}
        is_uneven = differ(Grouping.of(shards, level[rare]), residual[rare], shards)
        if is_uneven and np.ptp(shards.ends(own)) > 1e-9:
            found[USUAL] = usual
        summaries = {name: values.tolist() for name, values in found.items() if np.ptp(values) > 0}
        learned[i] = replace(learned[i], covariate=replace(category, summaries=summaries))
        if USUAL in summaries:
            held_out[f"{category.name}, {USUAL}"] = by_row = np.zeros(len(rare))
            by_row[rare] = own
    return learned, held_out


@remembered
def as_queried(sample: Sample) -> np.ndarray:
    """The training rows' design matrix, as the same rows would be encoded if they were new."""
    encoder, summarised = sample.encoder, list(_summarised(sample))
    if not summarised and not encoder.n_cluster_columns:
        return sample.x
    x = sample.x.copy()
    x[:, x.shape[1] - encoder.n_cluster_columns :] = 0
    for j, category, level in summarised:
        usual = (np.array(category.summaries[USUAL]) - encoder.centre[j]) / encoder.scale[j]
        x[:, j] = np.where(level < 0, 0, usual[level])
    return x


def outcome_columns(sample: Sample) -> np.ndarray:
    """(p,), true at the design columns that were made from outcomes."""
    encoder = sample.encoder
    return np.array(
        [n == f"{s}, {USUAL}" for n, s in zip(encoder.names, encoder.sources, strict=True)]
    )


def knowing_only(sample: Sample, rows: np.ndarray) -> np.ndarray:
    """The design matrix, with usual outcomes that come from these ``rows``' outcomes alone."""
    if not (summarised := list(_summarised(sample))):
        return sample.x
    x, rows = sample.x.copy(), rows[sample.in_fit[rows]]
    y, t = sample.y[rows], sample.treatment.columns(sample.t[rows])
    others = x[rows][:, ~outcome_columns(sample)]
    residual = _residual(np.column_stack([others, t]), y, ALONE)
    order = shuffled_places(others, *t.T, y, shards=ALONE)
    for j, category, level in summarised:
        x[:, j] = 0
        if not (rare := _is_pooled(category, level[rows])).any():
            continue
        known, place = np.unique(level[rows[rare]], return_inverse=True)
        sampling = sample.sampling.take(rows[rare])
        usual, own = _usual_outcomes(place, residual[rare], order[rare], sampling)
        is_known = np.isin(level, known)
        x[is_known, j] = usual[known.searchsorted(level[is_known])]
        x[rows[rare], j] = own
        x[:, j] /= x[rows, j].std() or 1
    return x


def _is_pooled(category: Category, level: np.ndarray) -> np.ndarray:
    """(n,), true at the rows whose level has no indicator, and so has a usual outcome.

    Beside an indicator, the mean of a level's other rows would give away each row's own outcome.
    """
    return (level >= len(category.labels)) & (level < len(category.labels) + len(category.pooled))


def _summarised(sample: Sample) -> Iterator[tuple[int, Category, np.ndarray]]:
    """The place of each column of usual outcomes, with its category and each row's level."""
    for category, _ in sample.encoder.blocks():
        if isinstance(category, Category) and USUAL in category.summaries:
            level = category.places(category.read(sample.table[category.name]))
            yield sample.encoder.names.index(f"{category.name}, {USUAL}"), category, level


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


def differ(levels: Grouping, values: np.ndarray, shards: Shards) -> bool:
    """Whether the levels' means lie further apart than chance would put them."""
    counts = levels.reduce(np.ones(len(values)))
    centred = (values - shards.mean(values)) / (shards.std(values) + 1e-300)
    # The sum over pairs of rows that share a level, and its variance if levels do not matter.
    agreement = shards.sum(np.sum(np.square(levels.reduce(centred)) - counts)) / 2
    return bool(agreement > _CLEAR * np.sqrt(shards.sum(counts @ (counts - 1)) / 2))


def _residual(columns: np.ndarray, y: np.ndarray, shards: Shards) -> np.ndarray:
    """What a linear regression on the ``columns`` leaves of the standardised outcome."""
    design = np.column_stack([np.ones(len(y)), columns])
    outcome = (y - shards.mean(y)) / (shards.std(y) or 1)
    ridge = 1e-3 * np.eye(design.shape[1])
    gram, gradient = shards.sum(design.T @ design), shards.sum(design.T @ outcome)
    return outcome - design @ np.linalg.solve(gram + ridge, gradient)


def _usual_outcomes(
    level: np.ndarray, residual: np.ndarray, order: np.ndarray, sampling: Sampling
) -> tuple[np.ndarray, np.ndarray]:
    """Each level's mean residual, shrunk as a random intercept's, and each row's out of fold.

    ``order`` is each row's place in a shuffle.
    """
    shards = sampling.shards
    counts, sums = shards.bincount(level), shards.bincount(level, residual)
    scatter, variance = np.square(residual - (sums / counts)[level]), shards.std(residual) ** 2
    within = shards.sum(scatter.sum()) / max(counts.sum() - len(counts), 1)
    pooling = within / (max(variance - within, 0.01 * variance) + 1e-12) + 1e-3

    turn = places(shards, order, level) if sampling.clusters is None else sampling.units_by(order)
    cell = level * _FOLDS + turn % _FOLDS
    others = counts[level] - shards.bincount(cell)[cell]
    own = (sums[level] - shards.bincount(cell, residual)[cell]) / (others + pooling)
    return sums / (counts + pooling), own
