"""What two arms and several have in common. An arm's code is its place among the labels."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr

from ppk_torch.data.sampling import Sampling
from ppk_torch.runtime.shards import Shards
from ppk_torch.treatments.influence import CLIP, EXTREME, is_extreme
from ppk_torch.treatments.labels import label_codes
from ppk_torch.treatments.protocol import Assigned, Label, Nouns, Pair, Shares, Treatment

# Overlap is poor when more than this share of rows has a score within this distance of 0 or 1.
_TOLERATED_SHARES = {EXTREME: 0.10, CLIP: 0.02}
_UNUSUAL_ODDS = 3.0
# Standard errors by which true chances miss the rows in about one check of 15,000.
_MISS = 4.0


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
        numbered="arm {}",
    )
    refusals: ClassVar[Mapping[str, str]] = {
        "dose_response": "The treatment {name!r} was taken as arms, so there is no dose response. "
        "Use average_effect(), or give the doses as numbers with treatment_kind='dose'."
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

    def sides(self, t: np.ndarray, pair: Pair, further: np.ndarray | None) -> np.ndarray:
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

    def unlikely_scores(self, rows: Assigned) -> str | None:
        """Each arm's share is checked in all the rows, and in those with the higher chances."""
        if (known := rows.known_scores) is None:
            return None
        shards, weights = rows.sampling.shards, rows.sampling.row_weights(len(rows.t))
        by_arm = {1: known} if known.ndim == 1 else dict(enumerate(known.T))
        for arm, chance in by_arm.items():
            higher = chance > shards.quantile(chance, 0.5, "lower")
            for which, own in (("rows", weights), ("rows with a higher chance", weights * higher)):
                if _miss(rows.t == arm, chance, own, rows.sampling) <= _MISS:
                    continue
                found, declared = (
                    shards.sum(own @ part) / shards.sum(own.sum())
                    for part in (rows.t == arm, chance)
                )
                return (
                    f"Of the {which}, {found:.1%} are in the arm {self.labels[arm]!r}, but "
                    f"the supplied chances say {declared:.1%}. Wrong chances can bias the effects. "
                    "Check that they are this arm's and that no rows were lost. Without "
                    "propensity_score, they are estimated."
                )
        return None

    def shares(self, rows: Assigned) -> Shares:
        n_arms, known = len(self.labels), rows.known_scores
        if known is None:
            known = np.broadcast_to(1 / n_arms, (len(rows.t), n_arms))
        elif known.ndim == 1:
            known = np.column_stack([1 - known, known])
        shards, weights = rows.sampling.shards, rows.sampling.row_weights(len(rows.t))
        totals = shards.bincount(rows.t.astype(int), weights, n_arms)
        planned = shards.sum(weights @ known) / totals.sum()
        # The control's share follows from one other arm's.
        arms = range(n_arms == 2, n_arms)
        miss = max(_miss(rows.t == arm, known[:, arm], weights, rows.sampling) for arm in arms)
        return Shares(totals / totals.sum(), planned, min(1.0, 2 * len(arms) * ndtr(-miss)))

    def poor_overlap(self, chance: np.ndarray, pair: Pair, shards: Shards) -> str | None:
        event = self._event.format(*map(self.label, pair))
        return poor_chances(chance, event, shards)


def poor_chances(chance: np.ndarray, event: str, shards: Shards) -> str | None:
    """A warning if many rows had almost no ``chance`` of the ``event``, or of its opposite."""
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


def _miss(had: np.ndarray, chance: np.ndarray, weights: np.ndarray, sampling: Sampling) -> float:
    """Standard errors from an arm's count to its chances', were clusters assigned whole."""
    deviations = sampling.totals(weights * np.sqrt(chance * (1 - chance)))
    # One more row keeps the normal approximation honest where few are expected.
    variance = sampling.shards.sum(deviations @ deviations) + 1
    return float(abs(sampling.shards.sum(weights @ (had - chance))) / np.sqrt(variance))
