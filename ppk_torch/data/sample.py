"""The one path from what a user passes to what the model is fitted on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import checks, leaks, levels, wording
from ppk_torch.data.arms import Arms
from ppk_torch.data.covariates import Unused
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.frames import as_frame, as_series, require_column, shared_index
from ppk_torch.data.learning import Learned, learn
from ppk_torch.data.limits import check_width
from ppk_torch.data.vectors import finite_numbers, read_scores, subject
from ppk_torch.errors import DataWarning, InputError, OverlapWarning, ResourceError
from ppk_torch.runtime.warning import process_settings, warn


@dataclass(frozen=True, eq=False)
class Sample:
    """Checked training rows.

    Attributes:
        encoder: encodes further rows the same way.
        x: (n, p) float64, each column with mean 0 and variance 1.
        y: (n,) float64, in the user's units.
        t: (n,) float64, 1 for treated and 0 for control.
        known_score: (n,) the propensity scores that the user gave, if any.
        table: the covariates as read, in the user's units.
        arms: the treatment's labels.
        notes: sentences on what was left out or changed.
    """

    encoder: Encoder
    x: np.ndarray
    y: np.ndarray
    t: np.ndarray
    known_score: np.ndarray | None
    table: pd.DataFrame
    arms: Arms
    outcome_name: str
    treatment_name: str
    notes: tuple[str, ...]


@process_settings()
def prepare(
    X: Any,
    y: Any,
    treatment: Any,
    *,
    propensity_score: Any = None,
    categorical: Any = None,
    treated: Any = None,
) -> Sample:
    """Check and encode training data. The arguments are left as they were.

    Args:
        categorical: names or positions of columns to read as labels whatever they hold.
        treated: the value of ``treatment`` that means treated, where that is not plain.
    """
    frame, named = as_frame(X)
    n_rows = len(frame)
    if 0 in frame.shape:
        raise InputError(f"X has shape {frame.shape}, but a fit needs both rows and covariates.")
    check_width(frame.shape[1])
    outcome = as_series(y, "outcome", n_rows)
    assigned = as_series(treatment, "treatment", n_rows)
    scores = None
    if propensity_score is not None:
        if isinstance(propensity_score, float):  # a trial with one chance for all
            propensity_score = np.full(n_rows, propensity_score)
        scores = as_series(propensity_score, "propensity score", n_rows)
    index = shared_index(n_rows, X=X, y=y, treatment=treatment, propensity_score=propensity_score)
    frame.index = outcome.index = assigned.index = index

    arms = Arms.learn(assigned, treated)
    t = arms.encode(assigned, n_rows)
    outcomes = _varying_outcome(outcome, t)
    known_score = None if scores is None else read_scores(scores)

    labelled = _categorical_names(categorical, list(frame.columns))
    learned = [learn(column, name in labelled) for name, column in frame.items()]
    table = pd.DataFrame({each.covariate.name: each.values for each in learned})
    banded = leaks.outcome_among_covariates(table, outcomes, str(outcome.name))
    held_out: dict[str, np.ndarray] = {}
    if any(map(levels.has_many_levels, learned)):
        learned, held_out = levels.summarise(
            learned, _encode(frame, learned, named)[1], outcomes, t
        )
    encoder, x = _encode(frame, learned, named)
    if not x.shape[1]:
        reasons = " ".join(each.notes[0] for each in learned[:5])
        raise InputError(f"No covariate is left to fit on. {reasons} Add one that varies.")
    for name, values in held_out.items():
        j = encoder.names.index(name)
        x[:, j] = (values - encoder.centre[j]) / encoder.scale[j]
    leaks.refuse_treatment_among_covariates(encoder, x, table, t, str(assigned.name), arms)

    doubts = [each.notes[0] for each in learned if each.warn]
    suspects = [(outcomes, subject(outcome, "outcome"))] + [
        (table[name].to_numpy(np.float64), f"Column {name!r}")
        for name, continuous in zip(encoder.sources, encoder.continuous, strict=True)
        if continuous and table[name].dtype.kind != "M"
    ]
    found = [
        *(
            checks.gross_outliers(values, index, who) or checks.missing_codes(values, index, who)
            for values, who in suspects
        ),
        checks.repeated_rows(x, outcomes, t, index),
        checks.assumed_arms(arms, subject(assigned, "treatment")) if treated is None else None,
    ]
    slips = [*banded, *filter(None, found)]
    separated = checks.separation(encoder, x, t)
    for message in doubts + slips:
        warn(message, DataWarning)
    for message in separated:
        warn(message, OverlapWarning)

    notes = (*separated, *slips, *(note for each in learned for note in each.notes))
    names = str(outcome.name), str(assigned.name)
    return Sample(encoder, x, outcomes, t, known_score, table, arms, *names, notes)


def _varying_outcome(outcome: pd.Series, t: np.ndarray) -> np.ndarray:
    values = finite_numbers(outcome, "outcome")
    who = subject(outcome, "outcome")
    if values.min() == values.max():
        raise InputError(
            f"{who} is {wording.show(values[0])} in every row, so there is no effect to estimate. "
            "Check that it is the right column."
        )
    if np.abs(values).max() > 1e100 or np.ptp(values) < 1e-100:
        raise InputError(
            f"{who} runs from {values.min():.3g} to {values.max():.3g}, too extreme a scale to "
            "compute variances on. Express it in another unit."
        )
    if len(t) > 20 and np.array_equal(values, t):
        raise InputError(f"{who} equals the treatment in every row. Pass two different columns.")
    return values


def _categorical_names(categorical: Any, names: list[str]) -> set[str]:
    if categorical is None:
        return set()
    chosen = set()
    for entry in categorical if pd.api.types.is_list_like(categorical) else [categorical]:
        if isinstance(entry, bool | np.bool_):
            raise InputError("categorical= takes the names or positions of columns, not booleans.")
        by_position = isinstance(entry, int | np.integer) and str(entry) not in names
        if by_position and -len(names) <= entry < len(names):
            chosen.add(names[entry])
        else:
            chosen.add(require_column(str(entry), names))
    return chosen


def _encode(frame: pd.DataFrame, learned: list[Learned], named: bool) -> tuple[Encoder, np.ndarray]:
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
        mean, spread = block.mean(axis=0), block.std(axis=0)
        x[:, len(centre) : len(centre) + len(mean)] = (block - mean) / spread
        centre += mean.tolist()
        scale += spread.tolist()
    return Encoder(inputs, tuple(centre), tuple(scale), named), x
