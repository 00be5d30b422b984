"""A sharded fit with a subsample for its training rows, which every process holds.

It serves the answers that need their rows in one place. In one process, nothing is left out.
"""

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data.frames import as_frame, as_series
from ppk_torch.data.ordering import shuffled, spread
from ppk_torch.errors import InputError
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.fitted.fit import Fit, Origins
from ppk_torch.fitted.modifiers import modifier_regression
from ppk_torch.fitted.queries import posterior
from ppk_torch.runtime.memo import remember, remembered
from ppk_torch.runtime.shards import Picked, Shards

SUBSAMPLE_ROWS = 100_000


def subsample(contrast: Contrast) -> Contrast:
    """The same contrast, of the fit whose training rows are the subsample."""
    return contrast if contrast.sample.shards.alone else _contrast_on_subsample(contrast)


def fit_on_subsample(fit: Fit) -> Fit:
    return fit if fit.sample.shards.alone else _fit_on_subsample(fit)


def in_subsample(fit: Fit, by_row: Any) -> Any:
    """The subsample's values, from a value for each of this process's training rows."""
    return by_row if fit.sample.shards.alone else _chosen(fit)(by_row)


def some_rows(n_rows: int, shards: Shards) -> Picked:
    """A subsample of any table that a user passes, of which this process has ``n_rows``."""
    total = shards.sum(n_rows)
    return shards.at(n_rows, np.sort(shuffled(np.arange(min(total, SUBSAMPLE_ROWS)), total)))


def regions_for_share(fit: Fit, share: float) -> int | str:
    """``n_regions`` for a refit on this share of the rows.

    Regions keep their size, unless hyperparameters were given for each of them.
    """
    asked = fit.parameters["n_regions"]
    if isinstance(asked, str) or fit.parameters["hyperparameters"] is not None:
        return asked
    return max(1, round(int(asked) * share))


def subsampled_arguments(
    fit: Fit, arguments: Mapping[str, Any], by_row: Container[str]
) -> dict[str, Any]:
    """A method's ``arguments``, with those ``by_row`` cut to a subsample of X or the fit's rows."""
    if (X := arguments.get("X")) is None:
        n_rows, pick = len(fit.sample.y), _chosen(fit)
    else:
        n_rows = len(as_frame(X)[0])
        pick = some_rows(n_rows, fit.sample.shards)

    def cut(value: Any, name: str) -> Any:
        if isinstance(value, dict):
            return {key: cut(own, name) for key, own in value.items()}
        if not pd.api.types.is_list_like(value):
            return value
        return pick(_as_rows(value, name, n_rows)).reset_index(drop=True)

    return {name: cut(own, name) if name in by_row else own for name, own in arguments.items()}


@remembered
def _chosen(fit: Fit) -> Picked:
    sample = fit.sample
    if sample.n_rows <= SUBSAMPLE_ROWS:
        return sample.shards.at(len(sample.y), np.arange(sample.n_rows))
    return spread(sample.x, SUBSAMPLE_ROWS, sample.t, sample.y, shards=sample.shards)


@remembered
def _contrast_on_subsample(contrast: Contrast) -> Contrast:
    return replace(contrast, fit=_fit_on_subsample(contrast.fit))


@remembered
def _fit_on_subsample(fit: Fit) -> Fit:
    pick = _chosen(fit)
    assert fit.origins is not None
    sample = fit.sample.gathered(pick)
    n_regions = regions_for_share(fit, sample.n_rows / fit.sample.n_rows)
    found = replace(
        fit,
        n_learned=fit.n_rows_learned,
        sample=sample,
        parameters={**fit.parameters, "n_regions": n_regions},
        propensities=pick(fit.propensities),
        guess=pick(fit.guess),
        origins=Origins(*map(pick, fit.origins)),
    )
    remember(posterior, found, posterior(fit))
    if fit.sample.modifiers is not None:
        remember(modifier_regression, found, modifier_regression(fit))
    return found


def _as_rows(value: Any, name: str, n_rows: int) -> pd.Series | pd.DataFrame:
    if name != "X" and (np.ndim(value) == 1 or np.shape(value)[1] == 1):
        return as_series(value, name, n_rows)
    frame, named = as_frame(value)
    if len(frame) != n_rows:
        raise InputError(
            f"{name} has {len(frame):,} rows, but X has {n_rows:,}. Pass one for each."
        )
    return frame if named else frame.set_axis(range(frame.shape[1]), axis=1)
