"""What every kind of treatment answers for, so that no other code need ask which kind it is.

A `Treatment` is read from the user's column, which it codes as numbers t. It declares the
regressions on the covariates that it needs, and makes an `Assignment` of their predictions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from ppk_torch.data.frames import as_series
from ppk_torch.data.sampling import Sampling
from ppk_torch.data.vectors import is_single
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import Shards
from ppk_torch.treatments.influence import TARGETS, Chances, CrossFitted

if TYPE_CHECKING:
    from torch import Tensor

Label = str | bool | int | float
# Two coded treatments. An effect is that of going from the first to the second.
Pair = tuple[float, float]
# Two coded treatments, each of which is one value or one for each row.
RowPair = tuple[Any, Any]
# A model of a chance: from covariates (n, p) to logits (n,).
Score = Callable[[np.ndarray], np.ndarray]
# A model of a chance, and each of its rows' logit as predicted without that row.
Regressed = tuple[Score, np.ndarray]
# Covariates (n, p), worked out only if they are called for.
Lazy = Callable[[], np.ndarray]
# What some kinds cannot do: a method, or an argument of one.
Feature = Literal[
    "best_arm",
    "policy_tree",
    "dose_response",
    "target",
    "propensity",
    "propensity_score",
    "confounding_bounds",
    "score",
    "arm_means",
    "randomized",
    "family",  # any but the Gaussian
    "outcomes",  # their expected levels, as in `predict`
    "cluster_levels",
    "partial_fit",
    "first_stage",
    "event_study",
]

# What a kind lacks unless it `offers` it.
_OF_SOME_KINDS: dict[str, str] = {
    "first_stage": "{what} needs an instrument, and this model has none. Fit with instrument= "
    "(--instrument).",
    "event_study": "{what} needs a panel, and this model has none. Fit with unit= and period= "
    "(--unit, --period).",
}


class Nouns(NamedTuple):
    """How text speaks of a treatment.

    In braces may stand its ``name``, a contrast's ``before`` and ``after``, its ``counts``, and its
    other columns by their `Treatment.roles`.
    """

    kind: str  # as the option `treatment_kind` has it
    value: str  # one of the values that it takes
    cause: str  # what raises or lowers the outcome
    average: str
    chance: str  # an axis of the chance of side 1
    sides: tuple[str, str]  # a legend of sides 0 and 1
    base_rows: str
    overlap_remedy: str
    order: str  # what a chain's regions are in the order of
    extent: str  # what follows the number of rows in a summary
    introduction: str  # what follows it in a report
    stratum: str = "the arm {!r}"  # with one of `Treatment.strata_names`
    beyond_paper: str | None = None  # its name, if the paper's model cannot take it
    assumption: str | None = None  # when effects are causal, if not for lack of hidden confounders
    population: str | None = None  # whom averages are among, if not all the rows
    method: str = ""  # how averages among those are estimated
    numbered: str = "{}"  # a value that is a bare number
    randomized: str = "the treatment"  # what `randomized=True` says was assigned at random


class Nuisance(NamedTuple):
    """A ``target`` from 0 to 1, at some ``rows``, whose mean is to be modelled on the covariates.

    Its variance is ``dispersion`` times that of a yes/no value with the same mean. Unless it
    ``is_assigned``, it may depend on the covariates in a randomised study too.
    """

    rows: np.ndarray | slice
    target: np.ndarray
    dispersion: float | None = None
    is_assigned: bool = True
    smooth: bool = False  # whether it must go without a short-range part, which would echo its rows


class Push(NamedTuple):
    """How far something outside moves the first load, as the information that the study would have.

    A ``slip`` (L,) in the loads, whose size is the deviation of the rest of the treatment, changes
    the outcome by what an error in the push would add to the noise.
    """

    information: np.ndarray  # (n,), were all rows like this one
    usual: float
    shortfall: np.ndarray  # (n,), the mean square of how far rows are moved, over this one's
    slip: np.ndarray


class Classical(NamedTuple):
    """The average by the design's usual method. Its error is the sum of the ``influence`` (n,)."""

    method: str
    estimate: float
    influence: np.ndarray


class Shares(NamedTuple):
    """Each arm's share of the rows, beside the one that was ``planned``: as declared, or equal."""

    found: np.ndarray
    planned: np.ndarray
    p_value: float


class Timing(NamedTuple):
    """Of n rows. Both are NaN in a unit that is never treated, or whose start is not known."""

    cohort: np.ndarray  # the unit's first treated period, as a place among the ``periods``
    elapsed: np.ndarray  # the periods since then, below 0 before it
    span: np.ndarray  # the periods since the unit's row before
    periods: tuple[Label, ...]


