"""The main findings of a fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppk_torch.analysis import heterogeneity, rounding
from ppk_torch.analysis.averages import FEW_IN_ARM, average_effect
from ppk_torch.analysis.dose_response import dose_response
from ppk_torch.analysis.doubly_robust import TARGETS
from ppk_torch.analysis.overlap import overlap_problem
from ppk_torch.analysis.subjects import Subjects, training_effects_at
from ppk_torch.data.doses import round_quantiles
from ppk_torch.data.wording import count, join
from ppk_torch.errors import DataWarning, OverlapWarning
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

DESCRIBED_ROWS = 10_000
FEW_CLUSTERS = 15
HIDDEN_CONFOUNDING = (
    "These are causal effects only if the covariates include everything that influenced both who "
    "was treated and the outcome. No check on the data can rule out hidden confounding."
)


@dataclass(frozen=True)
class Findings:
    """What the summary and the report both state.

    `effect` and `variance` are the posterior's at `rows`: all the training rows, or a random
    10,000 of them, which describe the spread well enough at a fraction of the cost.
    """

    method: str
    averages: pd.DataFrame
    ratio: pd.Series | None  # of the mean outcomes, for a family that has one
    raw_difference: float
    rows: np.ndarray
    effect: np.ndarray
    variance: np.ndarray
    heterogeneity_p_value: float
    cautions: list[str]

    @classmethod
    def of(cls, state: "FittedState") -> "Findings":
        sample, rows = state.sample, Subjects.read(state)
        arms, cautions = [state.side == arm for arm in (1, 0)], list(state.notes)
        if problem := overlap_problem(state):
            advice = (
                " Rely on the average for the overlap population, which gives such rows little "
                "weight."
            )
            cautions.insert(0, problem + advice * bool(sample.n_arms))
        if (sample.sampling.n_clusters or FEW_CLUSTERS) < FEW_CLUSTERS:
            cautions.append(
                f"There are only {sample.sampling.n_clusters} clusters, so intervals are wide, "
                "and less sure to hold their level."
            )
        smaller_arm = int(min(map(np.sum, arms)))
        method = "aipw" if smaller_arm >= FEW_IN_ARM else "posterior"
        if method == "posterior":
            cautions.append(
                f"One arm has only {count(smaller_arm, 'row')}, too few for doubly robust "
                "averages, so these come from the model alone. More rows in that arm are needed."
            )
        with silenced(DataWarning):
            averages = pd.concat(
                [
                    average_effect(rows, name, method=method)
                    for name in TARGETS[: None if sample.n_arms else 1]
                ]
            )
            ratio = None
            if not state.link.kind.linear:
                ratio = average_effect(rows, method=method, scale="ratio").iloc[0]
        test = heterogeneity.of_fit(state)
        described = rows.typical(DESCRIBED_ROWS)
        means = [np.average(sample.y[arm], weights=sample.weights[arm] + 1e-300) for arm in arms]
        effect, variance = training_effects_at(state, described)
        return cls(
            method=method,
            averages=averages,
            ratio=ratio if ratio is not None and np.isfinite(ratio["lower"]) else None,
            raw_difference=float(means[0] - means[1]),
            rows=described,
            effect=effect,
            variance=variance,
            heterogeneity_p_value=float(test.loc["any", "p_value"]),
            cautions=list(dict.fromkeys([*cautions, *sample.notes])),
        )

    @property
    def effect_range(self) -> np.ndarray:
        return np.quantile(self.effect, [0.1, 0.9])

    @property
    def varies(self) -> bool:
        return self.heterogeneity_p_value < 0.05

    @property
    def n_clipped(self) -> int:
        return int(self.averages.loc["all", "n_clipped"])

    @property
    def precision(self) -> float:
        return rounding.precision_of(self.averages)

    def amount(self, value: float) -> str:
        """A value in the outcome's units, to the precision of the average effect."""
        return rounding.number(value, self.precision)


def best_shares(state: "FittedState") -> pd.Series:
    """For each arm, the share of rows for which it is estimated to be the best."""
    some = Subjects.read(state).typical(DESCRIBED_ROWS)
    if state.sample.modifiers is None:
        best = state.outcomes_at(state.sample.x[some], np.arange(float(state.sample.n_arms)))
    else:
        best = np.pad(state.joint_effects(state.sample.x[some], None)[0], [(0, 0), (1, 0)])
    shares = np.bincount(best.argmax(1), minlength=state.sample.n_arms) / len(some)
    return pd.Series(shares, [state.sample.arms.label(arm) for arm in range(len(shares))])


def usual_response(state: "FittedState", alpha: float = 0.05) -> pd.DataFrame:
    """The mean outcome at a few of the doses that rows got."""
    doses = np.unique(round_quantiles(state.sample.t, (0.05, 0.25, 0.5, 0.75, 0.95)))
    with silenced(OverlapWarning):
        return dose_response(Subjects.read(state), doses).table(alpha)


def design_sentences(state: "FittedState") -> list[str]:
    """How the rows were sampled, and what the effect may depend on, where that is not the usual."""
    sample, sampling, found = state.sample, state.sample.sampling, []
    if sampling.clusters is not None:
        found.append(
            f"The rows come in {sampling.n_clusters:,} clusters, which the intervals allow for."
        )
    if (weights := sampling.weights) is not None:
        worth = weights.sum() ** 2 / (weights @ weights)
        found.append(
            f"The rows are weighted, which makes them worth about {worth:,.0f} equal ones."
        )
    if sample.modifiers is not None:
        found.append(
            f"The effect may depend on {join(list(sample.modifiers))} alone. Every covariate is "
            "adjusted for."
        )
    return found
