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

from ppk_torch.data.ordering import shuffled_rows
from ppk_torch.data.sampling import Sampling
from ppk_torch.data.wording import no_such_column
from ppk_torch.errors import InputError
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.fitted.effects import weighted_effects
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.fitted.subsample import subsample
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.events import unseen_events
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import arms_fall_short
from ppk_torch.runtime.memo import remembered
from ppk_torch.treatments.additive import AdditiveFit, near_twins
from ppk_torch.treatments.influence import CLIP, CrossFitted

SHARES = ["outcome_share", "treatment_share"]
_MOST_ROWS = 10_000
_LARGEST_SHARES = (1.0, 0.99)


@dataclass(frozen=True)
class Exposure:
    """An `estimate`, its `reach` σν, and each row's `influence` (n, 2) on the two.

    `extra_variance` is a further variance of the estimate, which the rows cannot show.
    """

    estimate: float
    reach: float
    influence: np.ndarray
    sampling: Sampling
    extra_variance: float = 0.0

    @classmethod
    def of(cls, observed: CrossFitted, target: str, clip: float) -> "Exposure":
        equation, shards = observed.equation(target, clip), observed.sampling.shards
        shares = observed.weights / shards.count(observed.y)
        size = observed.mean(equation.membership)
        member, signal = equation.membership / size, equation.signal / size
        noise = observed.residual**2
        squares = observed.squared_weights(target, clip) / size**2
        estimate, sigma2, nu2 = map(observed.mean, (signal, noise, squares))
        reach = np.sqrt(sigma2 * nu2)
        # The population's size is estimated too, and ν² falls with its square.
        on_nu2 = squares - nu2 - 2 * nu2 * (member - 1)
        on_reach = (nu2 * (noise - sigma2) + sigma2 * on_nu2) / (2 * reach or 1)
        used = shards.sum(np.count_nonzero(shares))
        influence = np.column_stack([signal - member * estimate, on_reach]) * shares[:, None]
        return cls(estimate, reach, influence * np.sqrt(used / (used - 1)), observed.sampling)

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
        return found.widened(np.full((2, 2), self.extra_variance))

    def table(self, shares: pd.DataFrame, alpha: float) -> pd.DataFrame:
        ends = [self.ends(*pair).table(alpha) for pair in shares.to_numpy()]
        columns = {
            "estimate": self.estimate,
            "bound_lower": [own["estimate"].iloc[0] for own in ends],
            "bound_upper": [own["estimate"].iloc[1] for own in ends],
            "lower": [own["lower"].iloc[0] for own in ends],
            "upper": [own["upper"].iloc[1] for own in ends],
            "robustness_value": self.robustness_value,
            **{name: shares[name].to_numpy() for name in SHARES},
        }
        return pd.DataFrame(columns, shares.index)


def confounding_bounds(
    rows: Subjects, asked: Request, shares: tuple[float, float], benchmark: Any, times: float
) -> pd.DataFrame:
    """The bounds for a confounder with these `SHARES`, or ``times`` each ``benchmark``'s."""
    rows.sample.treatment.require("confounding_bounds")
    for name, share in zip(SHARES, shares, strict=True):
        if not isinstance(share, Real) or not 0 <= share < 1:
            raise InputError(
                f"{name} is {share!r}, but it must be at least 0 and below 1. Use 0.03 for 3%, "
                "or take a covariate's shares with benchmark=."
            )
    if not isinstance(times, Real) or not 0 < times < np.inf:
        raise InputError(f"times is {times!r}, but it must be a number above 0, such as 2.")
    if benchmark is None and times != 1:
        raise InputError("times multiplies a covariate's strength. Name one with benchmark=.")
    contrast, names = rows.contrast, None if benchmark is None else _covariates(rows, benchmark)
    target, clip = asked.target, asked.clip
    rows.sample.treatment.check_target(target)
    observed = leave_one_out(contrast)
    exposure = Exposure.of(observed, target, clip)
    size = rows.shards.sum(observed.weights @ observed.equation(target, clip).membership)
    slopes = observed.weights / size * observed.slopes(target, clip)[0]
    variance = unseen_events(observed, slopes[:, None])
    if arms_fall_short(contrast):
        counts = observed.weights * rows.membership(target)
        weights = counts[:, None] / rows.shards.sum(counts.sum())
        variance += weighted_effects(contrast, rows.x, weights)[1]
    exposure = replace(exposure, extra_variance=variance.item())
    if names is None:
        return exposure.table(pd.DataFrame([shares], [target], SHARES, dtype=float), asked.alpha)
    strengths = times * covariate_strengths(contrast, target, clip).loc[names]
    return exposure.table(strengths.clip(upper=list(_LARGEST_SHARES), axis=1), asked.alpha)


def _covariates(rows: Subjects, benchmark: Any) -> list[str]:
    listed = list(benchmark) if pd.api.types.is_list_like(benchmark) else [benchmark]
    if not listed:
        raise InputError("benchmark is empty. Name a covariate, or leave it out.")
    names, used = [rows.name(given) for given in listed], rows.sample.encoder.used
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


def strongest_covariate(contrast: Contrast, target: str = "all", clip: float = CLIP) -> str:
    """The covariate whose hidden twin could bias the average most."""
    shares = covariate_strengths(contrast, target, clip).loc[list(contrast.sample.encoder.used)]
    outcome, treatment = shares.to_numpy().T
    # In a trial no covariate moves the treatment, and the outcome decides.
    return str(shares.index[np.argmax(outcome * (treatment / (1 - treatment) + 1e-12))])


def covariate_strengths(
    contrast: Contrast, target: str = "all", clip: float = CLIP
) -> pd.DataFrame:
    """For each covariate, the relative rise in σ² without it, and in ν² with it.

    Nothing is fitted again. The model's predicted outcomes and chances are regressed on a curve in
    each covariate, and a covariate's own part is what that regression loses without it and its
    near twins, which would otherwise stand in for it.
    """
    contrast.sample.treatment.check_target(target)
    return _measure(subsample(contrast), target, clip)


@remembered
def _measure(contrast: Contrast, target: str, clip: float) -> pd.DataFrame:
    sample, observed = contrast.sample, leave_one_out(contrast)
    noise = np.average(observed.residual * observed.raw_residual, weights=observed.weights)
    rows, owners, names = _measured_rows(contrast)
    additive = AdditiveFit.of(sample.x[rows], sample.encoder.continuous, owners)
    additive = additive.with_twins(_twins(contrast))
    outcome, treatment = observed.take(rows).strengths(additive, target, clip)
    shares = np.column_stack([outcome / (noise or 1), treatment]).clip(0, _LARGEST_SHARES)
    return pd.DataFrame(shares, pd.Index(names, name="benchmark"), SHARES)


def covariate_twins(contrast: Contrast) -> dict[str, list[str]]:
    """For each covariate, the others that are benchmarked together with it."""
    names = list(dict.fromkeys(contrast.sample.encoder.sources))
    twins = _twins(subsample(contrast))
    return {name: [names[j] for j in own] for name, own in zip(names, twins, strict=True)}


@remembered
def _twins(contrast: Contrast) -> list[list[int]]:
    rows, owners, _ = _measured_rows(contrast)
    return near_twins(contrast.sample.x[rows], owners)


def _measured_rows(contrast: Contrast) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some rows with weight, each design column's covariate, and the covariates' names."""
    sample = contrast.sample
    rows = shuffled_rows(sample.x, sample.t, sample.y)
    owners, names = pd.factorize(np.array(sample.encoder.sources))
    return rows[sample.weights[rows] > 0][:_MOST_ROWS], owners, names