class Assigned(NamedTuple):
    """Rows with their covariates, coded treatments and outcomes."""

    x: np.ndarray
    t: np.ndarray
    y: np.ndarray
    known_scores: np.ndarray | None
    sampling: Sampling
    further: np.ndarray | None = None  # (n, k), the treatment's `further_columns`

    def at(self, rows: np.ndarray | slice) -> "Assigned":
        by_row: Any = {k: v[rows] for k, v in self._asdict().items() if isinstance(v, np.ndarray)}
        whole = isinstance(rows, slice)
        return self._replace(
            **by_row, sampling=self.sampling if whole else self.sampling.take(rows)
        )


@dataclass(frozen=True)
class Treatment(ABC):
    """A column of treatments, as read. ``labels`` are those of its arms, the control first."""

    name: str
    labels: tuple[Label, ...]

    nouns: ClassVar[Nouns]
    # Why each feature or public method that it lacks cannot work, and what to do. "{name}" is the
    # column's, and "{what}" that which was asked for.
    refusals: ClassVar[Mapping[str, str]]
    offers: ClassVar[tuple[Feature, ...]] = ()
    # Under poor overlap, the share of the rows that each side must stand for, once weighted, if
    # doubly robust intervals are to show all of the error.
    least_reach: ClassVar[float]
    # The roles of any numbers that follow the treatment's own column in each observed row.
    further_columns: ClassVar[tuple[str, ...]] = ()

    @property
    def roles(self) -> dict[str, str]:
        """The names of the other columns that the user gave with it, by their arguments."""
        return {}

    def allows(self, feature: Feature | str) -> bool:
        return feature in self.offers if feature in _OF_SOME_KINDS else feature not in self.refusals

    def require(self, feature: Feature | str, **details: Any) -> None:
        """Refuse by name what this kind cannot do."""
        if not self.allows(feature):
            reason = {**_OF_SOME_KINDS, **self.refusals}[feature]
            raise InputError(reason.format(**{"name": self.name, "what": feature, **details}))

    def check_target(self, target: str) -> None:
        """Refuse anything but a population that an average can be of."""
        if not isinstance(target, str) or target not in TARGETS:
            raise InputError(
                f"target is {target!r}, but it must be 'all', 'treated', 'control' or 'overlap'."
            )
        if target != "all":
            self.require("target", target=target)

    def encode(self, given: Any, n_rows: int) -> np.ndarray:
        """(n,) float64 codes, from one value or from one for each row."""
        if not is_single(given):
            return self._encode(as_series(given, "treatment", n_rows))
        value = given.item() if hasattr(given, "item") else given
        return np.repeat(self.encode([value], 1), n_rows)

    @abstractmethod
    def _encode(self, column: pd.Series) -> np.ndarray: ...

    @abstractmethod
    def decode(self, t: float) -> Label:
        """The value that a user would give for a code."""

    def label(self, t: float) -> Label:
        """A code as text shows it."""
        return self.decode(t)

    def read_known_scores(self, given: Any, index: pd.Index) -> np.ndarray:
        """The user's ``propensity_score``, in the shape of `Assignment.propensities`."""
        raise InputError(self.refusals["propensity_score"])

    def unlikely_scores(self, rows: Assigned) -> str | None:
        """A warning if the known scores cannot be those by which the rows were assigned."""
        return None

    def shares(self, rows: Assigned) -> Shares | None:
        """How the rows were divided, if the treatment comes in shares that can be planned."""
        return None

    @abstractmethod
    def is_copy(self, column: pd.Series, t: np.ndarray) -> bool:
        """Whether a covariate is the treatment itself."""

    def wild_values(self, t: np.ndarray, index: pd.Index, subject: str) -> str | None:
        """A warning about treatments that look like slips."""
        return None

    @property
    @abstractmethod
    def pairs(self) -> list[Pair]:
        """What is compared unless the user names a pair. All start from the same control."""

    def distance(self, pair: Pair) -> float:
        """How many units of treatment lie between the pair. One arm is a unit from another."""
        return 1.0

    def after(self, elapsed: Any) -> float:
        """The code of having been treated for so many periods, in a kind with an event study."""
        raise NotImplementedError

    def timing(self, further: np.ndarray | None) -> Timing | None:
        """When each observed row's treatment began, in a kind with an event study."""
        return None

    def own_pair(self, pair: Pair, further: np.ndarray | None) -> RowPair:
        """The ``pair`` as it applies to each observed row."""
        return pair

    def baseline_column(self, further: np.ndarray | None) -> np.ndarray | None:
        """(n,), each observed row's period, if that is a covariate of the baseline alone."""
        return None

    def classical(self, rows: Assigned, pair: Pair) -> Classical | None:
        """What the design's usual method finds in rows that one process has, if it has one."""
        return None

    @abstractmethod
    def sides(self, t: np.ndarray, pair: Pair, further: np.ndarray | None) -> np.ndarray:
        """(n,): 0 on the side of the pair's first, 1 on that of its second, and −1 on neither."""

    @abstractmethod
    def base_rows(self, side: np.ndarray) -> np.ndarray:
        """(n,), true at the rows whose mean outcome an effect is set beside."""

    @abstractmethod
    def strata(self, t: np.ndarray, shards: Shards) -> np.ndarray:
        """(n,) whole numbers from 0, the least treated, by which rows are split evenly."""

    @property
    def strata_names(self) -> Sequence[Label]:
        return self.labels

    def exposed(self, t: np.ndarray, shards: Shards) -> np.ndarray:
        """(n,), the treatment as 0 and 1."""
        return self.strata(t, shards).clip(max=1)

    @abstractmethod
    def columns(self, t: np.ndarray) -> np.ndarray:
        """(n, k), the treatment as terms of a linear regression."""

    @abstractmethod
    def levels(self, t: np.ndarray) -> np.ndarray:
        """A few rising codes, between which any response can be taken as straight."""

    def poor_overlap(self, chance: np.ndarray, pair: Pair, shards: Shards) -> str | None:
        """A warning if many rows had almost no chance of one side, and otherwise None."""
        return None

    @abstractmethod
    def regressions(self, rows: Assigned) -> list[Nuisance]:
        """What `assignment` needs to have fitted."""

    @abstractmethod
    def assignment(
        self, rows: Assigned, regressed: Sequence[Regressed]
    ) -> tuple["Assignment", np.ndarray]:
        """The model, and the rows' own propensities: known, or predicted without the row."""


