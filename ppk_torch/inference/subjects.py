"""The rows that a question is about: the training rows, or a new table."""

from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from ppk_torch.data.frames import reordered
from ppk_torch.data.ordering import shuffled_rows, spread_rows
from ppk_torch.data.vectors import read_weights
from ppk_torch.data.wording import no_such_column
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.fitted.contrast import Contrast, chances, training_chances, training_sides
from ppk_torch.fitted.effects import effects, training_effects
from ppk_torch.fitted.fit import require_rows
from ppk_torch.fitted.gaps import complete_rows
from ppk_torch.fitted.new_rows import Crowding, read_rows
from ppk_torch.fitted.subsample import some_rows, subsample
from ppk_torch.inference.groups import Groups, as_numbers, cross, make_groups
from ppk_torch.runtime.shards import Shards
from ppk_torch.runtime.warning import warn
from ppk_torch.study.levels import as_queried
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.influence import CLIP, Chances
from ppk_torch.treatments.protocol import RowPair


class Request(NamedTuple):
    """Which population an average is of, and how it is estimated, as the user asked."""

    target: str = "all"
    weights: Any = None
    method: str = "auto"
    alpha: float = 0.05
    clip: float = CLIP


@dataclass(frozen=True)
class Subjects:
    """`x` is the design matrix and `table` the same rows in the user's units.

    `source` is the X that the user passed, which may hold further columns, or None.
    """

    contrast: Contrast
    x: np.ndarray
    table: pd.DataFrame
    unseen: np.ndarray | None = None
    source: Any = None
    complete: bool = True  # whether there is more than the effect modifiers
    crowding: Crowding = field(default_factory=dict)
    at_horizon: bool = False  # whether effects are on the chance of outliving the horizon

    @classmethod
    def read(cls, contrast: Contrast, X: Any = None, allow_empty: bool = False) -> "Subjects":
        sample = contrast.sample
        if X is None:
            require_rows(contrast.fit, "An answer without X")
            return cls(contrast, as_queried(sample), sample.table)
        design, crowding = read_rows(contrast.fit, X, sample.modifiers)
        if not (allow_empty or sample.shards.count(design.x)):
            raise InputError("X has no rows. Pass at least one, or None for the training rows.")
        return cls(contrast, design.x, design.table, design.unseen, X, design.complete, crowding)

    def __len__(self) -> int:
        return len(self.x)

    @property
    def sample(self) -> Sample:
        return self.contrast.sample

    @property
    def shards(self) -> Shards:
        return self.sample.shards

    @property
    def is_training(self) -> bool:
        return self.source is None

    @property
    def index(self) -> pd.Index | None:
        """The caller's labels of these rows, if they have any."""
        if self.is_training:
            return self.sample.index
        return self.source.index if isinstance(self.source, pd.DataFrame | pd.Series) else None

    @property
    def covariates(self) -> list[str]:
        """The columns that the effect may depend on, in order."""
        sample = self.sample
        return list(sample.modifiers or sample.encoder.used)

    def require_every_covariate(self, purpose: str) -> None:
        if not self.complete:
            raise InputError(
                f"{purpose} needs every covariate, and X has only some. Pass all the columns that "
                "the model was fitted on."
            )

    def subsample(self) -> "Subjects":
        """These rows, or a subsample of sharded ones that every process has."""
        if self.shards.alone:
            return self
        if self.is_training:
            return Subjects.read(subsample(self.contrast))
        some = some_rows(len(self), self.shards)
        table = some(self.table).reset_index(drop=True)
        x, unseen = some(self.x), some(self.unseen)
        return Subjects(subsample(self.contrast), x, table, unseen, table, self.complete)

    def typical(self, at_most: int) -> np.ndarray:
        """A reproducible choice of row numbers, in which rows come as often as they weigh."""
        weights = self.sample.sampling.weights
        if weights is None or not self.is_training:
            return spread_rows(self.x, at_most)
        order, size = shuffled_rows(self.x, weights), min(at_most, len(self))
        marks = (np.arange(size) + 0.5) * len(self) / size
        return order[weights[order].cumsum().searchsorted(marks)]

    def described(self, at_most: int) -> np.ndarray:
        """`typical` rows, without those whose effects a gap in a confounder has biased."""
        rows = self.typical(at_most)
        if self.sample.treatment.nouns.population:
            rows = rows[self.membership("all")[rows] > 0]
        complete = rows[complete_rows(self.contrast.fit)[rows]] if self.is_training else rows
        return complete if len(complete) else rows

    def effects(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and variance of each row's effect."""
        if self.is_training:
            return training_effects(self.contrast)
        return effects(self.contrast, self.x, self.unseen)

    def own_pair(self) -> RowPair:
        """The treatments compared in each row. A panel's treated rows each have their time."""
        sample, pair = self.sample, self.contrast.pair
        return sample.treatment.own_pair(pair, sample.further) if self.is_training else pair

    def needs_own_levels(self, *, is_subgroup: bool, is_clipped: bool) -> bool:
        """Whether a doubly robust mean must be centred and normalised within each group.

        Predictions without covariates know no subgroup, and clipping underweights a trial's arm.
        """
        sample = self.sample
        return (is_subgroup and not sample.has_covariates) or (sample.randomized and is_clipped)

    def chances(self) -> Chances:
        """Each row's chance of the contrast's two sides."""
        if self.is_training:
            return training_chances(self.contrast)
        return chances(self.contrast, self.x)

    def method(self, method: str) -> str:
        """Resolve "auto", and refuse what these rows cannot support."""
        if method not in ("auto", "aipw", "posterior"):
            raise InputError(f"method is {method!r}, but it must be 'auto', 'aipw' or 'posterior'.")
        if method == "auto":
            return "aipw" if self.is_training else "posterior"
        if method == "aipw" and not self.is_training:
            raise InputError(
                "method='aipw' needs outcomes, which only the training rows have. "
                "Leave X out and choose rows with by= or weights=, or use method='posterior'."
            )
        return method

    def weights(self, weights: Any) -> np.ndarray:
        if weights is None:
            return self.sample.weights if self.is_training else np.ones(len(self))
        self.check_index(weights, "weights")
        return read_weights(weights, len(self), self.shards)

    def numbers(self, values: Any, argument: str) -> np.ndarray:
        """One finite number for each row, from a single number or a column."""
        if isinstance(values, Real):
            values = np.full(len(self), values)
        column = self.column(values, argument)
        numeric = types.is_numeric_dtype(column) or not len(column)
        if not numeric or np.isnan(numbers := as_numbers(column)).any():
            raise InputError(f"{argument} must be a finite number, or one for each row.")
        return numbers

    def membership(self, target: str) -> np.ndarray:
        """Each row's share in a population. New rows have no arm, so their chance stands in."""
        self.sample.treatment.check_target(target)
        input_map, t = self.contrast.fit.input_map, self.sample.t if self.is_training else None
        if (own := input_map.assignment.membership(partial(input_map.warp, self.x), t)) is not None:
            return own
        if target == "all" or self.sample.treatment.nouns.population:
            return np.ones(len(self))
        self.require_every_covariate(f"target={target!r}")
        score, either = self.chances()
        if target == "overlap":
            return either * score * (1 - score)
        if self.is_training:
            return 1.0 * (training_sides(self.contrast) == (target == "treated"))
        return either * (score if target == "treated" else 1 - score)

    def name(self, name: Any) -> Any:
        """The covariate that a name, or else a position, refers to, if any."""
        names = self.table.columns
        if np.isscalar(name) and str(name) in names:
            return str(name)
        return names[name] if types.is_integer(name) and 0 <= name < len(names) else None

    def column(self, column: Any, argument: str) -> pd.Series:
        """A column given by its name, or by a value for each row."""
        if np.isscalar(column):
            if (name := self.name(column)) is not None:
                return self.table[name]
            if column not in list(getattr(self.source, "columns", ())):
                raise InputError(
                    f"{no_such_column(str(column), self.table.columns)} "
                    f"{argument}= takes a covariate's name, or a value for each row."
                )
            return self.column(self.source[column], argument).rename(column)
        self.check_index(column, argument)
        if np.shape(column) not in ((len(self),), (len(self), 1)):
            raise InputError(
                f"{argument} has shape {np.shape(column)}, but there are {len(self):,} rows. "
                "Pass a column's name, or one value for each row."
            )
        if isinstance(column, pd.Series | pd.Categorical):
            return pd.Series(column).reset_index(drop=True)
        values = np.asarray(column, dtype=object if isinstance(column, list) else None)
        return pd.Series(values.reshape(-1), name=getattr(column, "name", None)).infer_objects()

    def columns(self, columns: Any, argument: str) -> list[pd.Series]:
        """Several columns: a list of names, a table, or anything that `column` takes."""
        if hasattr(columns, "columns"):
            return [self.column(columns[name], argument) for name in columns.columns]
        listed = isinstance(columns, list | tuple | pd.Index)
        if listed and not self.shards.all(len(columns) == len(self)):
            names = all(isinstance(name, str) or self.name(name) is not None for name in columns)
            if names and len(columns) <= self.table.shape[1] + 10:
                return [self.column(name, argument) for name in columns]
        return [self.column(columns, argument)]

    def groups(self, by: Any, everybody: str) -> Groups:
        """The groups that `by` describes, or one group labelled `everybody`."""
        columns = [] if by is None else self.columns(by, "by")
        if not columns:
            return Groups(np.zeros(len(self), dtype=int), pd.Index([everybody]), self.shards)
        # Integers that the caller passes, such as region numbers, are labels already.
        if not np.isscalar(by) and len(columns) == 1 and self.name(columns[0].name) is None:
            integers = self.shards.all(types.is_integer_dtype(columns[0]) or not len(self))
            columns = [columns[0].astype(object)] if integers else columns
        counted = self.weights(None) > 0
        return cross([make_groups(column, self.shards, counted) for column in columns])

    def check_index(self, values: Any, argument: str) -> None:
        both = isinstance(values, pd.Series) and isinstance(self.source, pd.DataFrame)
        if both and len(values) == len(self) and not values.index.equals(self.source.index):
            raise InputError(
                f"The indexes of X and {argument} differ, so their rows may not match. "
                f"Align them, or pass {argument} as an array to match by position."
            )
        if (
            self.is_training
            and isinstance(values, pd.Series)
            and reordered(values.index, self.index)
        ):
            warn(
                f"{argument} has the training rows' labels in another order, but is matched by "
                "position. Align it with .loc, or pass it as an array if the order is right.",
                DataWarning,
            )
