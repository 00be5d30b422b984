"""How the answers move with the number of regions K and of boundary points B."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.errors import InputError
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.fitted.contrast import Contrast, only
from ppk_torch.fitted.effects import jumps, training_effects
from ppk_torch.fitted.fit import require_one_process
from ppk_torch.fitting.procedure import refit
from ppk_torch.inference.averages import average_effect
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.runtime.progress import progress_bar

__all__ = ["sensitivity"]

_FEWEST_ROWS_IN_REGION = 20
_USUAL_BOUNDARY_POINTS = 10


def sensitivity(
    model: PropensityPatchworkKriging,
    n_regions: int | Iterable[int] | None = None,
    n_boundary_points: int | Iterable[int] | None = None,
    *,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Refit a model on its own rows for every pair of K and B. The model is left as it was.

    Parameters
    ----------
    model : a fitted estimator
    n_regions : int or list of int, optional
        By default half, once and twice the fitted K.
    n_boundary_points : int or list of int, optional
        By default zero, once and twice the fitted B.
    alpha : float
        Intervals have level 1 − alpha.

    Returns
    -------
    DataFrame
        Indexed by `n_regions` and `n_boundary_points`, with these columns in the outcome's units:

        - `estimate`, `std_error`, `lower`, `upper`: the doubly robust average effect
        - `effect_spread`: the standard deviation of the rows' estimated effects
        - `effect_std_error`: the root mean square of their standard errors
        - `effect_change`: their root mean square distance from the given model's
        - `jump`: the root mean square gap between neighbouring regions' effects at fresh points
          of their boundaries, NaN for one region

        and `is_fitted`, which marks the given model's own settings.
    """
    require_one_process(model.fit_, "sensitivity")
    contrast = only(model.contrasts_)
    regions, points = own = contrast.fit.n_regions, contrast.fit.n_boundary_points
    most = max(regions, contrast.sample.n_rows // _FEWEST_ROWS_IN_REGION)
    points = points or _USUAL_BOUNDARY_POINTS
    ks = _values(n_regions, "n_regions", 1, [max(1, regions // 2), regions, min(2 * regions, most)])
    bs = _values(n_boundary_points, "n_boundary_points", 0, [0, points, 2 * points])
    settings = list(itertools.product(ks, bs))
    answers: dict[tuple[int, int], dict[str, float]] = {}
    with progress_bar("Refitting", len(settings), "fit", model.verbose) as progress:
        for setting in settings:
            if (key := _distinct(setting)) not in answers:
                fitted = contrast if key == _distinct(own) else _refit(contrast, *setting)
                answers[key] = _answers(fitted, contrast, alpha)
            progress.update()
    index = pd.MultiIndex.from_tuples(settings, names=["n_regions", "n_boundary_points"])
    table = pd.DataFrame([answers[_distinct(setting)] for setting in settings], index=index)
    return table.assign(is_fitted=[_distinct(setting) == _distinct(own) for setting in settings])


def _values(given: Any, name: str, least: int, default: list[int]) -> list[int]:
    values = default if given is None else list(given) if np.iterable(given) else [given]
    if not values or not all(isinstance(v, Integral) and int(v) >= least for v in values):
        raise InputError(
            f"{name} is {given!r}, but it must be one or more whole numbers from {least}."
        )
    return sorted({int(value) for value in values})


def _distinct(setting: tuple[int, int]) -> tuple[int, int]:
    """One region has no boundary, so B then makes no difference."""
    return setting if setting[0] > 1 else (1, 0)


def _refit(contrast: Contrast, n_regions: int, n_boundary_points: int) -> Contrast:
    fit, sizes = contrast.fit, {"n_regions": n_regions, "n_boundary_points": n_boundary_points}
    cut_on = fit.tree_columns or "propensity"
    sample = replace(fit.sample, offsets=None)
    return replace(contrast, fit=refit(fit, sample, **sizes, partition=cut_on, verbose=False))


def _answers(contrast: Contrast, reference: Contrast, alpha: float) -> dict[str, float]:
    effect, variance = training_effects(contrast)
    average = average_effect(Subjects.read(contrast), Request(alpha=alpha)).iloc[0]
    return {
        **average[["estimate", "std_error", "lower", "upper"]],
        "effect_spread": effect.std(),
        "effect_std_error": np.sqrt(variance.mean()),
        "effect_change": np.sqrt(np.mean((effect - training_effects(reference)[0]) ** 2)),
        "jump": np.sqrt(np.mean(jumps(contrast) ** 2)) if contrast.fit.n_regions > 1 else np.nan,
    }
