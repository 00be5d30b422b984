"""What two arms and several have in common. An arm's code is its place among the labels."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import logit

from ppk_torch.runtime.shards import Shards
from ppk_torch.treatments.influence import CLIP, EXTREME, is_extreme
from ppk_torch.treatments.labels import label_codes
from ppk_torch.treatments.protocol import Feature, Label, Nouns, Pair, Treatment

# Overlap is poor when more than this share of rows has a score within this distance of 0 or 1.
_TOLERATED_SHARES = {EXTREME: 0.10, CLIP: 0.02}
_UNUSUAL_ODDS = 3.0


class Arms(Treatment):
    """Each row is in one of a few groups."""

    nouns = Nouns(
        kind="arms",
        value="arm",
        cause="the treatment",
        average="the average effect",
        chance="Chance of treatment (propensity score)",
        sides=("control ({before})", "treated ({after})"),
        base_rows="the control rows",
        overlap_remedy="Report average_effect(target='overlap'), or keep only the kinds of row "
        "that occur in both arms. Leave out any covariate that the treatment itself changed.",
        order="chance of treatment",
        extent="{counts.n_treated:,} treated",
        introduction="; {counts.n_treated:,} were treated: “{after}” against the control, "
        "“{before}”.",
    )
    refusals: ClassVar[Mapping[Feature, str]] = {
        "dose_response": "The treatment {name!r} was taken as arms, so there is no dose response. "
        "Use average_effect(), or fit with treatment_kind='dose'."
    }
    least_reach = 0.9
    # What a propensity score is the chance of.
    _event: ClassVar[str] = "treatment"

    def _encode(self, column: pd.Series) -> np.ndarray:
        return label_codes(column, self.labels)

    def decode(self, t: float) -> Label:
        return self.labels[int(t)]

    @property
    def pairs(self) -> list[Pair]:
        return [(0.0, float(arm)) for arm in range(1, len(self.labels))]

    def sides(self, t: np.ndarray, pair: Pair) -> np.ndarray:
        before, after = pair
        return (t == after) - 1.0 * ((t != after) & (t != before))

    def base_rows(self, side: np.ndarray) -> np.ndarray:
        return side == 0

    def strata(self, t: np.ndarray, shards: Shards) -> np.ndarray:
        return t

    def columns(self, t: np.ndarray) -> np.ndarray:
        return 1.0 * (t[:, None] == np.arange(1, len(self.labels)))

    def levels(self, t: np.ndarray) -> np.ndarray:
        return np.arange(float(len(self.labels)))

    def poor_overlap(self, chance: np.ndarray, pair: Pair, shards: Shards) -> str | None:
        event = self._event.format(*map(self.label, pair))
        # A small arm makes every score extreme. The arms are alike all the same if the scores are.
        unusual = np.abs(logit(chance) - logit(shards.mean(chance))) > np.log(_UNUSUAL_ODDS)
        for limit, tolerated in _TOLERATED_SHARES.items():
            extreme = is_extreme(chance, limit) & unusual
            if (share := shards.mean(extreme)) > tolerated:
                return (
                    f"Overlap is poor: {shards.sum(extreme.sum()):,} rows ({share:.0%}) have a "
                    f"chance of {event} below {limit:.0%} or above {1 - limit:.0%}, so few rows "
                    "in the other arm resemble them and their effects are extrapolated."
                )
        return None
