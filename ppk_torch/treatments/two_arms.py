"""A treatment that each row has or has not. Its one load is t, whose mean is the propensity."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ppk_torch.data.checks import FIRST_ROWS
from ppk_torch.data.frames import as_series
from ppk_torch.data.text import key
from ppk_torch.data.vectors import read_scores
from ppk_torch.treatments.arms import Arms
from ppk_torch.treatments.influence import Chances
from ppk_torch.treatments.protocol import Assigned, Assignment, Lazy, Nuisance, Pair, Regressed

if TYPE_CHECKING:
    from torch import Tensor


class TwoArms(Arms):
    """The control has code 0, and the treated arm code 1."""

    def read_known_scores(self, given: Any, index: pd.Index) -> np.ndarray:
        if isinstance(given, Real):  # a trial with one chance for all
            given = np.full(len(index), given)
        return read_scores(as_series(given, "propensity score", len(index)).set_axis(index))

    def is_copy(self, column: pd.Series, t: np.ndarray) -> bool:
        """Whether a column is the treatment. With other labels and name, it may be a cause."""
        if column.iloc[:FIRST_ROWS].nunique(dropna=False) > 2:
            return False
        codes, values = pd.factorize(column, use_na_sentinel=False)
        if not (np.array_equal(codes, t) or np.array_equal(codes, 1 - t)):
            return False
        familiar = ({"0", "1"}, {"false", "true"}, set(map(key, self.labels)))
        return set(map(key, values)) in familiar or key(column.name) == key(self.name)

    def regressions(self, rows: Assigned) -> list[Nuisance]:
        return [Nuisance(slice(None), rows.t if rows.known_scores is None else rows.known_scores)]

    def assignment(
        self, rows: Assigned, regressed: Sequence[Regressed]
    ) -> tuple[Assignment, np.ndarray]:
        [(score, logits)] = regressed
        own = expit(logits).clip(1e-12, 1 - 1e-12)
        return TwoArmsAssignment(score), own if rows.known_scores is None else rows.known_scores


class TwoArmsAssignment(Assignment):
    """``score`` is the logit of the propensity score."""

    cuts_on_chance = True

    def chances(self, pair: Pair, x: Lazy, given: np.ndarray | None) -> Chances:
        treated = self.propensities(x()) if given is None else given
        return Chances(treated if pair[1] else 1 - treated)

    def loads(self, t: np.ndarray) -> np.ndarray:
        return t[:, None]

    def mean_loads(self, x: np.ndarray, index: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        treated = expit(index) if given is None else given
        return treated[:, None].clip(1e-6, 1 - 1e-6)

    def tracked_mean_loads(self, logits: "Tensor", index: "Tensor") -> list["Tensor"]:
        return [index.sigmoid()]
