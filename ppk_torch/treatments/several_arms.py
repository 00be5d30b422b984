"""Several arms: the chance of each, and the loads of their effects.

Arm j's effect is θ₀ + θⱼ, a part that all J arms share and a part of its own. So there are J + 1
loads: whether a row had any arm, and whether it had each, less the chances of those.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from ppk_torch.data import wording
from ppk_torch.data.checks import FIRST_ROWS, determines
from ppk_torch.data.frames import as_frame
from ppk_torch.data.text import key, match
from ppk_torch.data.vectors import read_scores, subject
from ppk_torch.errors import InputError
from ppk_torch.treatments.arms import Arms
from ppk_torch.treatments.influence import Chances
from ppk_torch.treatments.labels import label_codes
from ppk_torch.treatments.protocol import (
    Assigned,
    Assignment,
    Label,
    Lazy,
    Nuisance,
    Pair,
    Regressed,
    Score,
)

if TYPE_CHECKING:
    from torch import Tensor

_FEWEST_ROWS = 10


class SeveralArms(Arms):
    """A control and J further arms, each of which is compared with it."""

    nouns = Arms.nouns._replace(
        cause="{after}",
        average="the average effect of {after}",
        chance="Chance of {after}, not {before}",
        beyond_paper="several arms",
    )
    _event = "{1!r} rather than {0!r}"

    @classmethod
    def learn(cls, column: pd.Series, labels: tuple[Label, ...]) -> Self:
        """The arms in a column. Refuses one with so few rows that it may be a slip."""
        t = label_codes(column, labels)
        for arm, n_rows in enumerate(np.bincount(t.astype(int))):
            if n_rows < _FEWEST_ROWS:
                raise InputError(
                    f"{subject(column.name, 'treatment')} has {len(labels)} values, and "
                    f"{labels[arm]!r} is in only {wording.count(int(n_rows), 'row')} "
                    f"({wording.rows(column.index, t == arm)}). Each of several arms needs "
                    f"{_FEWEST_ROWS}. Correct a slip, leave those rows out, or merge two arms."
                )
        return cls(str(column.name), labels)

    def read_known_scores(self, given: Any, index: pd.Index) -> np.ndarray:
        n_rows, labels = len(index), self.labels
        if isinstance(given, dict):
            given = pd.DataFrame({arm: np.broadcast_to(own, n_rows) for arm, own in given.items()})
        table = as_frame(given)[0] if np.ndim(given) == 2 else pd.DataFrame()
        names = [key(name) for name in getattr(given, "columns", ())]
        places = match([key(label) for label in labels], names)
        if table.shape != (n_rows, len(labels)) or min(places) < 0:
            raise InputError(
                "With several arms, propensity_score must be a table with a row for each row of X "
                f"and a column named after each arm ({wording.listing(labels)}), or a dict of them."
            )
        chances = np.column_stack([read_scores(table.iloc[:, j].set_axis(index)) for j in places])
        if (wrong := np.abs(chances.sum(1) - 1) > 0.02).any():
            raise InputError(
                f"The arms' propensity scores must sum to 1, but do not in "
                f"{wording.rows(index, wrong)}. Give the chance of every arm, the control included."
            )
        return chances / chances.sum(1, keepdims=True)

    def is_copy(self, column: pd.Series, t: np.ndarray) -> bool:
        few = column.iloc[:FIRST_ROWS].nunique() <= t.max() + 1
        return few and column.nunique() == t.max() + 1 and determines(column, t)

    def regressions(self, rows: Assigned) -> list[Nuisance]:
        """An arm's odds against the control, from those two arms' rows."""
        arms, t, known = range(1, len(self.labels)), rows.t, rows.known_scores
        if known is not None:
            shares = (known[:, j] / (known[:, 0] + known[:, j]) for j in arms)
            return [Nuisance(slice(None), share) for share in shares]
        compared = (np.flatnonzero((t == 0) | (t == arm)) for arm in arms)
        return [Nuisance(own, t[own].clip(max=1)) for own in compared]

    def assignment(
        self, rows: Assigned, regressed: Sequence[Regressed]
    ) -> tuple[Assignment, np.ndarray]:
        model = SeveralArmsAssignment(AnyArmScore(tuple(score for score, _ in regressed)))
        if rows.known_scores is not None:
            return model, rows.known_scores
        logits = model.score.against_control(rows.x)
        for arm, (_, held_out) in enumerate(regressed, 1):
            logits[(rows.t == 0) | (rows.t == arm), arm] = held_out
        return model, softmax(logits, 1).clip(1e-12)


@dataclass(frozen=True)
class AnyArmScore:
    """The logit of any arm but the control, from the log odds of each against the control."""

    scores: tuple[Score, ...]

    def against_control(self, x: np.ndarray) -> np.ndarray:
        """Each arm's log odds against the control, (n, J + 1), the control's own zeros first."""
        return np.column_stack([np.zeros(len(x)), *(score(x) for score in self.scores)])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return logsumexp(self.against_control(x)[:, 1:], 1) if len(x) else np.empty(0)


@dataclass(frozen=True)
class SeveralArmsAssignment(Assignment):
    """A multinomial model of the arm."""

    score: AnyArmScore

    @property
    def parts(self) -> tuple[Score, ...]:
        return self.score.scores

    def propensities(self, x: np.ndarray) -> np.ndarray:
        return softmax(self.score.against_control(x), 1).clip(1e-12)

    def chances(self, pair: Pair, x: Lazy, given: np.ndarray | None) -> Chances:
        by_arm = self.propensities(x()) if given is None else given
        before, after = (by_arm[:, int(arm)] for arm in pair)
        return Chances(after / (before + after), before + after)

    def loads(self, t: np.ndarray) -> np.ndarray:
        return _loads_of(t[:, None] == np.arange(len(self.parts) + 1))

    def mean_loads(self, x: np.ndarray, index: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        by_arm = self.propensities(x) if given is None else given
        return _loads_of(by_arm).clip(1e-6, 1 - 1e-6)

    def tracked_mean_loads(self, logits: "Tensor", index: "Tensor") -> list["Tensor"]:
        return [index.sigmoid(), index.sigmoid() * logits.softmax(1)]


def _loads_of(by_arm: np.ndarray) -> np.ndarray:
    return np.column_stack([1.0 - by_arm[:, 0], by_arm[:, 1:]])
