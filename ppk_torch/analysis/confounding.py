"""How far a hidden confounder could move an average effect.

After Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short". With σ² the mean
square of the residuals and ν² that of the weights that they get (the Riesz representer),

    |bias| ≤ σ ν √(outcome_share × treatment_share / (1 − treatment_share))
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.analysis.doubly_robust import CLIP, DoseEvidence, Evidence
from ppk_torch.analysis.estimates import Estimates, sandwich
from ppk_torch.analysis.overlap import arms_fall_short
from ppk_torch.analysis.strengths import SHARES, covariate_strengths
from ppk_torch.analysis.subjects import Subjects
from ppk_torch.data import Sampling
from ppk_torch.data.wording import no_such_column
from ppk_torch.errors import InputError

_CHANCE_SHORTFALL = 0.9


@dataclass(frozen=True)
class Exposure:
    """An `estimate`, its `reach` σν, and each row's `influence` (n, 2) on the two.

    `doubt` is a further variance of the estimate, which the rows cannot show.
    """

    estimate: float
    reach: float
    influence: np.ndarray
    sampling: Sampling
    doubt: float = 0.0

    @classmethod
    def of(cls, evidence: Evidence, target: str = "all", clip: float = CLIP) -> "Exposure":
        scores, shards = evidence.scores(target, clip), evidence.sampling.shards
        shares, size = evidence.weights / shards.count(evidence.y), evidence.mean(scores.membership)
        member, signal = scores.membership / size, scores.signal / size
        noise = evidence.residual**2
        squares = _squared_weights(evidence, scores.membership, target, clip) / size**2
        estimate, sigma2, nu2 = map(evidence.mean, (signal, noise, squares))
        reach = np.sqrt(sigma2 * nu2)
        # The population's size is estimated too, and ν² falls with its square.
        on_nu2 = squares - nu2 - 2 * nu2 * (member - 1)
        on_reach = (nu2 * (noise - sigma2) + sigma2 * on_nu2) / (2 * reach or 1)
        used = shards.sum(np.count_nonzero(shares))
        influence = np.column_stack([signal - member * estimate, on_reach]) * shares[:, None]
        return cls(estimate, reach, influence * np.sqrt(used / (used - 1)), evidence.sampling)

    @property
    def robustness_value(self) -> float:
        """The share, the same for outcome and treatment, at which a bound reaches zero."""
        if not self.estimate:
            return 0.0
        return float(2 / (1 + np.sqrt(1 + 4 * (self.reach / self.estimate) ** 2)))

    def ends(self, outcome_share: float, treatment_share: float) -> Estimates:
        """The lower and the upper bound."""
        strength = np.sqrt(outcome_share * treatment_share / (1 - treatment_share))
        mixing = np.array([[1, 1], [-strength, strength]])
        found = Estimates(
            pd.Index(["bound_lower", "bound_upper"]),
            np.array([self.estimate, self.reach]) @ mixing,
            *sandwich(self.influence @ mixing, self.sampling),
        )
        return found.widened(np.full((2, 2), self.doubt))

    def table(self, shares: pd.DataFrame, alpha: float) -> pd.DataFrame:
        ends = [self.ends(*pair).table(alpha) for pair in shares.to_numpy()]
        columns = {
            "estimate": self.estimate,
            "bound_lower": [own["estimate"].iloc[0] for own in ends],
            "bound_upper": [own["estimate"].iloc[1] for own in ends],
            "lower": [own["lower"].iloc[0] for own in ends],
            "upper": [own["upper"].iloc[1] for own in ends],
            "robustness_value": self.robustness_value,
        }
        return pd.DataFrame(columns | {name: shares[name].to_numpy() for name in SHARES}).set_axis(
            shares.index
        )


def confounding_bounds(
    rows: Subjects,
    outcome_share: float = 0.03,
    treatment_share: float = 0.03,
    benchmark: Any = None,
    target: str = "all",
    alpha: float = 0.05,
    clip: float = CLIP,
) -> pd.DataFrame:
    for name, share in zip(SHARES, (outcome_share, treatment_share), strict=True):
        if not isinstance(share, Real) or not 0 <= share < 1:
            raise InputError(
                f"{name} is {share!r}, but it must be at least 0 and below 1. Use 0.03 for 3%, "
                "or take a covariate's shares with benchmark=."
            )
    state, names = rows.state, None if benchmark is None else _covariates(rows, benchmark)
    evidence = Evidence.leave_one_out(state)
    exposure = Exposure.of(evidence, target, clip)
    if arms_fall_short(state):
        counts = evidence.weights * rows.membership(target)
        doubt = state.weighted_effects(rows.x, counts[:, None] / rows.shards.sum(counts.sum()))[1]
        exposure = replace(exposure, doubt=doubt.item())
    if names is None:
        given = [[outcome_share, treatment_share]]
        return exposure.table(pd.DataFrame(given, [target], SHARES, dtype=float), alpha)
    return exposure.table(covariate_strengths(state, target, clip).loc[names], alpha)


def _covariates(rows: Subjects, benchmark: Any) -> list[str]:
    listed = list(benchmark) if pd.api.types.is_list_like(benchmark) else [benchmark]
    if not listed:
        raise InputError("benchmark is empty. Name a covariate, or leave it out.")
    names, used = [rows.name(given) for given in listed], rows.state.sample.encoder.sources
    for given, name in zip(listed, names, strict=True):
        if name is None:
            raise InputError(
                f"{no_such_column(str(given), rows.table.columns)} "
                "benchmark= takes a covariate's name, or a list of names."
            )
        if name not in used:
            raise InputError(
                f"The column {name!r} was left out of the fit, so it has no strength to compare "
                "with. Choose another benchmark."
            )
    return names


def _squared_weights(
    evidence: Evidence, membership: np.ndarray, target: str, clip: float
) -> np.ndarray:
    """(n,), with mean ν² × size². Small errors in the propensity model cancel in that mean."""
    mean = evidence.mean
    if isinstance(evidence, DoseEvidence):
        squares = evidence.effect_weight**2
        return 2 * mean(squares) - squares
    # A row whose residual is 1, and whose predictions are 0, scores its weight.
    one, t = np.ones(len(membership)), evidence.t
    unit = replace(evidence, y=one, control_outcome=0 * one, effect=0 * one)
    control, treated = (replace(unit, t=arm * one).scores(target, clip).signal for arm in (0, 1))
    squares = (t == 0) * control**2 + (t == 1) * treated**2
    corrected = 2 * membership * (treated - control) - squares
    # No study has a lower ν² than a trial. A few huge weights can take the correction below that.
    least = mean(membership) ** 2 * sum(1 / mean(t == arm) for arm in (0, 1))
    return corrected if mean(corrected) >= _CHANCE_SHORTFALL * least else squares
