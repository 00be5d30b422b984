"""From the training table's columns to their encoder and design matrix."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data.covariates import Unused
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.frames import as_frame, require_column
from ppk_torch.data.learning import LearnedColumn, learn
from ppk_torch.data.limits import check_width
from ppk_torch.data.sampling import Sampling
from ppk_torch.data.sharing import same_columns
from ppk_torch.errors import InputError, ResourceError
from ppk_torch.runtime.shards import Shards
from ppk_torch.study import levels


def covariate_frame(X: Any, shards: Shards) -> tuple[pd.DataFrame, bool]:
    frame, named = same_columns(*as_frame(X), shards)
    if not shards.count(frame) or not frame.shape[1]:
        raise InputError(f"X has shape {frame.shape}, but a fit needs both rows and covariates.")
    check_width(frame.shape[1])
    return frame, named


def learn_columns(
    frame: pd.DataFrame, categorical: Any, shards: Shards
) -> tuple[list[LearnedColumn], pd.DataFrame]:
    labelled = _chosen_names(categorical, list(frame.columns), "categorical")
    learned = [learn(column, name in labelled, shards) for name, column in frame.items()]
    values = {each.covariate.name: each.values for each in learned}
    return learned, pd.DataFrame(values, pd.RangeIndex(len(frame)))


def design_matrix(
    frame: pd.DataFrame,
    learned: list[LearnedColumn],
    named: bool,
    y: np.ndarray,
    t: np.ndarray | None,
    sampling: Sampling,
) -> tuple[list[LearnedColumn], Encoder, np.ndarray]:
    if not learned:
        return learned, Encoder((), (0.0,), (1.0,), named=False), np.zeros((len(frame), 1))
    held_out: dict[str, np.ndarray] = {}
    shards = sampling.shards
    if any(map(levels.has_many_levels, learned)) and shards.varies(y):
        learned, held_out = levels.with_summaries(
            learned, _encode(frame, learned, named, shards)[1], y, t, sampling
        )
    learned = list(map(levels.unless_idle, learned))
    encoder, x = _encode(frame, learned, named, shards)
    if not x.shape[1]:
        reasons = " ".join(each.notes[0] for each in learned[:5])
        without = ", or fit without any, by X=None (--no-covariates)" * (t is not None)
        raise InputError(f"No covariate is left to fit on. {reasons} Add one that varies{without}.")
    for name, values in held_out.items():
        j = encoder.names.index(name)
        x[:, j] = (values - encoder.centre[j]) / encoder.scale[j]
    return learned, encoder, x


def modifier_names(given: Any, encoder: Encoder) -> tuple[str, ...] | None:
    """The effect modifiers in the order given, or None if every covariate may be one."""
    names = tuple(_chosen_names(given, list(encoder.covariates), "effect_modifiers"))
    if given is not None and not names:
        raise InputError(
            "effect_modifiers is empty. Name at least one column, or leave it out and use "
            "average_effect() for one figure."
        )
    for name in names:
        if name not in encoder.used:
            reason = encoder.describe().loc[name, "detail"]
            raise InputError(
                f"The effect modifier {name!r} was left out of the model ({reason}). Name another."
            )
    return names if names and set(names) != set(encoder.used) else None


def _chosen_names(given: Any, names: list[str], option: str) -> list[str]:
    if given is None:
        return []
    chosen = []
    for entry in given if pd.api.types.is_list_like(given) else [given]:
        if isinstance(entry, bool | np.bool_):
            raise InputError(f"{option}= takes the names or positions of columns, not booleans.")
        by_position = isinstance(entry, int | np.integer) and str(entry) not in names
        if by_position and -len(names) <= entry < len(names):
            chosen.append(names[entry])
        else:
            chosen.append(require_column(str(entry), names))
    return list(dict.fromkeys(chosen))


def _encode(
    frame: pd.DataFrame, learned: list[LearnedColumn], named: bool, shards: Shards
) -> tuple[Encoder, np.ndarray]:
    inputs = tuple(each.covariate for each in learned)
    width = sum(len(c.columns) for c in inputs if not isinstance(c, Unused))
    check_width(width)
    try:
        x = np.empty((len(frame), width))
    except MemoryError as error:
        raise ResourceError(
            f"{len(frame):,} rows of {width:,} encoded columns need "
            f"{8e-9 * len(frame) * width:.1f} GB, which is not available. Choose fewer covariates."
        ) from error

    centre: list[float] = []
    scale: list[float] = []
    for each in learned:
        if isinstance(each.covariate, Unused):
            continue
        column = frame[each.covariate.name]
        block = each.covariate.encode(column, each.content).block  # type: ignore[arg-type]
        mean, spread = shards.mean(block), shards.std(block)
        x[:, len(centre) : len(centre) + len(mean)] = (block - mean) / spread
        centre += mean.tolist()
        scale += spread.tolist()
    return Encoder(inputs, tuple(centre), tuple(scale), named), x
