"""How the answers move with the number of regions K and of boundary points B."""

import itertools
from collections.abc import Iterable
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ppk_torch.analysis.contrasts import read_ends
from ppk_torch.errors import InputError, OverlapWarning
from ppk_torch.runtime.progress import progress_bar
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging
    from ppk_torch.presets.state import FittedState

__all__ = ["sensitivity"]

_FEWEST_ROWS_IN_REGION = 20
_USUAL_BOUNDARY_POINTS = 10


def sensitivity(
    model: "PropensityPatchworkKriging",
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
    state = model._state()
    state.require_whole("sensitivity")
    read_ends(state, None, None, 1)
    own = state.n_regions, state.n_boundary_points
    most = max(own[0], len(state.scores) // _FEWEST_ROWS_IN_REGION)
    points = own[1] or _USUAL_BOUNDARY_POINTS
    settings = list(
        itertools.product(
            _values(
                n_regions, "n_regions", 1, [max(1, own[0] // 2), own[0], min(2 * own[0], most)]
            ),
            _values(n_boundary_points, "n_boundary_points", 0, [0, points, 2 * points]),
        )
    )
    answers: dict[tuple[int, int], dict[str, float]] = {}
    with progress_bar("Refitting", len(settings), "fit", model.verbose) as progress:
        for setting in settings:
            if _distinct(setting) not in answers:
                fitted = model if _distinct(setting) == _distinct(own) else _refit(model, *setting)
                answers[_distinct(setting)] = _answers(fitted, state, alpha)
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


def _refit(
    model: "PropensityPatchworkKriging", n_regions: int, n_boundary_points: int
) -> "PropensityPatchworkKriging":
    copy = clone(model).set_params(
        n_regions=n_regions, n_boundary_points=n_boundary_points, verbose=False, distributed=False
    )
    copy.set_params(family=model.family_, partition=model._state().tree_columns or "propensity")
    # Overlap does not depend on K or B, and the first fit has already warned about it.
    with silenced(OverlapWarning):
        copy._fit_sample(model._state().sample)
    return copy._viewing(copy.state_.between(*model.state_.ends))


def _answers(
    model: "PropensityPatchworkKriging", reference: "FittedState", alpha: float
) -> dict[str, float]:
    state = model._state()
    effect, variance = state.training_effects
    average = model.average_effect(alpha=alpha).iloc[0]
    return {
        **average[["estimate", "std_error", "lower", "upper"]],
        "effect_spread": effect.std(),
        "effect_std_error": np.sqrt(variance.mean()),
        "effect_change": np.sqrt(np.mean((effect - reference.training_effects[0]) ** 2)),
        "jump": np.sqrt(np.mean(state.jumps() ** 2)) if state.n_regions > 1 else np.nan,
    }