@dataclass(frozen=True)
class Assignment(ABC):
    """How treatment depends on covariates x. ``score`` gives the index that regions are cut on."""

    score: Score

    # Whether that index is the logit of the chance that `chances` gives.
    cuts_on_chance: ClassVar[bool] = False
    # Whether each load is 0 or 1, so that its centring may lean towards the one or the other.
    has_arms: ClassVar[bool] = True

    @property
    def n_constant_loads(self) -> int:
        """How many of the last `loads` multiply one number for all rows, and not a process."""
        return 0

    @property
    def parts(self) -> tuple[Score, ...]:
        """The fitted models. The index is the log of the sum of their odds."""
        return (self.score,)

    def propensities(self, x: np.ndarray) -> np.ndarray:
        """The modelled chance of treatment (n,), or of each arm (n, arms)."""
        return expit(self.score(x))

    @abstractmethod
    def chances(self, pair: Pair, x: Lazy, given: np.ndarray | None) -> Chances:
        """The chances of the pair's sides, from ``given`` propensities or else the model's."""

    @abstractmethod
    def loads(self, t: np.ndarray) -> np.ndarray:
        """(n, L), what multiplies each of the L effect processes, before any centring."""

    def observed_loads(self, x: Lazy, t: np.ndarray, further: np.ndarray | None) -> np.ndarray:
        """(n, L), the loads of observed rows. `loads` are those of a treatment that is imposed."""
        return self.loads(t)

    @abstractmethod
    def mean_loads(self, x: np.ndarray, index: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        """(n, L), E[loads | x], from the rows' ``given`` propensities or else the model's."""

    @abstractmethod
    def tracked_mean_loads(self, logits: "Tensor", index: "Tensor") -> list["Tensor"]:
        """Columns with the gradient of `mean_loads`, from those of the `parts` and the index."""

    def extrapolation(self, x: Lazy, asked: Iterable[Any], shards: Shards) -> str | None:
        """A warning if many rows could not have had a treatment that is ``asked`` about."""
        return None

    def membership(self, x: Lazy, t: np.ndarray | None) -> np.ndarray | None:
        """(n,), how much each row counts in an average, if not equally. New rows have no ``t``."""
        return None

    def push(self, x: Lazy) -> Push | None:
        """What the effects at these rows rest on, where an instrument moves the treatment."""
        return None

    def first_stage(
        self, x: Lazy, observed: Assigned, chance: np.ndarray, codes: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Readings of how far an instrument moves each row, and their leverages, (n,) each.

        A group's first stage is the ratio of their sums. ``chance`` is each row's of side 1.
        Any ``codes`` are of groups that the covariates do not show, and each is centred on itself.
        """
        raise NotImplementedError

    def cross_fitted(
        self, rows: CrossFitted, pair: Pair, x: Lazy, observed: Assigned, own: np.ndarray
    ) -> CrossFitted:
        """The rows, with this kind's influence values. ``own`` is each one's predicted outcome.

        ``x`` gives the covariates as the models take them, which ``observed.x`` does not.
        """
        return rows
