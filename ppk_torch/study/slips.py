"""Signs that a study is not what its author meant: slips, copies, lone arms, unnamed clusters."""

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.checks import wild_values
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.ordering import row_keys
from ppk_torch.data.sampling import cluster_codes
from ppk_torch.data.sharing import checked_rows, row_names
from ppk_torch.data.vectors import subject
from ppk_torch.study import leaks
from ppk_torch.study.sample import RegressionSample, Sample

_HEAD_ROWS = 5000
# How unlikely it must be, as a log, that the levels of a covariate each hold one arm by chance.
_LOG_CHANCE, _FEWEST_LEVELS = -14.0, 6


def find_slips(
    sample: Sample, frame: pd.DataFrame, independent: bool
) -> tuple[list[str], list[str]]:
    """Warnings about the values, and about overlap. A leak is refused."""
    shards, encoder, where = sample.shards, sample.encoder, ""
    if not shards.alone:
        amounts = (sample.x[:, j] for j in np.flatnonzero(encoder.continuous))
        picked, n_rows = checked_rows([sample.y, sample.t, *amounts], shards), sample.n_rows
        own = frame.iloc[picked.own]
        frame = shards.joined(own.set_axis(row_names(own.index, shards)))
        sample = sample.gathered(picked)
        where = f"In a sample of {len(frame):,} rows: " * (len(frame) < n_rows)

    x, y, t, table, index = sample.x, sample.y, sample.t, sample.table, frame.index
    treatment = sample.treatment
    found: list[str | None] = [*leaks.outcome_among_covariates(table, y, sample.outcome_name)]
    leaks.refuse_treatment_among_covariates(sample)
    found += wild_columns(sample, table, index)
    found.append(treatment.wild_values(t, index, subject(treatment.name, "treatment")))
    if independent:
        free = x[:, ~encoder.cyclic] if encoder.cyclic.any() else x  # those follow from a date
        found.append(repeated_rows(free, y, t, index) or _unnamed_clusters(frame, t))
    separated = separation(encoder, x, sample.compared()) if treatment.allows("overlap") else []
    slips = [where + slip for slip in found if slip]
    return slips, [where + message for message in separated]


def wild_columns(sample: RegressionSample, table: pd.DataFrame, index: pd.Index) -> list[str]:
    """Warnings about values of the outcome, or of a covariate, that look like slips."""
    encoder = sample.encoder
    suspects = [(sample.y, subject(sample.outcome_name, "outcome"))] + [
        (table[name].to_numpy(np.float64), f"Column {name!r}")
        for name, continuous in zip(encoder.sources, encoder.continuous, strict=True)
        if continuous and table[name].dtype.kind != "M"
    ]
    return list(filter(None, (wild_values(values, index, who) for values, who in suspects)))


def _unnamed_clusters(frame: pd.DataFrame, t: np.ndarray) -> str | None:
    if not (names := assigned_together(frame, t)):
        return None
    return (
        f"The treatment never varies among rows with the same {names[0]!r}. If those rows were "
        "assigned together, they are not independent, and the intervals are too narrow. Name what "
        "was assigned with cluster= (--cluster), in the default preset."
    )


def repeated_rows(x: np.ndarray, y: np.ndarray, t: np.ndarray, index: pd.Index) -> str | None:
    """A warning about rows that recur far more often than rows of such detail could by chance."""
    again = pd.Series(row_keys(x) + np.pi * t + (y - y.mean()) / y.std()).duplicated().to_numpy()
    if again.sum() < max(3, 0.01 * len(y)):
        return None
    # Rows of common values, such as all zeros, do coincide. A copy shares a value of its own.
    log_chance, own = np.log(len(y) ** 2 / 2), np.zeros(len(y), dtype=bool)
    for column in (*x.T, y, t):
        codes = pd.factorize(column)[0]
        counts = np.bincount(codes[~again], minlength=codes.max() + 1)
        log_chance += np.log(np.square(counts / counts.sum()).sum())
        own |= counts[codes] == 1
    copies = (again & own).sum() if own.mean() > 0.5 else again.sum() * (again.mean() > 0.3)
    if copies < max(3, 0.01 * len(y)) or np.log(copies / 100) < log_chance:
        return None
    return (
        f"{wording.count(int(again.sum()), 'row')} repeat an earlier one in every covariate, the "
        f"treatment and the outcome ({wording.rows(index, again)}). Each counts as a new "
        "observation, which makes intervals too short. If they are copies, as after a join, drop "
        "them."
    )


def separation(encoder: Encoder, x: np.ndarray, t: np.ndarray) -> list[str]:
    """A warning for each covariate on which many rows are beyond every row of the other arm."""
    treated = t == 1
    messages = []
    for covariate, span in encoder.blocks():
        alone = np.zeros(len(t), dtype=bool)
        for j in range(span.start, span.stop):
            values = np.ascontiguousarray(x[:, j])
            for arm in (treated, ~treated):
                others = values[~arm]
                beyond = (values > others.max()) | (values < others.min())
                # Roughly the chance that so many of the extreme rows fall in one arm.
                if beyond.sum() * np.log(arm.mean()) < np.log(1e-4 / x.shape[1]):
                    alone |= beyond
        if alone.mean() >= 0.25 or max(alone[treated].mean(), alone[~treated].mean()) >= 0.9:
            messages.append(
                f"Column {covariate.name!r} separates treated from untreated rows: "
                f"{alone.mean():.0%} of rows have values that the other arm never has. Without "
                "overlap their effects are extrapolated. Leave the column out if it follows from "
                "the treatment, or keep only the rows where both arms occur."
            )
    return messages


def assigned_together(frame: pd.DataFrame, t: np.ndarray) -> list[str]:
    """The columns with many levels, within each of which the treatment is constant."""
    arms = pd.factorize(t)[0]
    shares = np.bincount(arms) / len(t)
    found = []
    for name, column in frame.items():
        head = column.iloc[:_HEAD_ROWS]
        measured = column.dtype.kind == "f" and head.is_unique and not head.equals(head.round())
        if measured or not _constant_within(_levels(head), t[:_HEAD_ROWS]):
            continue
        if not _constant_within(codes := _levels(column), t):
            continue
        repeats = pd.Series(codes).duplicated().to_numpy() & (codes >= 0)
        many = codes.max() + 1 >= _FEWEST_LEVELS and repeats.mean() > 0.2
        # A threshold in a number is poor overlap, which has its own warning.
        if many and column.dtype.kind in "fiuM":
            many = np.count_nonzero(np.diff(t[column.argsort().to_numpy()])) >= _FEWEST_LEVELS // 2
        if many and np.log(shares[arms[repeats]]).sum() < _LOG_CHANCE:
            found.append(str(name))
    return found


def _levels(column: pd.Series) -> np.ndarray:
    """A code for each value as it is spelt, which is faster than matching a million ids."""
    try:
        return pd.factorize(column)[0]
    except TypeError:  # cells that hold lists or dicts
        return cluster_codes(column)


def _constant_within(codes: np.ndarray, t: np.ndarray) -> bool:
    some = np.empty(codes.max() + 2)
    some[codes] = t
    return bool(((some[codes] == t) | (codes < 0)).all())
