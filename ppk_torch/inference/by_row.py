"""Answers row by row, between any two treatments. Several arms give a column for each."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data.encoder import Design
from ppk_torch.fitted.contrast import Contrasts, read_pair
from ppk_torch.fitted.effects import effect_means, effects, share_training_effects
from ppk_torch.fitted.fit import Fit, Moments
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.fitted.new_rows import read_rows
from ppk_torch.fitted.parts import training_regions
from ppk_torch.inference.subjects import Subjects
from ppk_torch.inference.support import warn_if_extrapolated
from ppk_torch.treatments.protocol import Label, RowPair


def row_effects(contrasts: Contrasts, X: Any, T0: Any, T1: Any) -> np.ndarray:
    design, pairs = _read_question(contrasts, X, T0, T1)
    return side_by_side([effect_means(contrasts[0].fit, pair, design.x) for pair in pairs])


def per_unit(contrasts: Contrasts, effects: np.ndarray) -> np.ndarray:
    """(n, J), each contrast's effects over the units of treatment that it spans."""
    distances = [own.sample.treatment.distance(own.pair) for own in contrasts]
    return np.column_stack([effects]) / distances


def row_intervals(
    contrasts: Contrasts, X: Any, T0: Any, T1: Any, quantile: float
) -> list[dict[str, np.ndarray]]:
    """The `interval_columns` of each effect that is asked for."""
    design, pairs = _read_question(contrasts, X, T0, T1)
    moments = (effects(contrasts[0], design.x, design.unseen, pair=pair) for pair in pairs)
    return [interval_columns(contrasts[0].fit, own, quantile) for own in moments]


def effect_table(rows: Subjects, quantile: float) -> pd.DataFrame:
    """Each row's effect, with an interval of ``quantile`` standard errors to each side."""
    contrast, fit = rows.contrast, rows.contrast.fit
    further, treatment = fit.sample.further, fit.sample.treatment
    if rows.is_training and (timing := treatment.timing(further)):
        moments = effects(contrast, rows.x, pair=rows.own_pair())
        columns = interval_columns(fit, moments, quantile)
        return with_regions(rows, columns).assign(elapsed=timing.elapsed)
    if rows.is_training:
        share_training_effects(contrast)
    columns = interval_columns(fit, rows.effects(), quantile)
    if rows.complete and fit.sample.treatment.allows("propensity_score"):
        columns["propensity"] = rows.chances().after
    return with_regions(rows, columns)


def with_regions(rows: Subjects, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """The ``columns`` as a table, with each row's region if its covariates tell that."""
    fit = rows.contrast.fit
    if rows.complete:
        regions = training_regions(fit) if rows.is_training else fit.region(rows.x)
        columns = {**columns, "region": regions}
    return pd.DataFrame(columns, index=rows.index)


def interval_columns(fit: Fit, moments: Moments, quantile: float) -> dict[str, np.ndarray]:
    mean, error, possible = moments[0], np.sqrt(moments[1]), fit.link.family.effect_range
    return {
        "effect": mean,
        "std_error": error,
        "lower": (mean - quantile * error).clip(*possible),
        "upper": (mean + quantile * error).clip(*possible),
    }


def doubly_robust_scores(
    contrasts: Contrasts, clip: float
) -> np.ndarray | pd.Series | pd.DataFrame:
    """Each training row's doubly robust signal, under the rows' own index if they had one."""
    index = contrasts[0].sample.index
    signals = {own.treated: leave_one_out(own).signal(clip) for own in contrasts}
    table = pd.DataFrame(signals, index).rename_axis(columns="arm")
    found = table if len(contrasts) > 1 else table.iloc[:, 0].rename("score")
    return found.to_numpy(copy=True) if index is None else found


def stacked(by_arm: dict[Label, Any]) -> Any:
    """One answer as it is. Several arms' tables go under their labels, and vectors in columns."""
    first, *others = by_arm.values()
    if not others:
        return first
    if isinstance(first, np.ndarray):
        return np.column_stack([first, *others])
    return pd.concat(by_arm, names=["against control" if "arm" in first.index.names else "arm"])


def side_by_side(parts: list[Any]) -> np.ndarray:
    """One vector as it is, or several as columns."""
    return np.array(parts[0]) if len(parts) == 1 else np.column_stack(parts)


def _read_question(contrasts: Contrasts, X: Any, T0: Any, T1: Any) -> tuple[Design, list[RowPair]]:
    fit, sample = contrasts[0].fit, contrasts[0].sample
    design = read_rows(fit, X, sample.modifiers)[0]
    if len(contrasts) > 1 and T0 is None and T1 is None:
        return design, [contrast.pair for contrast in contrasts]
    pair = read_pair(contrasts, T0, T1, len(design.x))
    if design.complete:
        asked = [end for end, given in zip(pair, (T0, T1), strict=True) if given is not None]
        warn_if_extrapolated(fit, design.x, asked)
    else:
        warn_if_extrapolated(fit, sample.x, sample.shards.ends(np.hstack(pair)))
    return design, [pair]
